"""The errors of a fit, and their Jacobian from the solver's forward sensitivities."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from nodeflow import NonFiniteError
from nodeflow.data.trajectories.base import Trajectory, TrajectoryData
from nodeflow.tasks.fitting.least_squares.unknowns import Unknowns
from nodeflow.tasks.fitting.noise import Noise
from nodeflow.tasks.fitting.simulation.simulator import Simulator

_MOST_DENSE_COLUMNS = 100  # a wider Jacobian has many initial states, and is mostly zeros


class Linearisation(NamedTuple):
    """The residuals and their derivatives, with one entry for each measured value."""

    errors: np.ndarray
    derivatives: np.ndarray  # with respect to the scaled unknowns that the value depends on
    owners: np.ndarray  # the index of the value's trajectory
    columns: np.ndarray  # the value's column in the table


class Residuals:
    """Evaluates the residuals of the training trajectories, and their Jacobian.

    Attributes:
        solves: How often the trajectories have been solved.
        latest_loss: The mean squared error of the last solve.
        first_seconds: The duration of the first solve, which also traces and compiles the equations.
    """

    def __init__(
        self, simulator: Simulator, data: TrajectoryData, unknowns: Unknowns, noise: Noise, discount: float
    ) -> None:
        self.unknowns, self.noise, self.data = unknowns, noise, data
        self._simulator, trajectories = simulator, data.training
        self._values = torch.cat([one.values for one in trajectories])
        self._rows, self._columns = self._values.isfinite().numpy().nonzero()
        counts = [len(one.times) for one in trajectories]
        self._owners = np.repeat(np.arange(len(counts)), counts)[self._rows]
        self._places = self._rows - np.cumsum([0, *counts])[self._owners]
        elapsed = torch.cat([one.times - one.times[0] for one in trajectories]).numpy()
        self._discounts = discount ** (elapsed[self._rows] / 2)
        self.is_sparse = len(unknowns.names) > _MOST_DENSE_COLUMNS
        self.solves, self.latest_loss, self.first_seconds = 0, np.nan, 0.0

    def curves(
        self,
        trajectories: Sequence[Trajectory],
        values: np.ndarray,
        units: np.ndarray,
        lengths: np.ndarray | None = None,
    ) -> Tensor:
        """Predictions and sensitivities for the leading training trajectories, which may have new times."""
        with torch.inference_mode(False), torch.no_grad():
            seeds = self.unknowns.seeds(values, units, trajectories)
            return self._simulator.sensitivities(trajectories, *seeds, lengths)

    def linearise(self, values: np.ndarray, units: np.ndarray, lengths: np.ndarray | None) -> Linearisation:
        """Solve at `values`, for the first `lengths` rows of each trajectory or for all rows."""
        began = time.perf_counter()
        self.solves += 1
        outputs = self.curves(self.data.training, values, units, lengths)
        self.first_seconds = self.first_seconds or time.perf_counter() - began
        used = slice(None) if lengths is None else self._places < lengths[self._owners]
        rows, columns, discounts = self._rows[used], self._columns[used], self._discounts[used]
        errors = self.noise.errors(outputs[:, 0], self._values).numpy()[rows, columns] * discounts
        slopes = self.noise.slopes(outputs[:, 0]).numpy()[rows, columns] * discounts
        derivatives = outputs.numpy()[rows, 1:, columns] * slopes[:, None]
        found = Linearisation(errors, derivatives, self._owners[used], columns)
        if not (finite := np.abs(errors) + np.abs(found.derivatives).sum(1) < 1e150).all():
            first = finite.argmin()
            trajectory = self.data.training[found.owners[first]]
            (when,) = self.data.format_times(trajectory.times[self._places[used][first]][None])
            raise NonFiniteError(
                f"The model's {self.data.column_names[columns[first]]!r} is not finite at time {when}"
                f"{f' of trajectory {trajectory.id!r}' if trajectory.id else ''}. Look in start, jump and "
                "observe for a division by zero, or a root or logarithm of a value that is not positive."
            )
        self.latest_loss = errors @ errors / len(errors)
        return found

    def jacobian(self, found: Linearisation, factors: np.ndarray) -> Any:
        """Assemble the dense or sparse Jacobian, with each row multiplied by its factor."""
        places, shape = self.unknowns.columns(found.owners), (len(factors), len(self.unknowns.names))
        entries = found.derivatives * factors[:, None]
        if self.is_sparse:
            ends = np.arange(shape[0] + 1) * places.shape[1]
            return sparse.csr_matrix((entries.ravel(), places.ravel(), ends), shape)
        dense = np.zeros(shape)
        np.put_along_axis(dense, places, entries, 1)
        return dense

    def loss(self, found: Linearisation) -> float:
        return float(self.noise.loss(*self._sums(found)))

    def weights(self, found: Linearisation) -> np.ndarray:
        """The weight of each column of the table, from the noise levels that the residuals show."""
        squares, counts = self._sums(found)
        if not self.noise.has_own_factors:
            return np.ones(len(counts))
        return self.noise.weights(squares, counts).numpy()

    def _sums(self, found: Linearisation) -> tuple[Tensor, Tensor]:
        width = self._values.shape[1]
        squares, counts = (np.bincount(found.columns, each, width) for each in (found.errors**2, None))
        return torch.from_numpy(squares), torch.from_numpy(counts)
