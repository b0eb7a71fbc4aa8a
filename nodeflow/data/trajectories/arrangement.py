"""From a table's series to trajectories: where each one starts, and which column goes where."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nodeflow.data.table import Series
from nodeflow.data.trajectories.base import Trajectory
from nodeflow.data.trajectories.exogenous import ExogenousInputs


@dataclass(frozen=True)
class Arrangement:
    """The table's settings, and whether the equations have their own `start` and `observe` methods."""

    value_columns: list[str]
    listed_state: list[str] | None
    given: dict[str, float]
    kinds: dict[str, str]  # for each exogenous column: covariate, hold, linear or impulse
    time_unit: float
    test_fraction: float
    has_start: bool = False
    has_observe: bool = False

    @property
    def state_names(self) -> list[str]:
        return self.listed_state or ([] if self.has_start and self.has_observe else self.value_columns)

    @property
    def column_names(self) -> list[str]:
        if not self.has_observe:
            return self.state_names
        taken = {name.casefold() for name in self.value_columns}
        state = [f"{name} (state)" if name.casefold() in taken else name for name in self.state_names]
        return [*self.value_columns, *state]

    def place(self, name: str, setting: str) -> int:
        """The index of `name` in the state. `setting` is the argument that an error should name."""
        places = _places(name, self.state_names)
        if len(places) != 1:
            remedy = " Or give the equations an observe method." if setting == "value_columns" else ""
            raise ValueError(
                f"{setting} has {name!r}, which state_names must list once: {self.state_names}.{remedy}"
            )
        return places[0]

    def with_starts(self, series: list[Series]) -> list[Series]:
        """The series that have an initial state, without the empty rows that precede it."""
        # A table without any measurement is kept whole, so that `_starts` can say what it lacks.
        if self.has_start or self.kinds or not any(len(one.measured_rows) for one in series):
            return series
        start_is_given = len(self.given) == len(self.state_names)
        return [
            _trimmed(one, start_is_given) if len(one.measured_rows) else one
            for one in series
            if start_is_given or len(one.measured_rows)
        ]

    def can_be_fitted(self, series: Series) -> bool:
        """Whether a series from `with_starts` has a measurement that does more than give its start."""
        rows = series.measured_rows
        return bool(len(rows) and (self.has_start or self.kinds or rows[-1] > 0))

    def trajectories(self, series: list[Series]) -> list[Trajectory]:
        if self.has_observe:
            measured = list(range(len(self.value_columns)))
        else:
            measured = [self.place(name, "value_columns") for name in self.value_columns]
        trajectories = []
        for one, start in zip(series, self._starts(series), strict=True):
            values = np.full((len(one.times), len(self.column_names)), np.nan)
            values[:, measured] = one.values
            times = one.times / self.time_unit
            drive = ExogenousInputs(times, one.conditions, self.kinds) if self.kinds else None
            trajectories.append(Trajectory(one.id, torch.tensor(times), torch.tensor(values), start, drive))
        return trajectories

    def training_length(self, series: Series) -> int:
        """The number of rows to fit. Only measured rows are split, or either part could hold no values."""
        rows = series.measured_rows
        seen = rows[: max(2, round(len(rows) * (1 - self.test_fraction)))]
        return int(seen.max(initial=0)) + 1

    def state_sizes(self, series: list[Series]) -> list[float]:
        """A typical magnitude of each entry: from its training values, or else its given start, or else 1."""
        seen = torch.tensor(np.concatenate([one.values[: self.training_length(one)] for one in series]))
        sizes = torch.zeros(len(self.state_names), dtype=torch.float64)
        for name, value in self.given.items():
            sizes[self.place(name, "initial_state")] = abs(value)
        for name, size in zip(self.value_columns, seen.square().nanmean(0).sqrt(), strict=True):
            if size > 0:
                sizes[_places(name, self.state_names)] = size
        return sizes.where(sizes > 0, 1.0).tolist()

    def _starts(self, series: list[Series]) -> Tensor:
        """Each entry's given value, or else its first observation, or else the other trajectories' mean."""
        starts = torch.full((len(series), len(self.state_names)), math.nan, dtype=torch.float64)
        if self.has_start:
            if self.given:
                raise ValueError("The equations' start method gives the start, so leave initial_state out.")
            return starts.zero_()
        firsts = torch.stack([_first_values(one.values[: self.training_length(one)]) for one in series])
        for name, column in zip(self.value_columns, firsts.T, strict=True):
            starts[:, _places(name, self.state_names)] = column[:, None]
        # A trajectory that is only predicted must not move the starts of those that are fitted.
        fitted = torch.tensor([self.can_be_fitted(one) for one in series])
        starts = starts.where(starts.isfinite(), (starts[fitted] if fitted.any() else starts).nanmean(0))
        for name, value in self.given.items():
            starts[:, self.place(name, "initial_state")] = value
        for name, start in zip(self.state_names, starts.sum(0).tolist(), strict=True):
            if not math.isfinite(start):
                raise ValueError(
                    f"{name!r} is not observed, or only in rows that are left out, so it needs a starting "
                    f"value or a guess: --data.initial_state '{{{name}: 1.0}}'. Or give the equations a "
                    "start method."
                )
        return starts


def _places(name: str, names: list[str]) -> list[int]:
    """The positions of `name`. Letter case is ignored unless there is an exact match."""
    exact = [i for i, own in enumerate(names) if own == name]
    return exact or [i for i, own in enumerate(names) if own.casefold() == name.casefold()]


def _trimmed(series: Series, start_is_given: bool) -> Series:
    """Drop the leading empty rows. With a given initial state, the first stays to mark its time."""
    kept = np.arange(len(series.times)) >= series.measured_rows[0]
    kept[0] |= start_is_given
    return Series(series.id, series.times[kept], series.values[kept])


def _first_values(rows: np.ndarray) -> Tensor:
    """Each column's first value, or NaN if it has none."""
    values = torch.tensor(rows)
    return values.gather(0, values.isfinite().byte().argmax(0, keepdim=True))[0]
