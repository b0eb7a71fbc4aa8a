"""The layout of one solve's batch, in which each trajectory has a row for each sensitivity direction."""

import numpy as np
import torch
from torch import Tensor

from nodeflow.tasks.fitting.simulation.schedule import SegmentGroup


class Batch:
    """Each trajectory takes `copies` rows. Unless `together`, a single row carries all directions."""

    def __init__(self, theta: Tensor, d_theta: Tensor, copies: int, together: bool, ids: list[str]) -> None:
        self.theta, self.d_theta, self.copies, self.together, self.ids = theta, d_theta, copies, together, ids
        self._row_directions = d_theta.numpy().reshape(copies, len(d_theta) // copies, len(theta))

    def repeat(self, x: np.ndarray, axis: int = 0) -> Tensor:
        """Repeat each trajectory's entry for each of its rows."""
        return torch.from_numpy(x.repeat(self.copies, axis))

    def arguments(self, t: np.ndarray, augmented: Tensor, u: np.ndarray) -> tuple[Tensor, ...]:
        """The arguments of a `Batched` method, given a time and inputs for each trajectory."""
        d_theta = torch.from_numpy(np.tile(self._row_directions, (len(t), 1, 1)))
        return self.theta, d_theta, self.repeat(t), augmented.contiguous(), self.repeat(u)

    def lookups(self, group: SegmentGroup) -> tuple[Tensor, ...]:
        """The arguments of `time_and_inputs` that follow the clock."""
        trajectories, count, _ = group.pieces.shape
        knots = np.concatenate([group.knots, np.full(count - 1 - len(group.knots), np.inf)])
        offsets = self.repeat(np.arange(trajectories) * count)
        return torch.from_numpy(knots), group.pieces.flatten(0, 1), offsets

    def spread(self, augmented: Tensor) -> Tensor:
        """Split each trajectory's augmented state into rows that hold the state and one sensitivity."""
        if self.copies == 1:
            return augmented
        states = augmented[:, 0].repeat_interleave(self.copies, 0)
        return torch.stack([states, augmented[:, 1:].flatten(0, 1)], 1)

    def gather(self, augmented: Tensor) -> Tensor:
        """The reverse of `spread`."""
        if self.copies == 1:
            return augmented
        augmented = augmented.unflatten(0, (-1, self.copies))
        return torch.cat([augmented[:, :1, 0], augmented[:, :, 1]], 1)
