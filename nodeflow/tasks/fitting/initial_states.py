"""Initial states that are fitted along with the equations."""

from itertools import compress
from typing import Any, Self

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

from nodeflow.checkpoint import CheckpointError
from nodeflow.data.trajectories.base import Trajectory, TrajectoryData, column_sizes


class InitialStates(nn.Module):
    """A learned correction to the start of each training trajectory, in units of the state's typical size.

    Args:
        starts: The key that identifies each trajectory, as plain data for a checkpoint.
        scale: The unit of each entry's correction, which is zero for an entry that is known.
    """

    scale: Tensor

    def __init__(self, starts: list[list[Any]], scale: Tensor) -> None:
        super().__init__()
        self.starts = starts
        self._rows = {tuple(start): row for row, start in enumerate(starts)}
        self.register_buffer("scale", scale)
        self.shift = nn.Parameter(scale.new_zeros(len(starts), len(scale)))

    @classmethod
    def of(cls, data: TrajectoryData, learned: bool | list[str]) -> Self:
        """Corrections to all entries of the training trajectories' starts, or to the `learned` ones."""
        names = data.state_names
        chosen = names if isinstance(learned, bool) else learned
        if unknown := [name for name in chosen if name not in names]:
            raise ValueError(f"learn_initial_state has {unknown}, but the state's names are {names}.")
        # An observed start is nearly right already. Moving it slowly leaves the work to the parameters.
        observed = torch.stack([trajectory.values[0] for trajectory in data.training]).isfinite().all(0)
        scale = column_sizes(data.training) * torch.where(observed, 0.1, 1.0)
        scale = scale[-len(names) :] * torch.tensor([name in chosen for name in names])
        return cls([list(_start_of(trajectory)) for trajectory in data.training], scale)

    def covers(self, trajectories: list[Trajectory]) -> bool:
        """Whether each of the trajectories has a correction."""
        return all(_start_of(trajectory) in self._rows for trajectory in trajectories)

    def leave_out_others(self, data: TrajectoryData) -> None:
        """Drop the trajectories with one measurement, which older checkpoints were fitted without."""
        # This is not a migration, because it depends on the data with which the run resumes.
        known = [self.covers([trajectory]) for trajectory in data.training]
        others = [whole for whole, is_known in zip(data.testing, known, strict=True) if not is_known]
        if not any(known) or any(whole.values.isfinite().any(1).sum() > 1 for whole in others):
            raise CheckpointError(
                "The data has trajectories or initial states that the checkpoint has not fitted, so it "
                "cannot resume. Start a new run, with the fitted parameters as its guess."
            )
        rank_zero_warn(
            f"The checkpoint was fitted without the trajectories {[whole.id for whole in others]}, which "
            "have a single measurement, and goes on without them. A new run counts them."
        )
        data.training = list(compress(data.training, known))
        data.testing = list(compress(data.testing, known))

    def row_of(self, trajectory: Trajectory) -> int:
        """The place of a training trajectory's correction in `shift`."""
        return self._rows[_start_of(trajectory)]

    def forward(self, trajectory: Trajectory) -> Tensor:
        """The fitted start of a training trajectory, and the given start of any other."""
        row = self._rows.get(_start_of(trajectory))
        if row is None:
            return trajectory.initial_state
        return torch.addcmul(trajectory.initial_state.to(self.scale.device), self.scale, self.shift[row])


def _start_of(trajectory: Trajectory) -> tuple[Any, ...]:
    """The key that identifies a trajectory. The id is not enough, since another file could use it too."""
    # The time is rounded because a prediction grid has been through a change of units and back.
    return trajectory.id, f"{float(trajectory.times[0]):.13g}", *trajectory.initial_state.tolist()
