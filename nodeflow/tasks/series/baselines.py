"""The baselines that a model is compared with, such as linear interpolation."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

# A baseline maps the wanted times, the known times and their values [known, columns] to estimates.
Baseline = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def linear(times: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(times, known, column) for column in values.T], 1)


def spline(times: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(known) < 3:
        return linear(times, known, values)
    return CubicSpline(known, values, bc_type="natural")(times.clip(known[0], known[-1]))


def last_cycle(period: float, times: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Repeats the last whole `period` that was seen."""
    repeats = np.ceil((times - known[-1]) / period - 1e-9).clip(min=0)
    return linear(times - repeats * period, known, values)
