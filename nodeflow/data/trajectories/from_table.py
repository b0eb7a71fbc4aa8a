"""The user's own measurements of a system, from a table."""

import warnings
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from nodeflow.checkpoint.migrations import upgrade_trajectory_table_state
from nodeflow.data.prediction_grid import PredictionGrid
from nodeflow.data.table import Series, TableError, TableFormat, read_table
from nodeflow.data.table.conditions import Role
from nodeflow.data.trajectories.arrangement import Arrangement
from nodeflow.data.trajectories.base import Trajectory, TrajectoryData

_EXAMPLES = Path(__file__).parent / "examples"
_ROLES: dict[str, Role] = {"covariate": "covariate", "hold": "input", "linear": "input", "impulse": "impulse"}


class TrajectoryTable(TrajectoryData):
    """Trajectories for `ODEFit`, from a CSV file of times, measurements and any exogenous inputs.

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
        covariates: Columns with one value for each trajectory, such as a body weight.
        inputs: Columns that vary in time. Each is held until its next value, or is linear between them.
        impulses: Columns that act at the rows that have a value, such as a dose.
        example: A table that comes with nodeflow, which is read if there is no path.
    """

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
        covariates: list[str] | None = None,
        inputs: dict[str, Literal["hold", "linear"]] | None = None,
        impulses: list[str] | None = None,
        example: Literal["boarding_school", "pelts"] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if path is None and example is None:
            columns = ", ".join([time_column, *(value_columns or ["and what you measured"])])
            raise ValueError(f"Name your data with --data.path FILE.csv. Its columns should be {columns}.")
        if not 0 <= test_fraction < 1:
            raise ValueError(f"test_fraction is a share of the rows, from 0 to below 1; got {test_fraction}.")
        self._path = str(_EXAMPLES / f"{example}.csv" if path is None else path)
        kinds = _kinds(covariates or [], inputs or {}, impulses or [])
        roles = {name: _ROLES[kind] for name, kind in kinds.items()}
        read = partial(read_table, self._path, time_column, value_columns, id_column, format=format)
        self._why_only_predict: str | None = None
        try:
            self.table = read(conditions=roles)
        except TableError as error:
            self.table, self._why_only_predict = read(conditions=roles, allow_empty=True), str(error)
        self.time_column, self.id_column = time_column, id_column
        unit = self.table.time_format.duration(time_unit)
        if unit <= 0:
            raise ValueError(f"time_unit must be positive; got {time_unit}.")
        self._grid = PredictionGrid(self.table.time_format, predict_step, predict_horizon)
        given = initial_state or {}
        self._arrange(Arrangement(self.table.value_columns, state_names, given, kinds, unit, test_fraction))
        for name in given if self.state_names else ():
            self._arrangement.place(name, "initial_state")

    @property
    def network_args(self) -> dict[str, Any]:
        """The typical size of each entry of the state, for a network that needs its inputs near 1."""
        if not self.state_names:
            self._require_measurements()
        return {"state_scale": self._arrangement.state_sizes(self.table.series)}

    @property
    def column_names(self) -> list[str]:
        return self._arrangement.column_names

    @property
    def observed_names(self) -> list[str]:
        return self._arrangement.value_columns

    # The trajectories are built lazily, because their layout depends on the equations' methods.

    @cached_property
    def training(self) -> list[Trajectory]:  # type: ignore[override]
        return [whole.head(self._arrangement.training_length(series)) for series, whole in self._measured]

    @cached_property
    def testing(self) -> list[Trajectory]:  # type: ignore[override]
        return [whole for _, whole in self._measured]

    @cached_property
    def predicting(self) -> list[Trajectory]:  # type: ignore[override]
        if not self.column_names:
            raise ValueError(f"{self._path} has no measurements, so name them with --data.value_columns.")
        self._warn_of_others(len(self._usable), "have no value to start from, and are left out.")
        grids = self._grid.times([series.times for series, _ in self._usable])
        return [
            whole.at(torch.tensor(_snapped(times, series.times) / self._arrangement.time_unit))
            for (series, whole), times in zip(self._usable, grids, strict=True)
        ]

    def arrange_for(self, has_start: bool, has_observe: bool) -> None:
        self._arrange(replace(self._arrangement, has_start=has_start, has_observe=has_observe))

    def state_dict(self) -> dict[str, Any]:
        return {"state_names": self.state_names, "value_columns": self.observed_names}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state_dict = upgrade_trajectory_table_state(state_dict, self.observed_names)
        if not self.observed_names:
            self._arrange(replace(self._arrangement, value_columns=state_dict["value_columns"]))
        _check_order("the state", state_dict["state_names"], self.state_names)
        if self._arrangement.has_observe:
            _check_order("the columns", state_dict["value_columns"], self.observed_names)

    def format_times(self, times: Tensor) -> list[str] | list[float]:
        return self.table.time_format.format(times.numpy() * self._arrangement.time_unit)

    def _arrange(self, arrangement: Arrangement) -> None:
        if arrangement != vars(self).get("_arrangement"):
            self._arrangement, self.state_names = arrangement, arrangement.state_names
            for name in ("_usable", "_measured", "training", "testing", "predicting"):
                vars(self).pop(name, None)

    @cached_property
    def _usable(self) -> list[tuple[Series, Trajectory]]:
        series = self.table.series
        if not self.table.value_columns:  # the columns' names came from a checkpoint
            columns = len(self.observed_names)
            series = [replace(one, values=np.full((len(one.times), columns), np.nan)) for one in series]
        series = self._arrangement.with_starts(series)
        return list(zip(series, self._arrangement.trajectories(series), strict=True))

    @cached_property
    def _measured(self) -> list[tuple[Series, Trajectory]]:
        self._require_measurements()
        arrangement = self._arrangement
        kept = [(series, whole) for series, whole in self._usable if arrangement.can_be_fitted(series)]
        if not kept:
            raise ValueError(
                f"{self._path}: there is nothing to fit: no trajectory has values at two or more times."
            )
        if not (arrangement.has_start or arrangement.kinds):
            self._warn_of_others(
                len(kept),
                "have values at fewer than two times, and are left out. With a start method, a single value "
                "counts.",
            )
        return kept

    def _require_measurements(self) -> None:
        if self._why_only_predict:
            raise TableError(self._why_only_predict)

    def _warn_of_others(self, kept: int, fate: str) -> None:
        if kept < (total := len(self.table.series)):
            warnings.warn(f"{self._path}: {total - kept} of {total} trajectories {fate}", stacklevel=2)


def _kinds(covariates: list[str], inputs: dict[str, Any], impulses: list[str]) -> dict[str, str]:
    if isinstance(covariates, str) or isinstance(impulses, str) or not isinstance(inputs, dict):
        raise TypeError("covariates and impulses are lists of names, and inputs is like {'heater': 'hold'}.")
    for name, kind in inputs.items():
        if kind not in ("hold", "linear"):
            raise ValueError(f"The input {name!r} must be 'hold' or 'linear', not {kind!r}.")
    names = [*covariates, *inputs, *impulses]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{repeated[0]!r} is twice among covariates, inputs and impulses. Give it one role.")
    return dict.fromkeys(covariates, "covariate") | inputs | dict.fromkeys(impulses, "impulse")


def _check_order(what: str, trained: list[str], own: list[str]) -> None:
    """Refuse reordered columns. A new file may rename them, but a known name must keep its position."""
    before, now = ([name.casefold() for name in names] for names in (trained, own))
    moved = any(name != known and name in before for name, known in zip(now, before, strict=False))
    if moved or len(now) != len(before):
        raise ValueError(
            f"The model was fitted to {what} {trained}, but this table gives {own}. List the columns in the "
            "model's order with --data.value_columns."
        )


def _snapped(grid: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Snap times to rows that differ only by rounding, so that none lands on the wrong side of an impulse."""
    slack = 8 * np.spacing(np.abs(own).max())
    nearest = own[np.minimum(own.searchsorted(grid - slack), len(own) - 1)]
    return np.where(np.abs(nearest - grid) <= slack, nearest, grid)
