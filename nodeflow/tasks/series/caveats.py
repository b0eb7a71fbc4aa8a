"""Warnings about predictions that go beyond what validation could check."""

from collections.abc import Iterator

import numpy as np

from nodeflow.data.series.base import SeriesData
from nodeflow.tasks.series.band import Band, Distances


def caveats(data: SeriesData, band: Band) -> Iterator[str]:
    """A sentence for each way in which the last predictions are unchecked."""
    yield from _far_from_observations(data, band.validated.cpu().double().numpy() * data.scaling.duration)
    empty = np.array([~np.isfinite(series.values).any(0) for series in data.table.series])
    if empty.any():
        column = empty.sum(0).argmax()
        yield (
            f"{data.table.value_columns[column]!r} has no value in {empty[:, column].sum()} of the "
            f"{len(empty)} series. Its predictions there rest on what training saw in others."
        )
    times = np.concatenate([sample.series.times[sample.target[:, 0]] for sample in data.predicted])
    for period in data.cycles.unseen_at(times):
        yield (
            f"Some predictions fall in a part of the {data.table.time_format.describe(period)} cycle that "
            "training never saw. Neither they nor their band can be trusted."
        )


def _far_from_observations(data: SeriesData, validated: np.ndarray) -> Iterator[str]:
    needed = np.zeros_like(validated)
    for series, observed, target in data.predicted:
        time, outside = Distances.of(series.times, observed)
        wanted = target & np.isfinite(time)
        farthest = [time.max(0, initial=0, where=wanted & (outside == side)) for side in (0, 1)]
        needed = np.maximum(needed, farthest)
    # A forecast is harder than a gap, so a distance that was validated in forecasts also counts for gaps.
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
