"""Questions about long records, of which training takes stretches and prediction the whole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from nodeflow.data.series.questions.question import TURNS, Kind, Question, hide, part
from nodeflow.data.table import Series

STRETCH = 384  # rows
_HIDDEN_SHARE, _SINGLE_SHARE = 0.2, 0.04


@dataclass(frozen=True)
class Records:
    """The lengths in which a table's records are asked about.

    Attributes:
        span: The rows of the longest gap, and of each forecast, that are scored.
        thinning: A stretch may keep only one row in so many, in order to hold several turns of a slow cycle.
    """

    span: int
    thinning: float

    @classmethod
    def of(cls, training: Sequence[Series], periods: Sequence[float]) -> Self:
        """The span is one turn of the quickest cycle, or as many as make a dozen rows."""
        spacing = np.median(np.concatenate([np.diff(series.times) for series in training]))
        cycles = [period / spacing for period in periods] or [16]
        longest = max(len(series.times) for series in training)
        thinning = min(max(2, 4 * max(cycles) / STRETCH), longest / STRETCH)
        return cls(round(min(cycles) * math.ceil(11.5 / min(cycles))), float(max(1, thinning)))

    def exercise(self, series: Series, random: np.random.Generator, first: int = 0) -> Question:
        """A stretch with its end, some blocks and some single cells hidden, asked from row `first` on."""
        rows = len(series.times)
        thinning = self.thinning ** max(0, random.uniform(-1, 1))
        end = random.integers(min(first + min(STRETCH // 2, (rows - first) // 3) + 2, rows), rows + 1)
        start = max(0, end - round(STRETCH * thinning))
        kept = np.sort(random.choice(end - start, min(STRETCH, end - start), replace=False))
        stretch = part(series, start + kept)

        count, features = stretch.values.shape
        hidden = random.random((count, features)) < _SINGLE_SHARE
        while hidden.mean() < _HIDDEN_SHARE:
            length = round(max(1, count / 8) ** random.random())
            columns = random.integers(features) if random.random() < 0.3 else slice(None)
            hidden[random.integers(count) :][:length, columns] = True
        hidden[-random.integers(1, count // 4 + 2) :] = True
        return hide(stretch, hidden).asking_from(series.times[first])

    def exam(self, kind: Kind, series: Series, first: int, random: np.random.Generator) -> list[Question]:
        """Questions that ask once for each row from `first` on, and show what went before."""
        rows = len(series.times)
        span = max(1, min(self.span, (rows - first) // 3))
        if kind == "forecasts":
            origins = range(first or span, rows, span)
            return [self._forecast(series, origin, min(origin + span, rows), random) for origin in origins]
        lengths = np.ceil([1, span / 4, span / 2, span]).astype(int) if kind == "gaps" else np.array([1])
        blocks = np.resize(lengths, rows - first).cumsum().searchsorted(np.arange(rows - first), "right")
        shown = part(series, np.append(self._past(first, random), np.arange(first, rows)))
        before = len(shown.times) - len(blocks)
        return [hide(shown, before + np.flatnonzero(blocks % TURNS == turn)) for turn in range(TURNS)]

    def illustrations(self, series: Series, first: int) -> list[Question]:
        """The record's end, once with gaps and once as a forecast."""
        span = max(1, min(self.span, (len(series.times) - first) // 6))
        end = part(series, slice(-8 * span, None))
        rows = np.arange(1, len(end.times))[-6 * span :]
        return [hide(end, rows[(rows[-1] - rows) % (2 * span) >= span]), hide(end, rows[-span:])]

    def _forecast(self, series: Series, origin: int, end: int, random: np.random.Generator) -> Question:
        past = self._past(origin, random)
        shown = part(series, np.append(past, np.arange(origin, end)))
        return hide(shown, np.arange(len(past), len(shown.times)))

    def _past(self, row: int, random: np.random.Generator) -> np.ndarray:
        """The rows just before one, and some of those further back."""
        start, recent = (
            max(0, row - round(STRETCH * self.thinning)),
            max(0, row - max(STRETCH // 2, self.span)),
        )
        earlier = random.permutation(np.arange(start, recent))[: STRETCH // 2]
        return np.append(np.sort(earlier), np.arange(recent, row))
