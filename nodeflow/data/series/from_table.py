"""The user's own irregular measurements, from a table."""

import hashlib
import math
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, WeightedRandomSampler

from nodeflow.data.series.base import Question, SeriesData
from nodeflow.data.series.example_table import simulate_springs
from nodeflow.data.series.scaling import Scaling
from nodeflow.data.table import Series, TableFormat, read_table

_FOLDS = 5
_FORECAST_SHARE = 0.2


class SeriesTable(SeriesData):
    """A CSV file with a column of ids, one of times, and one for each measured quantity."""

    def __init__(
        self,
        path: str | Path | None = None,
        *,
        id_column: str = "id",
        time_column: str = "time",
        value_columns: list[str] | None = None,
        val_fraction: float = 0.15,
        test_fraction: float = 0.2,
        window: int = 64,
        series_per_epoch: int = 800,
        format: TableFormat | None = None,
        **kwargs: Any,
    ) -> None:
        """Read the table.

        Args:
            path: The file. Without one, a small set of damped springs is simulated.
            id_column: The column that tells the series apart.
            time_column: The column of times, which are numbers or dates.
            value_columns: The measured columns; by default, all other columns of numbers.
            val_fraction: The share of the series for validation, and at least one.
            test_fraction: The share of the series for the test, and at least one unless it is 0.
            window: Longer series are cut into pieces of at most this many rows.
            series_per_epoch: How many training series an epoch draws, however many the table has.
            format: Settings for what cannot be detected in the file.
        """
        super().__init__(**kwargs)
        if not (val_fraction > 0 and test_fraction >= 0 and val_fraction + test_fraction < 1):
            raise ValueError(
                "val_fraction must be above 0, test_fraction 0 or more, and their sum below 1; "
                f"got {val_fraction} and {test_fraction}."
            )
        if window < 4 or series_per_epoch < 1:
            raise ValueError(
                f"window must be 4 or more and series_per_epoch positive; got {window}, {series_per_epoch}."
            )
        if path is None and (value_columns or (id_column, time_column) != ("id", "time")):
            raise ValueError("Columns are named, but no table: add --data.path FILE.csv.")
        self._source = path or "The simulated table"
        options: dict[str, Any] = {"id_column": id_column, "format": format, "allow_empty": True}
        self._read = None if path is None else partial(read_table, path, time_column, **options)
        self.table = simulate_springs() if self._read is None else self._read(value_columns=value_columns)
        self.val_fraction = val_fraction
        self.test_fraction = test_fraction
        self.window = window
        self.series_per_epoch = series_per_epoch
        self._used: dict[str, list[str]] = {}

    @property
    def network_args(self) -> dict[str, Any]:
        return {"features": len(self.table.value_columns)}

    def setup(self, stage: str) -> None:
        # Other stages may get a table that is too small to split, and take their state from the checkpoint.
        if stage == "fit":
            self._prepare()

    def state_dict(self) -> dict[str, Any]:
        self._prepare()
        return super().state_dict() | {"numeric_times": self.table.time_format.is_numeric, "used": self._used}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.table.value_columns != state_dict["columns"]:
            if self._read is None:
                raise ValueError(
                    f"The model needs the columns {state_dict['columns']}: add --data.path FILE.csv."
                )
            self.table = self._read(value_columns=state_dict["columns"])
        if self.table.time_format.is_numeric != state_dict["numeric_times"]:
            kind = "plain numbers" if state_dict["numeric_times"] else "dates or clock times"
            raise ValueError(
                f"{self._source}: the model was trained on times that are {kind}, and these are not."
            )
        super().load_state_dict(state_dict)
        self._assign(state_dict["used"])

    def _windows(self, series: Series) -> list[Series]:
        gaps = len(series.times) - 1
        edges = np.linspace(0, gaps, max(1, math.ceil(gaps / (self.window - 1))) + 1).round().astype(int)
        return [
            Series(series.id, series.times[a : b + 1], series.values[a : b + 1]) for a, b in pairwise(edges)
        ]

    def _exercise(self, series: Series, random: np.random.Generator) -> Question:
        """Hide the series' end, or else some rows and a few single cells."""
        rows = series.measured_rows
        if random.random() < (0.8 if self.extrapolate else _FORECAST_SHARE):
            return _hide(series, rows[random.integers(1, len(rows)) :])
        count = max(1, int(random.uniform(0.1, 0.4) * len(rows)))
        _, observed, target = _hide(series, random.permutation(rows)[:count])
        cells = observed & (random.random(observed.shape) < 0.05)
        return Question(series, observed & ~cells, target | cells)

    def exam(self, series: Series, random: np.random.Generator) -> list[Question]:
        """Hide the second half, or else every fifth row, in five turns that score each row once."""
        rows = series.measured_rows
        if self.extrapolate:
            return [_hide(series, rows[(len(rows) + 1) // 2 :])]
        return [_hide(series, rows[fold::_FOLDS]) for fold in range(min(_FOLDS, len(rows)))]

    def _to_predict(self) -> list[Series]:
        self._prepare()
        return self.table.series

    def train_dataloader(self) -> DataLoader:
        self._require("training")
        # A plain RandomSampler would lose its length when Lightning shares it out among ranks.
        sampler = WeightedRandomSampler([1.0] * len(self.training), self.series_per_epoch)
        return self._loader(self.training, sampler=sampler, collate_fn=self._collate_exercises)

    def val_dataloader(self) -> DataLoader:
        self._require("validation")
        return super().val_dataloader()

    def test_dataloader(self) -> DataLoader:
        self._require("testing")
        self._warn_of_changed_series()
        return super().test_dataloader()

    def _require(self, split: str) -> None:
        self._prepare()
        if not getattr(self, split):
            advice = (
                "The test takes those that training did not use: give it a table with others, "
                "or train with a test_fraction above 0."
                if split == "testing"
                else "It needs the table that the checkpoint was trained on."
            )
            raise ValueError(f"{self._source} has no series for {split}. {advice}")

    def _warn_of_changed_series(self) -> None:
        """A table with none of the used series is another one. With only some, it may have been edited."""
        used = {mark for marks in self._used.values() for mark in marks}
        absent = used - {_fingerprint(series) for series in self.table.series}
        if 0 < len(absent) < len(used):
            warnings.warn(
                f"{self._source} lacks {len(absent)} of the {len(used)} series that training and validation "
                "used. If they only have another id or first row, they now count as test series, and the "
                "scores are too good. Remove them, or train again.",
                stacklevel=3,
            )

    def _prepare(self) -> None:
        """Split the series and find the scaling, unless a checkpoint has settled both."""
        if self._used:
            return
        usable = [series for series in self.table.series if self._usable_windows(series)]
        validating = max(1, round(self.val_fraction * len(usable)))
        held = validating + (max(1, round(self.test_fraction * len(usable))) if self.test_fraction else 0)
        if held >= len(usable):
            raise ValueError(
                f"{self._source} has {len(usable)} series with values at two or more times: too few for "
                f"training, validation and test to have their own. Is {self.table.id_column!r} the id_column?"
            )
        order = np.random.default_rng(self.split_seed).permutation(len(usable))
        marks = [_fingerprint(usable[index]) for index in order]
        self._assign({"training": marks[held:], "validation": marks[held - validating : held]})
        filled = np.any([np.isfinite(series.values).any(0) for series in self.training], 0)
        if not filled.all():
            column = self.table.value_columns[filled.argmin()]
            raise ValueError(
                f"{self._source}: no training series has a value in {column!r}. "
                "Leave it out of value_columns, or try another split_seed."
            )
        self.scaling = Scaling.of(self.training, warped=True)

    def _assign(self, used: dict[str, list[str]]) -> None:
        """Whatever training and validation did not use is for the test, also in a table that has grown."""
        self._used = used
        self.training, self.validation, self.testing = [], [], []
        splits = {mark: getattr(self, split) for split, marks in used.items() for mark in marks}
        for series in self.table.series:
            splits.get(_fingerprint(series), self.testing).extend(self._usable_windows(series))

    def _usable_windows(self, series: Series) -> list[Series]:
        return [window for window in self._windows(series) if len(window.measured_rows) >= 2]


def _hide(series: Series, rows: np.ndarray) -> Question:
    known = np.isfinite(series.values)
    target = np.zeros_like(known)
    target[rows] = known[rows]
    return Question(series, known & ~target, target)


def _fingerprint(series: Series) -> str:
    """Knows a series again by its id and first row, without putting either in a checkpoint."""
    first_row = [series.id, float(series.times[0]), *series.values[0].tolist()]
    return hashlib.blake2b(repr(first_row).encode(), digest_size=8).hexdigest()
