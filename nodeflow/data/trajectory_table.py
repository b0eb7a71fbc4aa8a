"""The user's own measurements of a system, from a table."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow.data.prediction_grid import PredictionGrid
from nodeflow.data.table import Series, TableFormat, read_table
from nodeflow.data.trajectories import Trajectory, TrajectoryData, column_sizes


class TrajectoryTable(TrajectoryData):
    """A CSV file with a column of times and one for each observed entry of the state."""

    def __init__(
        self,
        path: str | Path | None = None,
        *,
        time_column: str = "time",
        value_columns: list[str] | None = None,
        id_column: str | None = None,
        state_names: list[str] | None = None,
        initial_state: dict[str, float] | None = None,
        time_unit: str | float = 1.0,
        test_fraction: float = 0.0,
        predict_step: str | float | None = None,
        predict_horizon: str | float = 0.0,
        format: TableFormat | None = None,
        **kwargs: Any,
    ) -> None:
        """Read the table.

        Args:
            path: The file.
            time_column: The column of times, which are numbers or dates.
            value_columns: The observed columns; by default, all other columns of numbers.
            id_column: The column that tells trajectories apart, if there are several.
            state_names: The entries of the state, in the order in which the equations take them. By default
                these are the value columns; list them to add entries that were not observed.
            initial_state: Starting values by name. An observed entry's is its first value by default.
            time_unit: The length that counts as 1 in the equations. For dates it is a day, or text like 1h.
            test_fraction: The share of each trajectory's rows, at its end, that only the test sees.
            predict_step: The spacing of predictions; by default they are at the table's own times.
            predict_horizon: How far predictions go on after each trajectory's last time.
            format: Settings for what cannot be detected in the file.
        """
        super().__init__(**kwargs)
        if path is None:
            columns = ", ".join([time_column, *(value_columns or ["and what you measured"])])
            raise ValueError(f"Name your data with --data.path FILE.csv. Its columns should be {columns}.")
        if not 0 <= test_fraction < 1:
            raise ValueError(f"test_fraction is a share of the rows, from 0 to below 1; got {test_fraction}.")
        self.table = read_table(path, time_column, value_columns, id_column, format=format)
        self.state_names = state_names or self.table.value_columns
        self.time_column, self.id_column = time_column, id_column
        self.time_unit = self.table.time_format.duration(time_unit)
        if self.time_unit <= 0:
            raise ValueError(f"time_unit must be positive; got {time_unit}.")
        self.grid = PredictionGrid(self.table.time_format, predict_step, predict_horizon)

        self.testing = [self._trajectory(series) for series in _long_enough(self.table.series, path)]
        self.training = [
            whole.head(max(2, round(len(whole.times) * (1 - test_fraction)))) for whole in self.testing
        ]
        for seen, whole, start in zip(
            self.training, self.testing, self._starts(initial_state or {}), strict=True
        ):
            seen.initial_state = whole.initial_state = start

    @property
    def network_args(self) -> dict[str, Any]:
        """The typical size of each entry of the state, for a network that needs its inputs near 1."""
        return {"state_scale": column_sizes(self.training).tolist()}

    def setup(self, stage: str) -> None:
        if stage == "predict":
            grids = self.grid.times([whole.times.numpy() * self.time_unit for whole in self.testing])
            self.predicting = [
                whole.at(torch.tensor(times / self.time_unit))
                for whole, times in zip(self.testing, grids, strict=True)
            ]

    def format_times(self, times: Tensor) -> list[str] | list[float]:
        return self.table.time_format.format(times.numpy() * self.time_unit)

    def _positions(self, names: Sequence[str], setting: str) -> list[int]:
        known = [name.casefold() for name in self.state_names]
        for name in names:
            if known.count(name.casefold()) != 1 and self.state_names.count(name) != 1:
                raise ValueError(
                    f"{setting} has {name!r}, which state_names must list once: {self.state_names}."
                )
        return [
            self.state_names.index(n) if n in self.state_names else known.index(n.casefold()) for n in names
        ]

    def _trajectory(self, series: Series) -> Trajectory:
        first = int(np.isfinite(series.values).any(1).argmax())
        values = np.full((len(series.times) - first, len(self.state_names)), np.nan)
        values[:, self._positions(self.table.value_columns, "value_columns")] = series.values[first:]
        times = torch.tensor(series.times[first:] / self.time_unit)
        return Trajectory(series.id, times, torch.tensor(values), torch.tensor(values[0]))

    def _starts(self, given: dict[str, float]) -> Tensor:
        """Each entry's given value, or else its first observation, or else the other trajectories' mean."""
        starts = torch.stack(
            [s.values.gather(0, s.values.isfinite().byte().argmax(0)[None])[0] for s in self.training]
        )
        starts = starts.where(starts.isfinite(), starts.nanmean(0))
        starts[:, self._positions(list(given), "initial_state")] = starts.new_tensor(list(given.values()))
        for name, start in zip(self.state_names, starts[0].tolist(), strict=True):
            if not math.isfinite(start):
                raise ValueError(
                    f"{name!r} is not observed in training, so it needs a starting value or a guess: "
                    f"--data.initial_state '{{{name}: 1.0}}'"
                )
        return starts


def _long_enough(series: list[Series], path: str | Path) -> list[Series]:
    kept = [one for one in series if np.isfinite(one.values).any(1).sum() >= 2]
    if not kept:
        raise ValueError(
            f"{path}: no trajectory has values at two or more times, so there is nothing to fit."
        )
    if len(kept) < len(series):
        warnings.warn(
            f"{path}: {len(series) - len(kept)} of {len(series)} trajectories have values at fewer than two "
            "times, and are left out.",
            stacklevel=3,
        )
    return kept
