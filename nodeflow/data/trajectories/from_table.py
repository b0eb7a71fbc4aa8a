"""The user's own measurements of a system, from a table."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow.data.prediction_grid import PredictionGrid
from nodeflow.data.table import Series, TableFormat, read_table
from nodeflow.data.trajectories.base import Trajectory, TrajectoryData, column_sizes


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
                They hold at the first row with a value or, if all are given, at the very first row.
            time_unit: The length that counts as 1 in the equations. For dates it is a day, or text like 1h.
            test_fraction: The share of each trajectory's measured rows, at its end, that only the test sees.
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
        self._time_unit = self.table.time_format.duration(time_unit)
        if self._time_unit <= 0:
            raise ValueError(f"time_unit must be positive; got {time_unit}.")
        self._grid = PredictionGrid(self.table.time_format, predict_step, predict_horizon)

        given = initial_state or {}
        start_is_given = len(given) == len(self.state_names)
        self._series = [_trimmed(series, start_is_given) for series in _long_enough(self.table.series, path)]
        self.testing = [self._trajectory(series) for series in self._series]
        lengths = [_training_length(series, test_fraction) for series in self._series]
        self.training = [whole.head(rows) for whole, rows in zip(self.testing, lengths, strict=True)]
        for seen, whole, start in zip(self.training, self.testing, self._starts(given), strict=True):
            seen.initial_state = whole.initial_state = start

    @property
    def network_args(self) -> dict[str, Any]:
        """The typical size of each entry of the state, for a network that needs its inputs near 1."""
        return {"state_scale": column_sizes(self.training).tolist()}

    def setup(self, stage: str) -> None:
        if stage == "predict":
            grids = self._grid.times([series.times for series in self._series])
            self.predicting = [
                whole.at(torch.tensor(times / self._time_unit))
                for whole, times in zip(self.testing, grids, strict=True)
            ]

    def state_dict(self) -> dict[str, Any]:
        return {"state_names": self.state_names}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Another file may call its columns otherwise, but a known name must keep its place.
        trained = [name.casefold() for name in state_dict["state_names"]]
        own = [name.casefold() for name in self.state_names]
        moved = any(name != known and name in trained for name, known in zip(own, trained, strict=False))
        if moved or len(own) != len(trained):
            raise ValueError(
                f"The model was fitted to the state {state_dict['state_names']}, but this table gives "
                f"{self.state_names}. List the columns in the model's order with --data.value_columns."
            )

    def format_times(self, times: Tensor) -> list[str] | list[float]:
        return self.table.time_format.format(times.numpy() * self._time_unit)

    def _position(self, name: str, setting: str) -> int:
        """A name's place in the state; letter case counts only where it tells entries apart."""
        places = [i for i, own in enumerate(self.state_names) if own == name]
        places = places or [i for i, own in enumerate(self.state_names) if own.casefold() == name.casefold()]
        if len(places) != 1:
            raise ValueError(f"{setting} has {name!r}, which state_names must list once: {self.state_names}.")
        return places[0]

    def _trajectory(self, series: Series) -> Trajectory:
        values = np.full((len(series.times), len(self.state_names)), np.nan)
        observed = [self._position(name, "value_columns") for name in self.table.value_columns]
        values[:, observed] = series.values
        times = torch.tensor(series.times / self._time_unit)
        return Trajectory(series.id, times, torch.tensor(values), torch.tensor(values[0]))

    def _starts(self, given: dict[str, float]) -> Tensor:
        """Each entry's given value, or else its first observation, or else the other trajectories' mean."""
        starts = torch.stack([_first_values(seen.values) for seen in self.training])
        starts = starts.where(starts.isfinite(), starts.nanmean(0))
        for name, value in given.items():
            starts[:, self._position(name, "initial_state")] = value
        for name, start in zip(self.state_names, starts[0].tolist(), strict=True):
            if not math.isfinite(start):
                raise ValueError(
                    f"{name!r} is not observed in training, so it needs a starting value or a guess: "
                    f"--data.initial_state '{{{name}: 1.0}}'"
                )
        return starts


def _long_enough(series: list[Series], path: str | Path) -> list[Series]:
    kept = [one for one in series if len(one.measured_rows) >= 2]
    if not kept:
        raise ValueError(f"{path}: there is nothing to fit: no trajectory has values at two or more times.")
    if len(kept) < len(series):
        warnings.warn(
            f"{path}: {len(series) - len(kept)} of {len(series)} trajectories have values at fewer than two "
            "times, and are left out.",
            stacklevel=3,
        )
    return kept


def _trimmed(series: Series, start_is_given: bool) -> Series:
    """The series without the empty rows at its start, but for one that tells the time of a given state."""
    kept = np.arange(len(series.times)) >= series.measured_rows[0]
    kept[0] |= start_is_given
    return Series(series.id, series.times[kept], series.values[kept])


def _training_length(series: Series, test_fraction: float) -> int:
    """Empty rows do not count: they could make up all of either part."""
    rows = series.measured_rows
    return int(rows[max(2, round(len(rows) * (1 - test_fraction))) - 1]) + 1


def _first_values(values: Tensor) -> Tensor:
    """Each column's first value, or NaN if it has none."""
    return values.gather(0, values.isfinite().byte().argmax(0, keepdim=True))[0]
