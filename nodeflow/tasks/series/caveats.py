"""Where predictions go beyond what the data could check."""

from collections.abc import Iterator

import numpy as np

from nodeflow.data.series.base import SeriesData
from nodeflow.tasks.series.band import Band
from nodeflow.tasks.series.distances import Distances


def caveats(data: SeriesData, band: Band) -> Iterator[str]:
    """A sentence for each way in which the last predictions are unchecked."""
    yield from _far_from_observations(data, band.validated.cpu().double().numpy() * data.scaling.duration)
    yield from _without_observations(data)
    for period in data.cycles.unseen_at(
        np.concatenate([q.series.times[q.target[:, 0]] for q in data.predicted])
    ):
        yield (
            f"Some predictions fall in a part of the {data.table.time_format.describe(period)} cycle that "
            "training never saw. Neither they nor their band can be trusted."
        )


def _far_from_observations(data: SeriesData, validated: np.ndarray) -> Iterator[str]:
    needed = np.zeros_like(validated)
    for series, observed, target in data.predicted:
        time, outside = Distances.of(series.times, observed)
        asked = target & np.isfinite(time)
        needed = np.maximum(
            needed, [time.max(0, initial=0, where=asked & (outside == side)) for side in (0, 1)]
        )
    # A forecast has data on one side only, so it vouches for the same distance into a gap.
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


def _without_observations(data: SeriesData) -> Iterator[str]:
    empty = np.array([~np.isfinite(series.values).any(0) for series in data.table.series])
    if empty.any():
        column = empty.sum(0).argmax()
        yield (
            f"{data.table.value_columns[column]!r} has no value in {empty[:, column].sum()} of the "
            f"{len(empty)} series. Its predictions there rest on what training saw in others."
        )
