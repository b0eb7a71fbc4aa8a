"""Everything that a least-squares fit varies, as one vector."""

from collections.abc import Collection, Sequence

import numpy as np
import torch
from torch import Tensor

from nodeflow import ODEBlock
from nodeflow.data.trajectories.base import Trajectory, TrajectoryData
from nodeflow.tasks.fitting.fitted_values import element_names, start_name
from nodeflow.tasks.fitting.initial_states import InitialStates
from nodeflow.tasks.fitting.limits import Bounds
from nodeflow.tasks.fitting.simulation.equations import parameter_vector, trainable
from nodeflow.tasks.lbfgs import unflatten_into


class Unknowns:
    """The trainable parameters, followed by the learned entries of each trajectory's initial state.

    The optimiser works in scaled coordinates, called moves. A move of 1 multiplies a `logarithmic` value by
    e, and adds its typical size to any other value.

    Attributes:
        shared: The number of parameters, which all trajectories share.
        own: The number of learned entries in each initial state.
    """

    def __init__(
        self,
        network: ODEBlock,
        positive: Collection[str],
        bounds: Bounds,
        states: InitialStates | None,
        data: TrajectoryData,
    ) -> None:
        self._network, self._states = network, states
        self.names, ends, logarithmic = [], [], []
        for name, parameter in trainable(network).items():
            lower, upper = bounds.get(name, (-np.inf, np.inf))
            self.names += element_names(name, parameter)
            ends += [(max(lower, 0) if name in positive else lower, upper)] * parameter.numel()
            logarithmic += [name in positive or lower > 0] * parameter.numel()
        self.shared = len(self.names)

        self._given = torch.stack([trajectory.initial_state for trajectory in data.training])
        self._scale = states.scale.cpu() if states else self._given.new_zeros(self._given.shape[1])
        self._entries = self._scale.nonzero()[:, 0]
        self._rows = [states.row_of(trajectory) for trajectory in data.training] if states else []
        self.own = len(self._entries)
        self.names += [
            f"initial_state/{start_name(data.state_names[entry], trajectory)}"
            for trajectory in data.training
            for entry in self._entries.tolist()
        ]
        starts = len(self.names) - self.shared
        self.bounds = np.array(ends + [(-np.inf, np.inf)] * starts).reshape(-1, 2).T
        self.logarithmic = np.array(logarithmic + [False] * starts, dtype=bool)

    def read(self) -> np.ndarray:
        starts = self._given
        if self._states:
            starts = starts + self._scale * self._states.shift.detach().cpu()[self._rows]
        theta = parameter_vector(self._network).detach()
        return torch.cat([theta, starts[:, self._entries].flatten()]).numpy()

    def write(self, values: np.ndarray) -> None:
        unflatten_into(list(trainable(self._network).values()), torch.from_numpy(values[: self.shared]))
        if self._states:
            shift = self._states.shift.detach()
            moves = (self._starts(values) - self._given) / self._scale.where(self._scale > 0, 1.0)
            shift.copy_(shift.cpu().index_copy(0, torch.tensor(self._rows), moves))

    def units(self, values: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The derivative of each value by its move."""
        sizes = np.maximum(np.abs(values), np.abs(guess))
        sizes = np.where(guess == 0, np.maximum(sizes, np.minimum(self.bounds[1] - self.bounds[0], 1)), sizes)
        sizes[self.shared :] = self._scale[self._entries].repeat(len(self._given))
        return np.where(self.logarithmic, values, sizes)

    def moved(self, values: np.ndarray, units: np.ndarray, moves: np.ndarray) -> np.ndarray:
        factors = np.exp(np.where(self.logarithmic, moves, 0).clip(-200, 200))
        return np.where(self.logarithmic, values * factors, values + units * moves).clip(*self.bounds)

    def moves_to(self, targets: np.ndarray, values: np.ndarray, units: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return np.where(self.logarithmic, np.log(targets / values), (targets - values) / units)

    def seeds(
        self, values: np.ndarray, units: np.ndarray, trajectories: Sequence[Trajectory]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The `theta`, `d_theta` and `starts` with which to solve the leading training trajectories.

        No trajectory depends on another's initial state, so all of them use the same directions for theirs.
        """
        directions = self.shared + self.own
        d_theta = torch.from_numpy(np.eye(directions, self.shared) * units[: self.shared])
        starts = self._given.new_zeros(len(trajectories), 1 + directions, len(self._scale))
        starts[:, 0] = self._starts(values)[: len(trajectories)]
        if self.own:
            starts[:, 1 + self.shared :] = self._scale.diag()[self._entries]
        return torch.from_numpy(values[: self.shared]), d_theta, starts

    def columns(self, owners: np.ndarray) -> np.ndarray:
        """The Jacobian's column for each direction of the trajectories `owners`, [owners, directions]."""
        directions = np.arange(self.shared + self.own)
        return directions + (directions >= self.shared) * self.own * owners[:, None]

    def _starts(self, values: np.ndarray) -> Tensor:
        learned = torch.from_numpy(values[self.shared :]).view(len(self._given), self.own)
        return self._given.index_copy(1, self._entries, learned)
