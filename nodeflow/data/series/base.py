"""What the DataModules for irregular time series share: batches and the table of predictions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from nodeflow.data.prediction_grid import PredictionGrid
from nodeflow.data.series.scaling import Scaling
from nodeflow.data.table import Series, Table

_PREDICTED_ROWS_AT_ONCE = 256


class SeriesBatch(NamedTuple):
    """Series in the network's scale. Shorter ones are padded with empty rows at their last time."""

    times: Tensor  # [series, rows]: 0 at each series' start, 1 after the longest training series
    clock: Tensor  # the same times as the network sees them
    values: Tensor  # [series, rows, features], standardised; 0 where unknown
    observed: Tensor  # the cells that the network may see
    target: Tensor  # the cells that it is asked for
    unit: Tensor  # [features]: turns a standardised error into the units in which errors are reported


class Question(NamedTuple):
    """A series, with masks [rows, features] of the cells that are shown and of those that are asked for."""

    series: Series
    observed: np.ndarray
    target: np.ndarray

    def shown(self) -> Series:
        """The series with only its observed values."""
        return replace(self.series, values=np.where(self.observed, self.series.values, np.nan))


class SeriesData(LightningDataModule, ABC):
    """Series in memory. A subclass splits them, and chooses what to show and what to ask for."""

    table: Table
    scaling: Scaling
    training: list[Series]
    validation: list[Series]
    testing: list[Series]

    def __init__(
        self,
        *,
        batch_size: int = 32,
        extrapolate: bool = False,
        split_seed: int = 0,
        predict_step: str | float | None = None,
        predict_horizon: str | float = 0.0,
    ) -> None:
        """Set how the series are batched, scored and predicted.

        Args:
            batch_size: Series in a batch, on each device.
            extrapolate: Score forecasts of each series' second half from its first, not the filling of gaps.
            split_seed: Fixes the split, and what validation and test hide.
            predict_step: The spacing of predictions, such as 0.5 or 12h; by default, the table's own times.
            predict_horizon: How far predictions go on after each series' last time.
        """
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
        self._predicted: list[Question] = []

    @abstractmethod
    def _exercise(self, series: Series, random: np.random.Generator) -> Question:
        """A question to train on."""

    @abstractmethod
    def exam(self, series: Series, random: np.random.Generator) -> list[Question]:
        """The questions that validation or test score."""

    @abstractmethod
    def _to_predict(self) -> list[Series]:
        """The series to predict, with only the values that the network may see."""

    @property
    def _unit(self) -> np.ndarray:
        """One standard deviation of each column, in the units in which errors are reported."""
        return np.ones(len(self.scaling.std))

    def _windows(self, series: Series) -> list[Series]:
        """The pieces in which the network takes a series. Each starts at the last row of the one before."""
        return [series]

    def state_dict(self) -> dict[str, Any]:
        return {"columns": self.table.value_columns, "scaling": asdict(self.scaling)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.scaling = Scaling(**state_dict["scaling"])

    def train_dataloader(self) -> DataLoader:
        return self._loader(self.training, shuffle=True, collate_fn=self._collate_exercises)

    def val_dataloader(self) -> DataLoader:
        return self._exam_loader(self.validation)

    def test_dataloader(self) -> DataLoader:
        return self._exam_loader(self.testing)

    def predict_dataloader(self) -> DataLoader:
        grid = PredictionGrid(self.table.time_format, self.predict_step, self.predict_horizon)
        wanted = self._to_predict()
        self._predicted = [
            question
            for series, times in zip(wanted, grid.times([series.times for series in wanted]), strict=True)
            for question in self._questions_at(series, times)
        ]
        return self._loader(range(len(self._predicted)), collate_fn=self._collate_numbered)

    def prediction_table(self, numbers: list[int], estimates: Tensor, keep_observed: bool) -> pd.DataFrame:
        """The user's table of `estimates` [rows, 3, features], which answer the numbered questions."""
        asked = [(self._predicted[n].series, self._predicted[n].target[:, 0]) for n in numbers]
        cells = self.scaling.restore(estimates)
        for feature, std in enumerate(self.scaling.std):  # further digits would be float32's noise
            cells[..., feature] = cells[..., feature].round(5 - math.floor(math.log10(std)))
        if keep_observed:
            known = np.concatenate([series.values[rows] for series, rows in asked])
            cells[:, 0] = np.where(np.isfinite(known), known, cells[:, 0])
        names = [name + part for name in self.table.value_columns for part in ("", "_lower", "_upper")]
        frame = pd.DataFrame(cells.transpose(0, 2, 1).reshape(len(cells), -1), columns=names)
        times = self.table.time_format.format(np.concatenate([series.times[rows] for series, rows in asked]))
        ids = [series.id for series, rows in asked for _ in range(rows.sum())]
        frame.insert(0, self.table.time_column, times, allow_duplicates=True)
        frame.insert(0, self.table.id_column, ids, allow_duplicates=True)
        return frame

    def on_fine_grid(self, question: Question) -> tuple[np.ndarray, SeriesBatch]:
        """Enough times to draw a smooth curve, and a batch that shows what `question` does at those times."""
        series = question.series
        grid = np.linspace(series.times[0], series.times[-1], _PREDICTED_ROWS_AT_ONCE)
        (fine,) = self._questions_at(question.shown(), grid)
        return fine.series.times, self._collate([fine])

    def _questions_at(self, series: Series, times: np.ndarray) -> Iterator[Question]:
        windows = self._windows(series)
        shares = np.split(times, times.searchsorted([window.times[0] for window in windows[1:]]))
        for window, share in zip(windows, shares, strict=True):
            for start in range(0, len(share), _PREDICTED_ROWS_AT_ONCE):
                asked = share[start : start + _PREDICTED_ROWS_AT_ONCE]
                rows = np.union1d(window.times, asked)
                values = np.full((len(rows), window.values.shape[1]), np.nan)
                values[rows.searchsorted(window.times)] = window.values
                target = np.broadcast_to(np.isin(rows, asked)[:, None], values.shape)
                yield Question(Series(series.id, rows, values), np.isfinite(values), target)

    def _exam_loader(self, split: list[Series]) -> DataLoader:
        random = np.random.default_rng(self.split_seed)
        questions = [question for series in split for question in self.exam(series, random)]
        return self._loader(questions, collate_fn=self._collate)

    def _loader(self, items: Any, **options: Any) -> DataLoader:
        return DataLoader(items, batch_size=self.batch_size, **options)

    def _collate_exercises(self, batch: list[Series]) -> SeriesBatch:
        # Seeded from torch, whose stream differs between ranks and is restored on resuming.
        random = np.random.default_rng(int(torch.randint(2**62, ())))
        return self._collate([self._exercise(series, random) for series in batch])

    def _collate_numbered(self, numbers: list[int]) -> tuple[list[int], SeriesBatch]:
        return numbers, self._collate([self._predicted[number] for number in numbers])

    def _collate(self, questions: list[Question]) -> SeriesBatch:
        shape = (len(questions), max(len(q.series.times) for q in questions), len(self.scaling.mean))
        times, values = np.empty(shape[:2]), np.full(shape, np.nan)
        observed, target = np.zeros(shape, bool), np.zeros(shape, bool)
        for index, (series, shown, asked) in enumerate(questions):
            rows, elapsed = len(series.times), series.times - series.times[0]
            times[index, :rows], times[index, rows:] = elapsed, elapsed[-1]
            values[index, :rows], observed[index, :rows], target[index, :rows] = series.values, shown, asked
        dtype = torch.get_default_dtype()
        scaled_times = torch.tensor(times / self.scaling.duration, dtype=dtype)
        return SeriesBatch(
            times=scaled_times,
            clock=self.scaling.clock(scaled_times),
            values=torch.tensor((values - self.scaling.mean) / self.scaling.std, dtype=dtype).nan_to_num(),
            observed=torch.from_numpy(observed),
            target=torch.from_numpy(target),
            unit=torch.tensor(self._unit, dtype=dtype),
        )
