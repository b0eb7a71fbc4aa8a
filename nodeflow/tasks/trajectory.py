"""What the tasks on trajectories share: they are scored, and predict, by one rollout from the start."""

import math
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from nodeflow import SolverError
from nodeflow.data.table import write_csv
from nodeflow.data.trajectories import Trajectory, TrajectoryData
from nodeflow.tasks.base import Task

Rollouts = list[tuple[Trajectory, Tensor]]


class TrajectoryTask(Task):
    """A subclass supplies ``rollout`` and ``training_step``."""

    @property
    def data(self) -> TrajectoryData:
        """The DataModule of the current run."""
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, TrajectoryData):
            raise ValueError(
                f"{type(self).__name__} needs a DataModule that derives from nodeflow.data.TrajectoryData."
            )
        return data

    def rollout(self, trajectory: Trajectory) -> Tensor:
        """The model's states at the trajectory's times, [T, D]."""
        raise NotImplementedError

    def validation_loss(self, rollouts: Rollouts) -> Tensor:
        """What picks the best checkpoint."""
        return column_errors(rollouts).nansum()

    def validation_step(self, batch: list[Trajectory], batch_idx: int) -> Any:
        try:
            rollouts = self.predict_step(batch, batch_idx)
        except SolverError:
            # While the horizon is short, the model may well fail beyond it.
            rollouts = []
        self.report("val/loss", self.validation_loss(rollouts) if rollouts else math.inf, prog_bar=True)
        return rollouts

    def test_step(self, batch: list[Trajectory], batch_idx: int) -> Any:
        rollouts = self.predict_step(batch, batch_idx)
        errors = column_errors(rollouts)
        self.report("test/mse", errors.nansum())
        self.report("test/mse_per_value", errors.nanmean())
        means, unseen = [], []
        for (whole, states), seen in zip(rollouts, self.data.training, strict=True):
            means.append(
                (
                    whole,
                    seen.values.nanmean(0)
                    .to(states)
                    .where(seen.values.isfinite().any(0).to(self.device), whole.initial_state),
                )
            )
            values = whole.values.clone()
            values[: len(seen.times)] = torch.nan
            unseen.append((Trajectory(whole.id, whole.times, values, whole.initial_state), states))
        self.report("test/mse_constant", column_errors(means).nansum())
        if (unseen_errors := column_errors(unseen)).isfinite().any():
            self.report("test/mse_unseen", unseen_errors.nansum())
        return rollouts

    def predict_step(self, batch: list[Trajectory], batch_idx: int) -> Rollouts:
        return [(trajectory, self.rollout(trajectory)) for trajectory in batch]

    def write_predictions(self, outputs: list[Rollouts], path: Path) -> None:
        frames = [self.data.to_frame(*rollout) for rollouts in outputs for rollout in rollouts]
        write_csv(path, pd.concat(frames, ignore_index=True).dropna(axis="columns", how="all"))

    def report(self, name: str, value: Tensor | float, prog_bar: bool = False) -> None:
        """Log a value of the one batch, which all processes share."""
        self.log(name, value, prog_bar=prog_bar, batch_size=1, sync_dist=not self.training)


def squared_errors(trajectory: Trajectory, states: Tensor) -> Tensor:
    """The squared error of each value, with zero, and a zero gradient, where there is no observation."""
    return (states - trajectory.values).where(trajectory.values.isfinite(), 0.0).square()


def column_errors(rollouts: Rollouts) -> Tensor:
    """The mean squared error of each entry of the state; NaN for one that is never observed."""
    errors = torch.cat([squared_errors(*rollout) for rollout in rollouts]).nan_to_num(math.inf, math.inf)
    return errors.sum(0) / torch.cat([trajectory.values for trajectory, _ in rollouts]).isfinite().sum(0)
