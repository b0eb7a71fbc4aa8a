"""The errors of the model's final predictions, and of the baselines."""

from functools import partial

import numpy as np
from torch import Tensor

from nodeflow.data.series.base import SeriesBatch, SeriesData
from nodeflow.data.series.masking.base import Kind
from nodeflow.tasks.series import baselines


class Scorer:
    """Scores predictions for one batch, each as a mean over the batch's target cells."""

    def __init__(self, data: SeriesData, batch: SeriesBatch) -> None:
        self._data, self._batch = data, batch
        self._values, self._unit = (x.cpu().double().numpy() for x in (batch.values, batch.unit))
        self._target = batch.target.cpu().numpy()

    def model(self, curve: Tensor) -> float:
        return self._mse(self._restored(curve))

    def baseline(self, method: baselines.Baseline) -> float:
        """The error of a baseline, which gives the training mean for a column without observations."""
        elapsed, observed = self._batch.elapsed, self._batch.observed.cpu().numpy()
        estimates = np.zeros_like(self._values)
        for times, own, seen, estimate in zip(elapsed, self._values, observed, estimates, strict=True):
            alike = (seen == seen[:, :1]).all()
            for columns in [slice(None)] if alike else [slice(i, i + 1) for i in range(seen.shape[1])]:
                if (rows := seen[:, columns][:, 0]).any():
                    estimate[:, columns] = method(times, times[rows], own[rows, columns])
        return self._mse(estimates)

    def all_baselines(self, kind: Kind) -> dict[str, float]:
        """The error of every baseline that applies to this kind of mask, by the name of its score."""
        methods: dict[str, baselines.Baseline] = {"linear": baselines.linear, "spline": baselines.spline}
        if kind == "forecasts":  # Beyond the last observation, lines and splines only repeat its value.
            methods = {"last_value": baselines.linear}
            if periods := self._data.cycles.periods:
                period = periods[0] / self._data.scaling.duration
                methods["last_cycle"] = partial(baselines.last_cycle, period)
        scores = {f"mse_{name}": self.baseline(method) for name, method in methods.items()}
        return scores | {"mse_constant": self._mse(0.0)}

    def coverage(self, lower: Tensor, upper: Tensor) -> float:
        # The margin keeps float32's rounding from putting a measured 0 outside a band that ends at 0.
        low, high = self._restored(lower) - 1e-6, self._restored(upper) + 1e-6
        inside = (low <= self._values) & (self._values <= high)
        return float(inside[self._target].mean())

    def _restored(self, cells: Tensor) -> np.ndarray:
        """Standardised predictions, after the correction that keeps positive columns positive."""
        return (self._data.restore(cells) - self._data.scaling.mean) / self._data.scaling.std

    def _mse(self, estimates: np.ndarray | float) -> float:
        return float(np.square((estimates - self._values) * self._unit)[self._target].mean())
