"""Questions about short series, which the network takes whole."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from nodeflow.data.series.questions.question import TURNS, Kind, Question, ask_at, hide, part
from nodeflow.data.table import Series

ROWS_AT_ONCE = 256
_FORECAST_SHARE, _GAP_SHARE = 0.2, 0.2


def varied(
    series: Series, smallest: list[float], std: list[float], count: int, random: np.random.Generator
) -> Series:
    """The series at a slightly other size and level, so that a `count` of a few are not learned by heart."""
    stretch, shift = min(0.15, 0.35 / math.sqrt(count)) * random.normal(size=(2, len(std)))
    return replace(series, values=smallest + (series.values - smallest) * np.exp(stretch) + shift * std)


def exercise(series: Series, random: np.random.Generator, extrapolate: bool) -> Question:
    """Hide the series' end, a block of rows, or else scattered rows and a few single cells."""
    rows = series.measured_rows
    if random.random() < (0.8 if extrapolate else _FORECAST_SHARE):
        return hide(series, rows[random.integers(1, len(rows)) :])
    count = max(1, int(random.uniform(0.1, 0.4) * len(rows)))
    if random.random() < _GAP_SHARE:
        return hide(series, rows[random.integers(len(rows) - count + 1) :][:count])
    _, observed, target = hide(series, random.permutation(rows)[:count])
    cells = observed & (random.random(observed.shape) < 0.05)
    return Question(series, observed & ~cells, target | cells)


def exam(kind: Kind, series: Series) -> list[Question]:
    """Hide every fifth row in five turns, each quarter between the ends, or the second half."""
    rows = series.measured_rows
    if kind == "forecasts":
        return [hide(series, rows[(len(rows) + 1) // 2 :])]
    if kind == "gaps":
        blocks = min(4, (len(rows) - 2) // 2)
        return [hide(series, block) for block in np.array_split(rows[1:-1], blocks)] if blocks else []
    return [hide(series, rows[turn::TURNS]) for turn in range(min(TURNS, len(rows)))]


def windows(series: Series, rows: float) -> list[Series]:
    """Pieces of at most so many rows. Each starts at the last row of the one before."""
    return [part(series, slice(a, b + 1)) for a, b in pairwise(_edges(series, rows))]


def questions_at(
    series: Series, times: np.ndarray, rows: float, blend: bool
) -> Iterator[tuple[Question, np.ndarray]]:
    """Questions that ask for `times` window by window, each with the weights of its answers.

    To `blend`, a further window lies across each place where two meet, and they fade into each other.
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
        yield from _in_pieces(part(series, slice(edges[first], edges[first + 2] + 1)), share, weights)


def _edges(series: Series, rows: float) -> np.ndarray:
    steps = len(series.times) - 1
    return np.linspace(0, steps, max(1, math.ceil(steps / (rows - 1))) + 1).round().astype(int)


def _in_pieces(
    window: Series, times: np.ndarray, weights: np.ndarray
) -> Iterator[tuple[Question, np.ndarray]]:
    for start in range(0, len(times), ROWS_AT_ONCE):
        piece = slice(start, start + ROWS_AT_ONCE)
        yield ask_at(window, times[piece]), weights[piece]
