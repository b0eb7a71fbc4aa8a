"""The test's scores in words: the model beside the yardsticks."""

from collections.abc import Mapping

from nodeflow.data.series.questions.question import KINDS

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
    if not exams:
        return ""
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
    ratio = (exam["mse"] + 1e-12) / (exam[best] + 1e-12)
    outcome = "ties" if abs(ratio - 1) < 0.005 else "wins" if ratio < 1 else "LOSES"
    rival = f"{_YARDSTICKS[best]}, the best simple method"
    return f"On {name} the model {outcome}: {ratio:.3g} times the error of {rival}."
