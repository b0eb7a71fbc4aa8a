"""The user's own irregular measurements, from a table."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from lightning.pytorch.utilities import rank_zero_info
from numpy.random import Generator
from torch.utils.data import DataLoader, WeightedRandomSampler

from nodeflow.checkpoint.migrations import upgrade_series_table_state
from nodeflow.data.series.base import SeriesBatch, SeriesData
from nodeflow.data.series.cycles.profile import CALENDAR, Cycles
from nodeflow.data.series.example_table import simulate_springs
from nodeflow.data.series.masking import short_series
from nodeflow.data.series.masking.base import Kind, MaskedSeries, take_rows, with_targets_at
from nodeflow.data.series.masking.long_records import SEGMENT_ROWS, Records
from nodeflow.data.series.positive import knees, smallest_values
from nodeflow.data.series.scaling import Scaling
from nodeflow.data.series.splits import FEWEST_ROWS, SplitBySeries, SplitByTime
from nodeflow.data.table import Series, TableFormat, read_table

_SEGMENTS_TO_CALIBRATE = {"validation": 48, "training": 96}


class SeriesTable(SeriesData):
    """Time series from a CSV file with a time column, value columns and optionally an id column.

    Args:
        path: The file. Without one, a small set of damped springs is simulated.
        id_column: The column that tells the series apart, or null for a single series.
        time_column: The column of times, which are numbers or dates.
        value_columns: The measured columns; by default, all other columns of numbers.
        val_fraction: The share of the series, or of each one's rows, for validation.
        test_fraction: The share of the series, or of each one's rows, for the test.
        window: How many rows the network takes at once.
        series_per_epoch: How many training series an epoch draws, however many the table has.
        format: Settings for what cannot be detected in the file.
        split_by: Hold out whole series, or the end of each. "auto" takes the end if there are too few.
        periods: The lengths of the table's cycles, such as [1d, 1w]; by default, they are detected.
        positive_columns: The columns that are never negative; by default, those with no negative value.
    """

    def __init__(
        self,
        path: str | Path | None = None,
        *,
        id_column: str | None = "id",
        time_column: str = "time",
        value_columns: list[str] | None = None,
        val_fraction: float = 0.15,
        test_fraction: float = 0.2,
        window: int = 64,
        series_per_epoch: int = 800,
        format: TableFormat | None = None,
        split_by: Literal["auto", "series", "time"] = "auto",
        periods: list[str | float] | None = None,
        positive_columns: list[str] | None = None,
        **kwargs: Any,
    ) -> None:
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
        if split_by not in ("auto", "series", "time"):
            raise ValueError(f"split_by must be 'auto', 'series' or 'time'; got {split_by!r}.")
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
        self.split_by = split_by
        self.periods = periods
        self.positive_columns = positive_columns
        self._split: SplitBySeries | SplitByTime | None = None
        self._records: Records | None = None
        self._smallest: list[float] | None = None
        self._blend = True

    @property
    def network_args(self) -> dict[str, Any]:
        return {"features": len(self.table.value_columns)}

    def setup(self, stage: str) -> None:
        # Other stages may get a table that is too small to split, and take their state from the checkpoint.
        if stage == "fit":
            self._prepare()

    def state_dict(self) -> dict[str, Any]:
        self._prepare()
        assert self._split is not None
        learned = {
            "numeric_times": self.table.time_format.is_numeric,
            "cycles": asdict(self.cycles),
            "records": self._records and asdict(self._records),
            "smallest": self._smallest,
            "blend": self._blend,
        }
        return super().state_dict() | asdict(self._split) | learned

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
        state_dict = upgrade_series_table_state(state_dict)
        self.cycles, records = Cycles(**state_dict["cycles"]), state_dict["records"]
        self._smallest, self._blend = state_dict["smallest"], state_dict["blend"]
        self._records, self.long = Records(**records) if records else None, bool(records)
        self._knees = knees(self.table, self.positive_columns, self._smallest)
        by_time = "ranges" in state_dict
        self._assign(SplitByTime(state_dict["ranges"]) if by_time else SplitBySeries(state_dict["used"]))

    @property
    def kinds(self) -> list[Kind]:
        first: Kind = "forecasts" if self.extrapolate else "gaps" if self.long else "rows"
        return [first, *(kind for kind in get_args(Kind) if kind != first)]

    def mask_for_training(self, series: Series, random: Generator) -> MaskedSeries:
        if self._records:
            return self._records.mask_for_training(series, random)
        if self._smallest is not None:
            count = len(self.training)
            series = short_series.augment(series, self._smallest, self.scaling.std, count, random)
        return short_series.mask_for_training(series, random, self.extrapolate)

    def mask_for_evaluation(self, series: Series, random: Generator, kind: Kind) -> list[MaskedSeries]:
        with_past, first = self._with_past(series)
        if self._records:
            return self._records.mask_for_evaluation(kind, with_past, first, random)
        # Consecutive windows share a row, which is scored only in the earlier one.
        samples = short_series.mask_for_evaluation(kind, series)
        return [sample.with_targets_from(series.times[1]) for sample in samples] if first else samples

    def calibration_batches(self, split: str = "validation") -> Iterator[SeriesBatch]:
        if not self._records:
            return super().calibration_batches(split)
        random, ranges = np.random.default_rng(self.split_seed), getattr(self, split)
        drawn = random.choice(len(ranges), _SEGMENTS_TO_CALIBRATE[split], p=_shares_of_rows(ranges))
        records = (self._with_past(ranges[index]) for index in drawn)
        samples = [self._records.mask_for_training(series, random, first) for series, first in records]
        return iter(self._masked_loader(samples))

    def illustrations(self, split: list[Series], most: int) -> list[MaskedSeries]:
        if not self._records:
            return super().illustrations(split, most)
        records = (self._with_past(series) for series in split[: most // 2])
        return [sample for record in records for sample in self._records.illustrations(*record)]

    def series_to_predict(self) -> list[Series]:
        self._prepare()
        return self.table.series

    def _mask_for_prediction(self, series: Series, times: np.ndarray) -> short_series.WeightedSamples:
        if self._records:
            return iter([(with_targets_at(series, times), np.ones(len(times)))])
        return short_series.mask_for_prediction(series, times, self.window, self._blend)

    def train_dataloader(self) -> DataLoader:
        self._require("training")
        if self.trainer:  # Not in setup(), which runs before a resumed run's state is loaded.
            rank_zero_info(self._summary())
        weights, size, count = [1.0] * len(self.training), self.batch_size, self.series_per_epoch
        if self._records:  # Keep the rows per batch, and halve the batches, since records converge sooner.
            weights, size = _shares_of_rows(self.training), max(1, round(size * self.window / SEGMENT_ROWS))
            count = max(1, round(count * size / (2 * self.batch_size)))
        # A plain RandomSampler would lose its length when Lightning shares it out among ranks.
        sampler = WeightedRandomSampler(weights, count)
        return self._loader(self.training, self._collate_training, size, sampler=sampler)

    def val_dataloader(self) -> DataLoader:
        self._require("validation")
        return super().val_dataloader()

    def test_dataloader(self) -> DataLoader:
        self._require("testing")
        if isinstance(self._split, SplitBySeries):
            self._split.warn_of_changes(self.table.series, self._source)
        return super().test_dataloader()

    def _require(self, split: str) -> None:
        self._prepare()
        if not getattr(self, split):
            advice = (
                "The test takes what training did not use: give it a table with other series or later rows, "
                "or train with a test_fraction above 0."
                if split == "testing"
                else "It needs the table that the checkpoint was trained on."
            )
            raise ValueError(f"{self._source} has no series for {split}. {advice}")

    def _prepare(self) -> None:
        """Split the table and learn its scale, cycles and signs, unless a checkpoint has settled them."""
        if self._split:
            return
        usable = [series for series in self.table.series if self._pieces(series)]
        split, lengths = self._choose_split(usable), np.array([len(s.measured_rows) for s in usable])
        mostly_long = bool(np.average(lengths > 2 * self.window, weights=lengths) > 0.5)
        self.long = isinstance(split, SplitByTime) or mostly_long
        self._assign(split)
        self._smallest = smallest_values(self.training)
        if not np.isfinite(self._smallest).all():
            column = self.table.value_columns[np.argmax(self._smallest)]
            by_time = isinstance(split, SplitByTime)
            remedy = "drop the rows before its first value" if by_time else "try another split_seed"
            raise ValueError(
                f"{self._source}: no training series has a value in {column!r}. "
                f"Leave it out of value_columns, or {remedy}."
            )
        self.scaling = Scaling.of(self.training, warped=not self.long)
        self.cycles = self._find_cycles()
        if self.long:
            self.scaling = replace(self.scaling, duration=_duration_of_rows(self.training, self.window))
            self._records = Records.of(self.training, self.cycles.periods)
        self._knees = knees(self.table, self.positive_columns, self._smallest)

    def _choose_split(self, usable: list[Series]) -> SplitBySeries | SplitByTime:
        fractions = self.val_fraction, self.test_fraction
        by_series = None if self.split_by == "time" else SplitBySeries.of(usable, *fractions, self.split_seed)
        if split := by_series or (None if self.split_by == "series" else SplitByTime.of(usable, *fractions)):
            return split
        faults = {
            "series": "too few for training, validation and test to have their own",
            "time": f"none has the {FEWEST_ROWS} rows that a split by time needs",
        }
        hint = f" Is {self.table.id_column!r} the id_column?" if self.table.id_column else ""
        raise ValueError(
            f"{self._source} has {len(usable)} series with values at two or more times: "
            f"{faults.get(self.split_by, ', and '.join(faults.values()))}.{hint}"
        )

    def _find_cycles(self) -> Cycles:
        """Only calendar periods are tried on short series, since dates give all of them a common phase."""
        time_format = self.table.time_format
        if self.periods is not None:
            return Cycles.given(self.training, [time_format.duration(period) for period in self.periods])
        return Cycles.of(self.training, () if time_format.is_numeric else CALENDAR, search=self.long)

    def _summary(self) -> str:
        """The settings that were inferred from the data, and the flags that override them."""
        periods = [self.table.time_format.describe(period) for period in self.cycles.periods]
        positive = list(compress(self.table.value_columns, self._knees >= 0))
        return (
            f"Split by {'time' if isinstance(self._split, SplitByTime) else 'series'} (--data.split_by). "
            f"Cycles: {', '.join(periods) or 'none'} (--data.periods). "
            f"Never negative: {', '.join(positive) or 'none'} (--data.positive_columns)."
        )

    def _assign(self, split: SplitBySeries | SplitByTime) -> None:
        self._split, self._whole = split, {series.id: series for series in self.table.series}
        if self.long:
            self._whole = {
                name: take_rows(series, series.measured_rows) for name, series in self._whole.items()
            }
        self.training, self.validation, self.testing = [], [], []
        for name, series in split.shares(self.table.series):
            getattr(self, name).extend(self._pieces(series))

    def _pieces(self, series: Series) -> list[Series]:
        """A record's measured rows, or a short series' windows, where they have two or more measured rows."""
        if self.long:
            pieces = [take_rows(series, series.measured_rows)]
        else:
            pieces = short_series.windows(series, self.window)
        return [piece for piece in pieces if len(piece.measured_rows) >= 2]

    def _with_past(self, piece: Series) -> tuple[Series, int]:
        """The piece's series up to the piece's end, and the row at which the piece begins."""
        whole = self._whole[piece.id]
        first, last = whole.times.searchsorted(piece.times[[0, -1]])
        return take_rows(whole, slice(last + 1)), int(first)


def _shares_of_rows(ranges: list[Series]) -> list[float]:
    rows = np.array([len(series.times) for series in ranges])
    return (rows / rows.sum()).tolist()


def _duration_of_rows(records: list[Series], rows: int) -> float:
    """The median time that `rows` consecutive rows cover."""
    rows = min(rows, max(len(series.times) for series in records) - 1)
    durations = [series.times[rows:] - series.times[:-rows] for series in records]
    return float(np.median(np.concatenate(durations)))
