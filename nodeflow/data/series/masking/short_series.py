"""Masks for short series, which the network takes whole."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from nodeflow.data.series.masking.base import FOLDS, Kind, MaskedSeries, hide, take_rows, with_targets_at
from nodeflow.data.table import Series

WeightedSamples = Iterator[tuple[MaskedSeries, np.ndarray]]  # The weights blend overlapping windows.
ROWS_AT_ONCE = 256
_FORECAST_SHARE, _GAP_SHARE = 0.2, 0.2


def augment(
    series: Series, smallest: list[float], std: list[float], count: int, random: np.random.Generator
) -> Series:
    """Randomly scale and shift a series against overfitting. The more series (`count`), the less."""
    log_scale, shift = min(0.15, 0.35 / math.sqrt(count)) * random.normal(size=(2, len(std)))
    return replace(series, values=smallest + (series.values - smallest) * np.exp(log_scale) + shift * std)


def mask_for_training(series: Series, random: np.random.Generator, extrapolate: bool) -> MaskedSeries:
    """Hide the series' end, a block of rows, or else scattered rows and a few single cells."""
    rows = series.measured_rows
    if random.random() < (0.8 if extrapolate else _FORECAST_SHARE):
        return hide(series, rows[random.integers(1, len(rows)) :])
    count = max(1, int(random.uniform(0.1, 0.4) * len(rows)))
    if random.random() < _GAP_SHARE:
        return hide(series, rows[random.integers(len(rows) - count + 1) :][:count])
    _, observed, target = hide(series, random.permutation(rows)[:count])
    cells = observed & (random.random(observed.shape) < 0.05)
    return MaskedSeries(series, observed & ~cells, target | cells)


def mask_for_evaluation(kind: Kind, series: Series) -> list[MaskedSeries]:
    """Hide every fifth row in five folds, each quarter of the inner rows in turn, or the second half."""
    rows = series.measured_rows
    if kind == "forecasts":
        return [hide(series, rows[(len(rows) + 1) // 2 :])]
    if kind == "gaps":
        blocks = min(4, (len(rows) - 2) // 2)
        return [hide(series, block) for block in np.array_split(rows[1:-1], blocks)] if blocks else []
    return [hide(series, rows[fold::FOLDS]) for fold in range(min(FOLDS, len(rows)))]


def windows(series: Series, rows: float) -> list[Series]:
    """Pieces of at most so many rows. Each starts at the last row of the one before."""
    return [take_rows(series, slice(a, b + 1)) for a, b in pairwise(_edges(series, rows))]


def mask_for_prediction(series: Series, times: np.ndarray, rows: int, blend: bool) -> WeightedSamples:
    """Samples that predict `times` window by window, each with the blend weights of its rows.

    With `blend`, an extra window covers each boundary between two, and overlapping windows are cross-faded.
    """
    edges = _edges(series, rows)
    if not blend or len(edges) == 2:
        shares = np.split(times, times.searchsorted(series.times[edges[1:-1]]))
        for window, share in zip(windows(series, rows), shares, strict=True):
            yield from _in_pieces(window, share, np.ones(len(share)))
        return
    edges = np.union1d(edges, (edges[1:] + edges[:-1]) // 2)
    for first in range(len(edges) - 2):
        start, middle, end = series.times[edges[first : first + 3]]
        is_first, is_last = first == 0, first == len(edges) - 3
        share = times[times.searchsorted(start) : None if is_last else times.searchsorted(end)]
        weights = np.sin(np.pi / 2 * np.interp(share, [start, middle, end], [is_first, 1, is_last])) ** 2
        yield from _in_pieces(take_rows(series, slice(edges[first], edges[first + 2] + 1)), share, weights)


def _edges(series: Series, rows: float) -> np.ndarray:
    steps = len(series.times) - 1
    return np.linspace(0, steps, max(1, math.ceil(steps / (rows - 1))) + 1).round().astype(int)


def _in_pieces(window: Series, times: np.ndarray, weights: np.ndarray) -> WeightedSamples:
    for start in range(0, len(times), ROWS_AT_ONCE):
        piece = slice(start, start + ROWS_AT_ONCE)
        yield with_targets_at(window, times[piece]), weights[piece]
