"""Masks for long records. Training takes segments of a record, and prediction takes all of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from nodeflow.data.series.masking.base import FOLDS, Kind, MaskedSeries, hide, take_rows
from nodeflow.data.table import Series

SEGMENT_ROWS = 384
_HIDDEN_SHARE, _SINGLE_SHARE = 0.2, 0.04


@dataclass(frozen=True)
class Records:
    """The lengths of the masks for a table's long records.

    Attributes:
        span: The number of rows in the longest gap, and in each forecast, that evaluation scores.
        thinning: A segment may keep as few as one row in this many, to cover several periods of a slow cycle.
    """

    span: int
    thinning: float

    @classmethod
    def of(cls, training: Sequence[Series], periods: Sequence[float]) -> Self:
        """Choose the span as the fewest whole periods of the shortest cycle that cover a dozen rows."""
        spacing = np.median(np.concatenate([np.diff(series.times) for series in training]))
        cycles = [period / spacing for period in periods] or [16]
        longest = max(len(series.times) for series in training)
        thinning = min(max(2, 4 * max(cycles) / SEGMENT_ROWS), longest / SEGMENT_ROWS)
        return cls(round(min(cycles) * math.ceil(11.5 / min(cycles))), float(max(1, thinning)))

    def mask_for_training(self, series: Series, random: Generator, first: int = 0) -> MaskedSeries:
        """Draw a segment and hide its end, some blocks and some cells. Targets start at row `first`."""
        rows = len(series.times)
        thinning = self.thinning ** max(0, random.uniform(-1, 1))
        end = random.integers(min(first + min(SEGMENT_ROWS // 2, (rows - first) // 3) + 2, rows), rows + 1)
        start = max(0, end - round(SEGMENT_ROWS * thinning))
        kept = np.sort(random.choice(end - start, min(SEGMENT_ROWS, end - start), replace=False))
        segment = take_rows(series, start + kept)

        count, features = segment.values.shape
        hidden = random.random((count, features)) < _SINGLE_SHARE
        while hidden.mean() < _HIDDEN_SHARE:
            length = round(max(1, count / 8) ** random.random())
            columns = random.integers(features) if random.random() < 0.3 else slice(None)
            hidden[random.integers(count) :][:length, columns] = True
        hidden[-random.integers(1, count // 4 + 2) :] = True
        return hide(segment, hidden).with_targets_from(series.times[first])

    def mask_for_evaluation(
        self, kind: Kind, series: Series, first: int, random: Generator
    ) -> list[MaskedSeries]:
        """Samples in which each row from `first` on is a target once, with earlier rows as context."""
        rows = len(series.times)
        span = max(1, min(self.span, (rows - first) // 3))
        if kind == "forecasts":
            return [self._forecast(series, row, span, random) for row in range(first or span, rows, span)]
        lengths = np.ceil([1, span / 4, span / 2, span]).astype(int) if kind == "gaps" else np.array([1])
        blocks = np.resize(lengths, rows - first).cumsum().searchsorted(np.arange(rows - first), "right")
        shown = take_rows(series, np.append(self._past(first, random), np.arange(first, rows)))
        before = len(shown.times) - len(blocks)
        return [hide(shown, before + np.flatnonzero(blocks % FOLDS == fold)) for fold in range(FOLDS)]

    def illustrations(self, series: Series, first: int) -> list[MaskedSeries]:
        """The record's end, once with gaps and once as a forecast."""
        span = max(1, min(self.span, (len(series.times) - first) // 6))
        end = take_rows(series, slice(-8 * span, None))
        rows = np.arange(1, len(end.times))[-6 * span :]
        return [hide(end, rows[(rows[-1] - rows) % (2 * span) >= span]), hide(end, rows[-span:])]

    def _forecast(self, series: Series, origin: int, span: int, random: Generator) -> MaskedSeries:
        past = self._past(origin, random)
        shown = take_rows(series, np.append(past, np.arange(origin, min(origin + span, len(series.times)))))
        return hide(shown, np.arange(len(past), len(shown.times)))

    def _past(self, row: int, random: Generator) -> np.ndarray:
        """The context for `row`: the rows just before it, and a random subset of those further back."""
        start = max(0, row - round(SEGMENT_ROWS * self.thinning))
        recent = max(0, row - max(SEGMENT_ROWS // 2, self.span))
        earlier = random.permutation(np.arange(start, recent))[: SEGMENT_ROWS // 2]
        return np.append(np.sort(earlier), np.arange(recent, row))
