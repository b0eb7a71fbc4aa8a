"""Observed trajectories of one system, as the fitting tasks take them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor, nn
from torch.utils.data import DataLoader

from nodeflow.data.table import TimeFormat
from nodeflow.data.trajectories.exogenous import ExogenousInputs


@dataclass
class Trajectory:
    """One observed run of a system. Its tensors are float64.

    Attributes:
        id: The name that tells it from the other trajectories.
        times: Increasing times, [T].
        values: The state at those times, [T, D], with NaN wherever it was not observed. If the equations
            have `observe`, the measured columns come first, and the state follows them.
        initial_state: The whole state at the first time, [D]: known, or a first guess. It is not used if the
            equations have `start`.
        drive: Its covariates, inputs and impulses, if it has any.
    """

    id: str
    times: Tensor
    values: Tensor
    initial_state: Tensor
    drive: ExogenousInputs | None = None

    @property
    def initial_values(self) -> Tensor:
        """The initial state in the columns of `values`, with zeros in the others."""
        return nn.functional.pad(self.initial_state, (self.values.shape[1] - len(self.initial_state), 0))

    def head(self, rows: int) -> "Trajectory":
        """The trajectory up to its `rows`-th time."""
        return replace(self, times=self.times[:rows], values=self.values[:rows])

    def at(self, times: Tensor) -> "Trajectory":
        """A copy with the same initial state and new times, at which nothing is observed."""
        unobserved = self.values.new_full((len(times), self.values.shape[1]), torch.nan)
        return replace(self, times=times, values=unobserved)


class TrajectoryData(LightningDataModule):
    """The base of DataModules whose one batch is a list of all trajectories.

    A subclass sets the attributes below, by the end of ``setup`` at the latest.

    Args:
        steps_per_epoch: Optimiser steps between validations. Each one uses all trajectories.

    Attributes:
        state_names: The name of each entry of the state.
        training: The trajectories to fit. Validation uses them too, so that it never sees the test range.
        testing: The same trajectories, continued beyond the training range.
        predicting: The same initial states, with the times to predict.
        time_column: The header of the predictions' time column.
        id_column: The header of their id column, if there is to be one.
    """

    state_names: list[str]
    training: list[Trajectory]
    testing: list[Trajectory]
    predicting: list[Trajectory]
    time_column: str = "time"
    id_column: str | None = None

    def __init__(self, *, steps_per_epoch: int = 1) -> None:
        super().__init__()
        if steps_per_epoch < 1:
            raise ValueError(f"steps_per_epoch must be at least 1; got {steps_per_epoch}.")
        self.steps_per_epoch = steps_per_epoch

    @property
    def column_names(self) -> list[str]:
        """The names of the columns of a trajectory's values."""
        return self.state_names

    @property
    def observed_names(self) -> list[str]:
        """The names of the leading columns, which the equations' `observe` method must return."""
        return self.state_names

    def arrange_for(self, has_start: bool, has_observe: bool) -> None:
        """A hook by which the task says whether the equations have a `start` and an `observe` method."""

    def format_times(self, times: Tensor) -> list[str] | list[float]:
        """The equations' times as the user writes them."""
        return TimeFormat().format(times.numpy())

    def to_frame(self, trajectory: Trajectory, states: Tensor) -> pd.DataFrame:
        """The rows that `predict` writes for one trajectory."""
        frame = pd.DataFrame(states.numpy(), columns=self.column_names)
        frame.insert(0, self.time_column, self.format_times(trajectory.times))
        if self.id_column is not None:
            frame.insert(0, self.id_column, trajectory.id)
        return frame

    def train_dataloader(self) -> DataLoader:
        # Every process fits all trajectories, and Lightning deals these repeats out among them.
        processes = self.trainer.world_size if self.trainer else 1
        return _loader(self.training, self.steps_per_epoch * processes)

    def val_dataloader(self) -> DataLoader:
        return _loader(self.training)

    def test_dataloader(self) -> DataLoader:
        return _loader(self.testing)

    def predict_dataloader(self) -> DataLoader:
        return _loader(self.predicting)


def column_sizes(trajectories: Sequence[Trajectory]) -> Tensor:
    """A typical magnitude of each column: from its observations, or else its start, or else 1."""
    observed = torch.cat([trajectory.values for trajectory in trajectories]).square().nanmean(0).sqrt()
    starts = torch.stack([trajectory.initial_values for trajectory in trajectories]).abs().amax(0)
    return observed.where(observed > 0, starts.where(starts > 0, 1.0))


def _loader(trajectories: list[Trajectory], repeats: int = 1) -> DataLoader:
    batches: Any = [trajectories] * repeats
    return DataLoader(batches, batch_size=None)
