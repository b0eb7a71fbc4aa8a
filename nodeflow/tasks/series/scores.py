"""The errors of the model's final predictions, and of the baselines."""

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
        return self._mse(baselines.predict(method, self._batch))

    def all_baselines(self, kind: Kind) -> dict[str, float]:
        """The error of every baseline that applies to this kind of mask, by the name of its score."""
        period = next((period / self._data.scaling.duration for period in self._data.cycles.periods), None)
        applicable = baselines.applicable(kind == "forecasts", period)
        scores = {f"mse_{name}": self.baseline(method) for name, method in applicable.items()}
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
