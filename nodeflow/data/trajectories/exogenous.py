"""The exogenous inputs of a system, as functions of time."""

from collections.abc import Mapping

import numpy as np


class ExogenousInputs:
    """One trajectory's covariates, inputs and impulses. An input keeps its last value ever after.

    Attributes:
        names: The keys of `u`.
        impulse_times: The times at which any impulse acts.
        breaks: The times at which a held input changes, or a linear one bends.
        varies: Whether any column is an input, which changes with time.
        has_impulses: Whether there is a column of impulses.
    """

    def __init__(
        self, times: np.ndarray, columns: Mapping[str, np.ndarray], kinds: Mapping[str, str]
    ) -> None:
        """Each column has NaN for empty cells, and its kind is covariate, hold, linear or impulse."""
        self.names = tuple(columns)
        self.varies = any(kind in ("hold", "linear") for kind in kinds.values())
        self.has_impulses = "impulse" in kinds.values()
        self._columns = []
        impulse_times, breaks = [times[:0]], [times[:0]]
        for name, column in columns.items():
            kind, given = kinds[name], np.isfinite(column)
            knots, levels = times[given], column[given]
            slopes = np.zeros_like(levels)
            if kind == "impulse":
                impulse_times.append(knots)
            elif kind == "linear":
                slopes[:-1] = np.diff(levels) / np.diff(knots)
                breaks.append(knots[1:][np.diff(slopes) != 0])
            else:
                breaks.append(knots[1:][np.diff(levels) != 0])
            self._columns.append((kind, knots, levels, slopes))
        self.impulse_times = np.unique(np.concatenate(impulse_times))
        self.breaks = np.unique(np.concatenate(breaks))

    def at(self, times: np.ndarray, impulses: bool) -> tuple[np.ndarray, np.ndarray]:
        """`u` and its slope just after each time, as [times, names]. Impulses are 0 unless asked for."""
        values, rates = np.zeros((2, len(times), len(self.names)))
        for place, (kind, knots, levels, slopes) in enumerate(self._columns):
            latest = np.maximum(knots.searchsorted(times, "right") - 1, 0)
            if kind != "impulse":
                rates[:, place] = slopes[latest]
                values[:, place] = levels[latest] + slopes[latest] * (times - knots[latest])
            elif impulses and len(knots):
                values[:, place] = np.where(knots[latest] == times, levels[latest], 0.0)
        return values, rates
