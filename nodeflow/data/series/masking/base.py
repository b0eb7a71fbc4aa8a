"""A series with some of its cells hidden."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from nodeflow.data.table import Series

Kind = Literal["rows", "gaps", "forecasts"]
FOLDS = 5  # Evaluation hides a different fifth of the rows in each fold.


class MaskedSeries(NamedTuple):
    """A series with two boolean masks [rows, features]. For training, both must be False at empty cells.

    Attributes:
        series: A `nodeflow.data.table.Series` in the data's own units, with NaN in its empty cells.
        observed: The cells that the network sees.
        target: The cells that it predicts, and on which it is scored.
    """

    series: Series
    observed: np.ndarray
    target: np.ndarray

    def shown(self) -> Series:
        """The series with only its observed values."""
        return replace(self.series, values=np.where(self.observed, self.series.values, np.nan))

    def with_targets_from(self, time: float) -> "MaskedSeries":
        """The same sample, without the targets before `time`."""
        return self._replace(target=self.target & (self.series.times >= time)[:, None])


def take_rows(series: Series, rows: np.ndarray | slice) -> Series:
    return Series(series.id, series.times[rows], series.values[rows])


def hide(series: Series, cells: np.ndarray) -> MaskedSeries:
    """Make targets of the `cells`, given as row indices or as a mask, and leave the rest observed."""
    known = np.isfinite(series.values)
    target = np.zeros_like(known)
    target[cells] = known[cells]
    return MaskedSeries(series, known & ~target, target)


def with_targets_at(series: Series, times: np.ndarray) -> MaskedSeries:
    """Leave the whole series observed, and add targets in every column at `times`."""
    rows = np.union1d(series.times, times)
    values = np.full((len(rows), series.values.shape[1]), np.nan)
    values[rows.searchsorted(series.times)] = series.values
    target = np.broadcast_to(np.isin(rows, times)[:, None], values.shape)
    return MaskedSeries(Series(series.id, rows, values), np.isfinite(values), target)
