"""What the user is told: how the model does beside the yardsticks, and what validation does not cover."""

from collections.abc import Iterator, Mapping

import numpy as np

from nodeflow.data.series.base import SeriesData
from nodeflow.data.series.questions.question import KINDS
from nodeflow.tasks.series.band import Band
from nodeflow.tasks.series.distances import Distances

_EXAMS = {"rows": "single rows", "gaps": "gaps", "forecasts": "forecasts"}
_YARDSTICKS = {
    "mse_linear": "linear interpolation",
    "mse_spline": "a cubic spline",
    "mse_last_value": "the last value",
    "mse_last_cycle": "the last cycle",
    "mse_constant": "the training mean",
}
_LINES = {"mse": "the model", "mse_decoder": "its network alone", **_YARDSTICKS}


def report(scores: Mapping[str, float], percent: int) -> str:
    """A table of the scores test/KIND/NAME, and a sentence for each exam that says who won."""
    exams = {
        _EXAMS[kind]: {
            name: scores[key] for name in (*_LINES, "coverage") if (key := f"test/{kind}/{name}") in scores
        }
        for kind in KINDS
        if f"test/{kind}/mse" in scores
    }
    table = [("Mean squared error of", list(exams))]
    for name, label in _LINES.items():
        if any(name in exam for exam in exams.values()):
            table.append(
                (f"  {label}", [f"{exam[name]:.3g}" if name in exam else "-" for exam in exams.values()])
            )
    table.append((f"Inside the {percent}% band", [f"{exam['coverage']:.0%}" for exam in exams.values()]))
    lines = [f"{label:<24}" + "".join(f"{cell:>13}" for cell in cells) for label, cells in table]
    return "\n".join([*lines, *(_verdict(name, exam) for name, exam in exams.items())])


def _verdict(name: str, exam: Mapping[str, float]) -> str:
    best = min((key for key in _YARDSTICKS if key in exam), key=exam.__getitem__)
    ratio = f": {exam['mse'] / exam[best]:.2f} times the error of" if exam[best] else " to"
    outcome = "wins" if exam["mse"] < exam[best] else "LOSES"
    return f"On {name} the model {outcome}{ratio} {_YARDSTICKS[best]}, the best simple method."


def unvalidated(data: SeriesData, band: Band) -> Iterator[str]:
    """A sentence each for gaps and forecasts that reach further from the data than any validated one."""
    validated = band.knots[..., -1].cpu().double().numpy() * data.scaling.duration
    if not validated.any():  # as in the first release's checkpoints
        return
    needed = np.zeros_like(validated)
    for series, observed, target in data.predicted:
        time, outside = Distances.of(series.times, observed)
        own = [
            np.max(time, 0, initial=0, where=target & np.isfinite(time) & (outside == side))
            for side in (0, 1)
        ]
        needed = np.maximum(needed, own)
    # Past a forecast's end there is no data at all, which is harder than the same distance into a gap.
    validated[0] = validated.max(0)
    for what, far, checked in zip(("gap", "forecast"), needed, validated, strict=True):
        if (far > checked).any():
            column = (far - checked).argmax()
            far_text, checked_text = (data.table.time_format.describe(x[column]) for x in (far, checked))
            yield (
                f"A {what} in {data.table.value_columns[column]!r} reaches {far_text} from the nearest "
                f"observation, beyond the {checked_text} that was validated. From there on, neither the "
                "prediction nor its band has been checked."
            )
