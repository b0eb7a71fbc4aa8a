"""What the DataModules for irregular time series share: batches and the table of predictions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import asdict
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningDataModule
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import DataLoader

from nodeflow.data.prediction_grid import PredictionGrid
from nodeflow.data.series.cycles.profile import Cycles
from nodeflow.data.series.masking import short_series
from nodeflow.data.series.masking.base import Kind, MaskedSeries, take_rows, with_targets_at
from nodeflow.data.series.positive import keep_positive
from nodeflow.data.series.scaling import Scaling
from nodeflow.data.table import Series, Table

_ROWS_OF_A_SERIES = 512
_ROWS_TO_DRAW = 256
_MOST_SERIES_TO_CALIBRATE = 400


class SeriesBatch(NamedTuple):
    """A batch of series in the network's scale. Short series are padded with empty rows at their last time.

    Attributes:
        times: [series, rows], from 0. The unit is the longest training series, or a window of a long record.
        clock: The times that the network gets, which may be warped to stretch their early part.
        values: [series, rows, features], standardised, with 0 where a value is unknown.
        observed: The mask of the cells that the network may see.
        target: The mask of the cells on which it is scored.
        unit: [features], the factors from standardised errors to the units in which errors are reported.
        cycles: The seasonal component of `values`.
        elapsed: `times` as a float64 array, because float32 cannot tell a long record's rows apart.
        long: Whether the series are long records, which the network takes in windows.
    """

    times: Tensor
    clock: Tensor
    values: Tensor
    observed: Tensor
    target: Tensor
    unit: Tensor
    cycles: Tensor
    elapsed: np.ndarray
    long: bool


class SeriesData(LightningDataModule, ABC):
    """The base class for irregular time series in memory, on which `nodeflow.tasks.SeriesFit` trains.

    A subclass calls `set_splits` in its `setup(stage)`, and defines `mask_for_training`, which chooses the
    cells that the network sees and those on which it is scored. For the command line to size the network,
    give it the attribute `network_args = {"features": number_of_columns}`. The loaders yield `SeriesBatch`.

    Args:
        batch_size: Series in a batch, on each device.
        extrapolate: Score forecasts of each series' second half from its first, not the filling of gaps.
        split_seed: Fixes the split, and what validation and test hide.
        predict_step: The spacing of predictions, such as 0.5 or 12h; by default, the table's own times.
        predict_horizon: How far predictions go on after each series' last time.
    """

    cycles = Cycles()
    long = False  # Whether the series are records that are many times longer than the network's window.
    table: Table
    scaling: Scaling
    training: list[Series]
    validation: list[Series]
    testing: list[Series]
    _knees = np.array(np.nan)  # The thresholds of `keep_positive`.

    def __init__(
        self,
        *,
        batch_size: int = 32,
        extrapolate: bool = False,
        split_seed: int = 0,
        predict_step: str | float | None = None,
        predict_horizon: str | float = 0.0,
    ) -> None:
        super().__init__()
        if batch_size < 1 or split_seed < 0:
            raise ValueError(
                f"batch_size must be 1 or more and split_seed 0 or more; got {batch_size} and {split_seed}."
            )
        self.batch_size = batch_size
        self.extrapolate = extrapolate
        self.split_seed = split_seed
        self.predict_step = predict_step
        self.predict_horizon = predict_horizon
        self.predicted: list[MaskedSeries] = []  # The samples of the last predict_dataloader.
        self._weights: list[np.ndarray] = []

    def set_splits(
        self, table: Table, training: list[Series], validation: list[Series], testing: list[Series]
    ) -> None:
        """Use these series of a `nodeflow.data.table.Table`, and standardise them by the training series."""
        self.table, self.training, self.validation, self.testing = table, training, validation, testing
        self.scaling = Scaling.of(training)

    @abstractmethod
    def mask_for_training(self, series: Series, random: Generator) -> MaskedSeries:
        """Mask a series for one training batch. Draw from `random` only, so that runs can be repeated."""

    def mask_for_evaluation(self, series: Series, random: Generator, kind: Kind) -> list[MaskedSeries]:
        """Mask a series for validation or test. By default it is masked as in training.

        `kind` is "forecasts" if `extrapolate` is set, and otherwise "rows". Override this to honour it.
        """
        return [self.mask_for_training(series, random)]

    def series_to_predict(self) -> list[Series]:
        """The series for `predict`, with NaN in any cell that the network may not see. By default, all."""
        return self.table.series

    @property
    def _unit(self) -> np.ndarray:
        """One standard deviation of each column, in the units in which errors are reported."""
        return np.ones(len(self.scaling.std))

    @property
    def kinds(self) -> list[Kind]:
        """The kinds of evaluation mask. The validation and test loaders use the first."""
        return ["forecasts" if self.extrapolate else "rows"]

    def state_dict(self) -> dict[str, Any]:
        return {"columns": self.table.value_columns, "scaling": asdict(self.scaling)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.scaling = Scaling(**state_dict["scaling"])

    def train_dataloader(self) -> DataLoader:
        return self._loader(self.training, self._collate_training, self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return self.evaluation_loader(self.validation, self.kinds[0])

    def test_dataloader(self) -> DataLoader:
        return self.evaluation_loader(self.testing, self.kinds[0])

    def evaluation_loader(self, split: list[Series], kind: Kind) -> DataLoader:
        """The batches on which a split is scored, which are the same every time."""
        random = np.random.default_rng(self.split_seed)
        samples = [sample for series in split for sample in self.mask_for_evaluation(series, random, kind)]
        return self._masked_loader(samples)

    def calibration_batches(self, split: str = "validation") -> Iterator[SeriesBatch]:
        """Batches of a split under every kind of evaluation mask, for calibrating the band."""
        series = getattr(self, split)
        some = series[:: math.ceil(len(series) / _MOST_SERIES_TO_CALIBRATE)]
        return (batch for kind in self.kinds for batch in self.evaluation_loader(some, kind))

    def predict_dataloader(self) -> DataLoader:
        grid = PredictionGrid(self.table.time_format, self.predict_step, self.predict_horizon)
        wanted = self.series_to_predict()
        grids = zip(wanted, grid.times([series.times for series in wanted]), strict=True)
        samples = [sample for series, times in grids for sample in self._mask_for_prediction(series, times)]
        self.predicted, self._weights = [sample for sample, _ in samples], [weights for _, weights in samples]
        return self._loader(range(len(samples)), self._collate_numbered, self._batch_size_for(self.predicted))

    def restore(self, cells: Tensor) -> np.ndarray:
        """Standardised predictions [..., features] in the data's own units, with positive columns kept so."""
        return keep_positive(self.scaling.restore(cells), self._knees)

    def prediction_table(self, numbers: list[int], estimates: Tensor, keep_observed: bool) -> pd.DataFrame:
        """Turn the `estimates` [rows, 3, features] for the numbered samples into the user's table."""
        samples = [(self.predicted[n].series, self.predicted[n].target[:, 0]) for n in numbers]
        owners, ids = pd.factorize(np.array([series.id for series, _ in samples], object))
        owners = owners.repeat([rows.sum() for _, rows in samples])
        times = np.concatenate([series.times[rows] for series, rows in samples])
        # Where windows overlap, a row is the weighted sum of their predictions.
        _, kept, places = np.unique(owners + 1j * times, return_index=True, return_inverse=True)
        cells, weights = np.zeros((len(kept), *estimates.shape[1:])), [self._weights[n] for n in numbers]
        np.add.at(cells, places, np.concatenate(weights)[:, None, None] * self.restore(estimates))
        for feature, (std, knee) in enumerate(np.broadcast(self.scaling.std, self._knees)):
            digits = 5 - math.floor(math.log10(std))  # Further digits would be float32's rounding noise.
            lowest = 10.0**-digits if knee > 0 else -np.inf
            cells[..., feature] = cells[..., feature].round(digits).clip(lowest)
        if keep_observed:
            known = np.concatenate([series.values[rows] for series, rows in samples])[kept]
            cells[:, 0] = np.where(np.isfinite(known), known, cells[:, 0])
        names = [name + part for name in self.table.value_columns for part in ("", "_lower", "_upper")]
        frame = pd.DataFrame(cells.transpose(0, 2, 1).reshape(len(cells), -1), columns=names)
        written_times = self.table.time_format.format(times[kept])
        frame.insert(0, self.table.time_column, written_times, allow_duplicates=True)
        if self.table.id_column is not None:
            frame.insert(0, self.table.id_column, ids[owners[kept]].tolist(), allow_duplicates=True)
        return frame

    def illustrations(self, split: list[Series], most: int) -> list[MaskedSeries]:
        random = np.random.default_rng(0)
        masked = (self.mask_for_evaluation(series, random, self.kinds[0]) for series in split[:most])
        return [samples[len(samples) // 2] for samples in masked if samples]

    def predicted_ends(self, most: int) -> list[MaskedSeries]:
        """The last rows of a few predicted series, for plotting."""
        ends = {sample.series.id: sample for sample in self.predicted}.values()
        shown = []
        for series, _, _ in islice(ends, most):
            recent = take_rows(series, slice(min(series.measured_rows[-_ROWS_TO_DRAW:], default=0), None))
            shown.append(with_targets_at(recent, np.empty(0)))
        return [sample for sample in shown if len(sample.series.times) > 1]

    def on_fine_grid(self, sample: MaskedSeries) -> tuple[np.ndarray, SeriesBatch]:
        """A time grid fine enough for a smooth plot, and a batch that predicts `sample` on that grid."""
        series = sample.series
        grid = np.linspace(series.times[0], series.times[-1], short_series.ROWS_AT_ONCE)
        fine = with_targets_at(sample.shown(), grid)
        return fine.series.times, self._collate([fine])

    def _mask_for_prediction(self, series: Series, times: np.ndarray) -> short_series.WeightedSamples:
        """The samples that predict a series at `times`, each with the blend weights of its rows."""
        return short_series.mask_for_prediction(series, times, max(2, len(series.times)), blend=False)

    def _masked_loader(self, samples: list[MaskedSeries]) -> DataLoader:
        samples = [sample for sample in samples if sample.target.any()]
        return self._loader(samples, self._collate, self._batch_size_for(samples))

    def _batch_size_for(self, samples: list[MaskedSeries]) -> int:
        """`batch_size`, reduced for long records so that a batch has a bounded number of rows."""
        longest = max((len(sample.series.times) for sample in samples), default=1)
        return max(1, min(self.batch_size, self.batch_size * _ROWS_OF_A_SERIES // longest))

    def _loader(self, items: Any, collate: Callable, batch_size: int, **options: Any) -> DataLoader:
        return DataLoader(items, batch_size=batch_size, collate_fn=collate, **options)

    def _collate_training(self, batch: list[Series]) -> SeriesBatch:
        # Seeded from torch, whose stream differs between ranks and is restored on resuming.
        random = np.random.default_rng(int(torch.randint(2**62, ())))
        return self._collate([self.mask_for_training(series, random) for series in batch])

    def _collate_numbered(self, numbers: list[int]) -> tuple[list[int], SeriesBatch]:
        return numbers, self._collate([self.predicted[number] for number in numbers])

    def _collate(self, samples: list[MaskedSeries]) -> SeriesBatch:
        shape = (len(samples), max(len(sample.series.times) for sample in samples), len(self.scaling.mean))
        times, values = np.empty(shape[:2]), np.full(shape, np.nan)
        observed, target, cycles = np.zeros(shape, bool), np.zeros(shape, bool), np.zeros(shape)
        for index, (series, shown, scored) in enumerate(samples):
            rows, elapsed = len(series.times), series.times - series.times[0]
            times[index, :rows], times[index, rows:] = elapsed, elapsed[-1]
            values[index, :rows], observed[index, :rows], target[index, :rows] = series.values, shown, scored
            cycles[index, :rows] = self.cycles.at(series.times)
        dtype = torch.get_default_dtype()
        scaled_times = torch.tensor(times / self.scaling.duration, dtype=dtype)
        return SeriesBatch(
            times=scaled_times,
            clock=self.scaling.clock(scaled_times),
            values=torch.tensor((values - self.scaling.mean) / self.scaling.std, dtype=dtype).nan_to_num(),
            observed=torch.from_numpy(observed),
            target=torch.from_numpy(target),
            unit=torch.tensor(self._unit, dtype=dtype),
            cycles=torch.tensor(cycles / self.scaling.std, dtype=dtype),
            elapsed=times / self.scaling.duration,
            long=self.long,
        )
