"""The baselines that a model is compared with, such as linear interpolation."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from nodeflow.data.series.base import SeriesBatch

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


def applicable(forecasting: bool, period: float | None) -> dict[str, Baseline]:
    """The baselines to score, by name. In a forecast, lines and splines would only repeat the last value."""
    if not forecasting:
        return {"linear": linear, "spline": spline}
    return {"last_value": linear} | ({"last_cycle": partial(last_cycle, period)} if period else {})


def predict(baseline: Baseline, batch: SeriesBatch) -> np.ndarray:
    """The baseline's estimate of every cell. A column without observations gets the training mean."""
    values, observed = batch.values.cpu().double().numpy(), batch.observed.cpu().numpy()
    estimates = np.zeros_like(values)
    for times, own, seen, estimate in zip(batch.elapsed, values, observed, estimates, strict=True):
        alike = (seen == seen[:, :1]).all()
        for columns in [slice(None)] if alike else [slice(i, i + 1) for i in range(seen.shape[1])]:
            if (rows := seen[:, columns][:, 0]).any():
                estimate[:, columns] = baseline(times, times[rows], own[rows, columns])
    return estimates
