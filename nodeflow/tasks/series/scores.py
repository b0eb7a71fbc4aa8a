"""The errors of the model, as the user gets its predictions, and of the simple methods."""

import numpy as np
from torch import Tensor

from nodeflow.data.series.base import SeriesBatch, SeriesData
from nodeflow.data.series.questions.question import Kind
from nodeflow.tasks.series import yardsticks


class Scorer:
    """Scores answers to one batch, each as the mean over the cells that it asks for."""

    def __init__(self, data: SeriesData, batch: SeriesBatch) -> None:
        self._data, self._batch = data, batch
        self._values, self._unit = (x.cpu().double().numpy() for x in (batch.values, batch.unit))
        self._target = batch.target.cpu().numpy()

    def model(self, curve: Tensor) -> float:
        return self._mse(self._restored(curve))

    def yardstick(self, yardstick: yardsticks.Yardstick) -> float:
        return self._mse(yardsticks.answer(yardstick, self._batch))

    def simple_methods(self, kind: Kind) -> dict[str, float]:
        """Those that suit an exam, by their scores' names."""
        period = next((period / self._data.scaling.duration for period in self._data.cycles.periods), None)
        suited = yardsticks.suited(kind == "forecasts", period)
        return {f"mse_{name}": self.yardstick(suited[name]) for name in suited} | {
            "mse_constant": self._mse(0.0)
        }

    def coverage(self, lower: Tensor, upper: Tensor) -> float:
        # A measured 0 comes back from float32 a little to either side of a band that ends at 0.
        inside = (self._restored(lower) - 1e-6 <= self._values) & (
            self._values <= self._restored(upper) + 1e-6
        )
        return float(inside[self._target].mean())

    def _restored(self, cells: Tensor) -> np.ndarray:
        """Standardised predictions, with positive columns kept so."""
        return (self._data.restore(cells) - self._data.scaling.mean) / self._data.scaling.std

    def _mse(self, answers: np.ndarray | float) -> float:
        return float(np.square((answers - self._values) * self._unit)[self._target].mean())
