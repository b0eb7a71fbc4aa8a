"""Recurrent baselines on trajectories: trained one step ahead, then fed their own output."""

from typing import Any

import torch
from torch import Tensor, nn

from nodeflow.data.trajectories.base import Trajectory
from nodeflow.tasks.fitting.base import TrajectoryTask


class NextStepFit(TrajectoryTask):
    """Trains a recurrent network to predict the next row of a trajectory, as a baseline for `ODEFit`.

    The times must be evenly spaced, and an observed column must have no gaps.

    Args:
        network: Maps values [batch, time, entries] and a memory to rates of change and a new memory.
        window: The length of the sequences into which the training data is cut.
        context: The number of true points with which a rollout starts.
    """

    def __init__(self, network: nn.Module, *, window: int = 20, context: int = 10, **kwargs: Any) -> None:
        super().__init__(network, **kwargs)
        if window < 1 or context < 1:
            raise ValueError(f"window and context must be at least 1; got {window} and {context}.")
        self.window, self.context = window, context

    def setup(self, stage: str) -> None:
        for trajectory in self.data.training:
            rows, observed = len(trajectory.times), trajectory.values.isfinite()
            if (observed != observed[0]).any():
                raise ValueError("NextStepFit cannot take gaps in a column. Fill them, or use ODEFit.")
            # A longer context would copy the truth that the rollout is scored on.
            if self.context >= rows:
                raise ValueError(f"context={self.context} needs more training points than {rows}.")
            if stage == "fit" and self.window >= rows:
                raise ValueError(f"window={self.window} needs more training points than {rows}.")

    def training_step(self, batch: list[Trajectory], batch_idx: int) -> Tensor:
        inputs, rates = [], []
        for trajectory in batch:
            values = trajectory.values[:, trajectory.values[0].isfinite()]
            inputs.append(self._windows(values[:-1]))
            rates.append(self._windows(values.diff(dim=0) / trajectory.times.diff().unsqueeze(1)))
        loss = nn.functional.mse_loss(self.network(torch.cat(inputs))[0], torch.cat(rates))
        self._report("train/loss", loss, prog_bar=True)
        return loss

    def rollout(self, trajectory: Trajectory) -> Tensor:
        observed = trajectory.values[0].isfinite()
        if not observed.any():
            raise ValueError(
                "NextStepFit starts a rollout from observed points, and the times to predict come with none. "
                "Use ODEFit to predict from a table."
            )
        pieces, memory = [trajectory.values[: self.context, observed]], None
        for step in trajectory.times.diff()[self.context - 1 :].tolist():
            rates, memory = self.network(pieces[-1].to(self.dtype).unsqueeze(0), memory)
            pieces.append(pieces[-1][-1:] + step * rates[0, -1:])
        states = torch.full_like(trajectory.values, torch.nan)
        states[:, observed] = torch.cat(pieces)
        return states

    def _windows(self, rows: Tensor) -> Tensor:
        """Whole windows from the start, and one more that ends with the last row."""
        windows = rows.unfold(0, self.window, self.window).transpose(1, 2)
        return torch.cat([windows, rows[None, -self.window :]]).to(self.dtype)
