"""The base of the tasks on trajectories, which score and predict by a rollout from the initial state."""

import math
from abc import abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

from nodeflow import SolverError
from nodeflow.data.table import write_csv
from nodeflow.data.trajectories.base import Trajectory, TrajectoryData
from nodeflow.tasks.base import Task

Rollouts = list[tuple[Trajectory, Tensor]]


class TrajectoryTask(Task):
    """A subclass supplies ``rollout`` and ``training_step``."""

    needs_float64 = True  # for the trajectories, whatever the network's precision

    @property
    def data(self) -> TrajectoryData:
        """The DataModule of the current run."""
        return self._data_as(TrajectoryData, "nodeflow.data.TrajectoryTable")

    @abstractmethod
    def rollout(self, trajectory: Trajectory) -> Tensor:
        """The model's prediction of `trajectory.values`, in the same shape."""

    def validation_step(self, batch: list[Trajectory], batch_idx: int) -> Any:
        try:
            rollouts = self.predict_step(batch, batch_idx)
        except SolverError:
            # While the horizon is short, the model may well fail beyond it.
            rollouts = []
        self._report("val/loss", self._validation_loss(rollouts) if rollouts else math.inf, prog_bar=True)
        return rollouts

    def test_step(self, batch: list[Trajectory], batch_idx: int) -> Any:
        rollouts = self.predict_step(batch, batch_idx)
        errors = _column_errors(rollouts)
        self._report("test/mse", errors.nansum())
        self._report("test/mse_per_value", errors.nanmean())
        constant, unseen = [], []
        for (whole, states), seen in zip(rollouts, self.data.training, strict=True):
            mean = seen.values.nanmean(0).to(states)
            constant.append((whole, mean.where(mean.isfinite(), whole.initial_values)))
            later = whole.values.clone()
            later[: len(seen.times)] = torch.nan
            unseen.append((replace(whole, values=later), states))
        self._report("test/mse_constant", _column_errors(constant).nansum())
        if count_observed([trajectory for trajectory, _ in unseen]):
            self._report("test/mse_unseen", _column_errors(unseen).nansum())
        else:
            rank_zero_info(
                "Nothing was held out: unless this is new data, the test scores the rows that were fitted. "
                "To hold out the end of each trajectory, fit with --data.test_fraction 0.2."
            )
        return rollouts

    def predict_step(self, batch: list[Trajectory], batch_idx: int) -> Rollouts:
        return [(trajectory, self.rollout(trajectory)) for trajectory in batch]

    def write_predictions(self, outputs: list[Rollouts], path: Path) -> None:
        frames = [self.data.to_frame(*rollout) for rollouts in outputs for rollout in rollouts]
        write_csv(path, pd.concat(frames, ignore_index=True).dropna(axis="columns", how="all"))

    def _validation_loss(self, rollouts: Rollouts) -> Tensor:
        """The mean squared error of the observed values, which picks the best checkpoint."""
        errors = torch.cat([squared_errors(*rollout) for rollout in rollouts])
        return errors.sum() / count_observed([trajectory for trajectory, _ in rollouts])

    def _report(self, name: str, value: Tensor | float, prog_bar: bool = False) -> None:
        """Log a value of the one batch, which all processes share."""
        self.log(name, value, prog_bar=prog_bar, batch_size=1, sync_dist=not self.training)


def squared_errors(trajectory: Trajectory, states: Tensor) -> Tensor:
    """The squared error of each value, with zero, and a zero gradient, where there is no observation."""
    return (states - trajectory.values).where(trajectory.values.isfinite(), 0.0).square()


def count_observed(trajectories: list[Trajectory]) -> Tensor:
    return torch.stack([trajectory.values.isfinite().sum() for trajectory in trajectories]).sum()


def _column_errors(rollouts: Rollouts) -> Tensor:
    """The mean squared error of each column; NaN for one that is never observed."""
    errors = torch.cat([squared_errors(*rollout) for rollout in rollouts]).nan_to_num(math.inf, math.inf)
    return errors.sum(0) / torch.cat([trajectory.values for trajectory, _ in rollouts]).isfinite().sum(0)
