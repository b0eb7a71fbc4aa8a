"""A series with some of its cells hidden."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from nodeflow.data.table import Series

Kind = Literal["rows", "gaps", "forecasts"]
KINDS: tuple[Kind, ...] = ("rows", "gaps", "forecasts")
TURNS = 5


class Question(NamedTuple):
    """A series, with masks [rows, features] of the cells that are shown and of those that are asked for."""

    series: Series
    observed: np.ndarray
    target: np.ndarray

    def shown(self) -> Series:
        """The series with only its observed values."""
        return replace(self.series, values=np.where(self.observed, self.series.values, np.nan))

    def asking_from(self, time: float) -> "Question":
        """The same question, without the targets before `time`."""
        return self._replace(target=self.target & (self.series.times >= time)[:, None])


def part(series: Series, rows: np.ndarray | slice) -> Series:
    """Some of a series' rows."""
    return Series(series.id, series.times[rows], series.values[rows])


def hide(series: Series, cells: np.ndarray) -> Question:
    """Ask for some rows, or for the cells of a mask, and show the others."""
    known = np.isfinite(series.values)
    target = np.zeros_like(known)
    target[cells] = known[cells]
    return Question(series, known & ~target, target)


def ask_at(series: Series, times: np.ndarray) -> Question:
    """Show the whole series, and ask for every column at `times`."""
    rows = np.union1d(series.times, times)
    values = np.full((len(rows), series.values.shape[1]), np.nan)
    values[rows.searchsorted(series.times)] = series.values
    target = np.broadcast_to(np.isin(rows, times)[:, None], values.shape)
    return Question(Series(series.id, rows, values), np.isfinite(values), target)
