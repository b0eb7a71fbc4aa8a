"""The rows of one solve: a schedule's lanes, each in as many copies as share out the directions."""

import numpy as np
import torch
from torch import Tensor

from nodeflow.tasks.fitting.simulation.schedule import Round


class Batch:
    """Unless the lanes are solved `together`, there is one, and it carries all directions itself."""

    def __init__(self, theta: Tensor, d_theta: Tensor, copies: int, together: bool, ids: list[str]) -> None:
        self.theta, self.d_theta, self.copies, self.together, self.ids = theta, d_theta, copies, together, ids
        self._shares = d_theta.numpy().reshape(copies, len(d_theta) // copies, len(theta))

    def repeat(self, x: np.ndarray, axis: int = 0) -> Tensor:
        """From something for each lane to the same for each row."""
        return torch.from_numpy(x.repeat(self.copies, axis))

    def arguments(self, t: np.ndarray, jets: Tensor, u: np.ndarray) -> tuple[Tensor, ...]:
        """For a batched method, from a time and inputs for each lane."""
        d_theta = torch.from_numpy(np.tile(self._shares, (len(t), 1, 1)))
        return self.theta, d_theta, self.repeat(t), jets.contiguous(), self.repeat(u)

    def lookups(self, one: Round) -> tuple[Tensor, ...]:
        """What `moment` takes."""
        lanes, count, _ = one.pieces.shape
        knots = np.concatenate([one.knots, np.full(count - 1 - len(one.knots), np.inf)])
        return torch.from_numpy(knots), one.pieces.flatten(0, 1), self.repeat(np.arange(lanes) * count)

    def spread(self, jets: Tensor) -> Tensor:
        """From a jet for each lane to one for each row."""
        if self.copies == 1:
            return jets
        return torch.stack([jets[:, 0].repeat_interleave(self.copies, 0), jets[:, 1:].flatten(0, 1)], 1)

    def gather(self, jets: Tensor) -> Tensor:
        """The reverse of `spread`."""
        if self.copies == 1:
            return jets
        jets = jets.unflatten(0, (-1, self.copies))
        return torch.cat([jets[:, :1, 0], jets[:, :, 1]], 1)
