"""Initial states that are fitted along with the equations."""

from typing import Any

import torch
from torch import Tensor, nn

from nodeflow.data.trajectories import Trajectory


class InitialStates(nn.Module):
    """A learned correction to the start of each training trajectory, in units of the state's typical size."""

    scale: Tensor

    def __init__(self, starts: list[list[Any]], scale: Tensor) -> None:
        """Start with no correction.

        Args:
            starts: What `start_of` gives for each trajectory.
            scale: The unit of each entry's correction, which is zero for an entry that is known.
        """
        super().__init__()
        self.starts = starts
        self._rows = {tuple(start): row for row, start in enumerate(starts)}
        self.register_buffer("scale", scale)
        self.shift = nn.Parameter(scale.new_zeros(len(starts), len(scale)))

    def forward(self, trajectory: Trajectory) -> Tensor:
        """The fitted start of a training trajectory, and the given start of any other."""
        row = self._rows.get(tuple(start_of(trajectory)))
        if row is None:
            return trajectory.initial_state
        return torch.addcmul(trajectory.initial_state.to(self.scale.device), self.scale, self.shift[row])


def start_of(trajectory: Trajectory) -> list[Any]:
    """Plain data by which a trajectory is known again. Its id alone could also occur in another file."""
    # The time is rounded because a prediction grid has been through a change of units and back.
    return [trajectory.id, f"{float(trajectory.times[0]):.13g}", *trajectory.initial_state.tolist()]
