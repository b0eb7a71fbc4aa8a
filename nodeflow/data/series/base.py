"""What the DataModules for irregular time series share: batches and the table of predictions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import asdict
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from nodeflow.data.prediction_grid import PredictionGrid
from nodeflow.data.series.cycles import Cycles
from nodeflow.data.series.positive import keep_positive
from nodeflow.data.series.questions import cohort
from nodeflow.data.series.questions.question import Kind, Question, ask_at, part
from nodeflow.data.series.scaling import Scaling
from nodeflow.data.table import Series, Table

_ROWS_OF_A_SERIES = 512
_ROWS_TO_DRAW = 256
_MOST_SERIES_TO_CALIBRATE = 400


class SeriesBatch(NamedTuple):
    """Series in the network's scale. Shorter ones are padded with empty rows at their last time."""

    times: Tensor  # [series, rows]: 0 at each series' start, 1 after the longest training series or a window
    clock: Tensor  # the same times as the network sees them
    values: Tensor  # [series, rows, features], standardised; 0 where unknown
    observed: Tensor  # the cells that the network may see
    target: Tensor  # the cells that it is asked for
    unit: Tensor  # [features]: turns a standardised error into the units in which errors are reported
    cycles: Tensor  # like `values`: the mean course of the table's cycles
    elapsed: np.ndarray  # `times` in float64 and on the host, since float32 cannot count a long record's rows
    long: bool  # whether they are records, which the network takes in windows


class SeriesData(LightningDataModule, ABC):
    """Series in memory. A subclass splits them, and chooses what to show and what to ask for.

    Attributes:
        long: Whether the series are records that outlast the network's window many times.
        predicted: The questions of the last `predict_dataloader`.
    """

    cycles = Cycles()
    long = False
    table: Table
    scaling: Scaling
    training: list[Series]
    validation: list[Series]
    testing: list[Series]
    _knees = np.array(np.nan)  # below which each positive column's predictions bend away from zero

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
        self.predicted: list[Question] = []
        self._weights: list[np.ndarray] = []

    @abstractmethod
    def _exercise(self, series: Series, random: np.random.Generator) -> Question:
        """A question to train on."""

    @abstractmethod
    def exam(self, series: Series, random: np.random.Generator, kind: Kind | None = None) -> list[Question]:
        """The questions of one of `kinds`, by default the first, that validation or test score."""

    @abstractmethod
    def _to_predict(self) -> list[Series]:
        """The series to predict, with only the values that the network may see."""

    @property
    def _unit(self) -> np.ndarray:
        """One standard deviation of each column, in the units in which errors are reported."""
        return np.ones(len(self.scaling.std))

    @property
    def kinds(self) -> list[Kind]:
        """The exams that there are. The loaders of validation and test hold the first."""
        return ["forecasts" if self.extrapolate else "rows"]

    def state_dict(self) -> dict[str, Any]:
        return {"columns": self.table.value_columns, "scaling": asdict(self.scaling)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.scaling = Scaling(**state_dict["scaling"])

    def train_dataloader(self) -> DataLoader:
        return self._loader(self.training, shuffle=True, collate_fn=self._collate_exercises)

    def val_dataloader(self) -> DataLoader:
        return self.exam_loader(self.validation, self.kinds[0])

    def test_dataloader(self) -> DataLoader:
        return self.exam_loader(self.testing, self.kinds[0])

    def exam_loader(self, split: list[Series], kind: Kind) -> DataLoader:
        """The batches on which a split is scored, which are the same every time."""
        random = np.random.default_rng(self.split_seed)
        return self._asking([question for series in split for question in self.exam(series, random, kind)])

    def calibration_batches(self, split: str = "validation") -> Iterator[SeriesBatch]:
        """Questions of every kind about a split, for setting the band's width."""
        series = getattr(self, split)
        some = series[:: math.ceil(len(series) / _MOST_SERIES_TO_CALIBRATE)]
        return (batch for kind in self.kinds for batch in self.exam_loader(some, kind))

    def predict_dataloader(self) -> DataLoader:
        grid = PredictionGrid(self.table.time_format, self.predict_step, self.predict_horizon)
        wanted = self._to_predict()
        asked = [
            weighted
            for series, times in zip(wanted, grid.times([series.times for series in wanted]), strict=True)
            for weighted in self._questions_at(series, times)
        ]
        self.predicted, self._weights = [question for question, _ in asked], [weights for _, weights in asked]
        size = self._batch_size_for(self.predicted)
        return self._loader(range(len(asked)), batch_size=size, collate_fn=self._collate_numbered)

    def restore(self, cells: Tensor) -> np.ndarray:
        """Standardised predictions [..., features] in the data's own units, with positive columns kept so."""
        return keep_positive(self.scaling.restore(cells), self._knees)

    def prediction_table(self, numbers: list[int], estimates: Tensor, keep_observed: bool) -> pd.DataFrame:
        """The user's table of `estimates` [rows, 3, features], which answer the numbered questions."""
        asked = [(self.predicted[n].series, self.predicted[n].target[:, 0]) for n in numbers]
        owners, ids = pd.factorize(np.array([series.id for series, _ in asked], object))
        owners = owners.repeat([rows.sum() for _, rows in asked])
        times = np.concatenate([series.times[rows] for series, rows in asked])
        # Where windows overlap, a row is the weighted sum of their answers.
        _, kept, places = np.unique(owners + 1j * times, return_index=True, return_inverse=True)
        cells, weights = np.zeros((len(kept), *estimates.shape[1:])), [self._weights[n] for n in numbers]
        np.add.at(cells, places, np.concatenate(weights)[:, None, None] * self.restore(estimates))
        for feature, (std, knee) in enumerate(np.broadcast(self.scaling.std, self._knees)):
            digits = 5 - math.floor(math.log10(std))  # further ones would be float32's noise
            cells[..., feature] = (
                cells[..., feature].round(digits).clip(10.0**-digits if knee > 0 else -np.inf)
            )
        if keep_observed:
            known = np.concatenate([series.values[rows] for series, rows in asked])[kept]
            cells[:, 0] = np.where(np.isfinite(known), known, cells[:, 0])
        names = [name + part for name in self.table.value_columns for part in ("", "_lower", "_upper")]
        frame = pd.DataFrame(cells.transpose(0, 2, 1).reshape(len(cells), -1), columns=names)
        frame.insert(
            0, self.table.time_column, self.table.time_format.format(times[kept]), allow_duplicates=True
        )
        if self.table.id_column is not None:
            frame.insert(0, self.table.id_column, ids[owners[kept]].tolist(), allow_duplicates=True)
        return frame

    def illustrations(self, split: list[Series], most: int) -> list[Question]:
        """A few questions to draw."""
        random = np.random.default_rng(0)
        exams = (self.exam(series, random, self.kinds[0]) for series in split[:most])
        return [exam[len(exam) // 2] for exam in exams if exam]

    def predicted_ends(self, most: int) -> list[Question]:
        """A few of the predicted series to draw, each from some way before its last observation."""
        ends = {question.series.id: question for question in self.predicted}.values()
        shown = []
        for series, _, _ in islice(ends, most):
            recent = part(series, slice(min(series.measured_rows[-_ROWS_TO_DRAW:], default=0), None))
            shown.append(ask_at(recent, np.empty(0)))
        return [question for question in shown if len(question.series.times) > 1]

    def on_fine_grid(self, question: Question) -> tuple[np.ndarray, SeriesBatch]:
        """Enough times to draw a smooth curve, and a batch that shows what `question` does at those times."""
        series = question.series
        fine = ask_at(question.shown(), np.linspace(series.times[0], series.times[-1], cohort.ROWS_AT_ONCE))
        return fine.series.times, self._collate([fine])

    def _questions_at(self, series: Series, times: np.ndarray) -> Iterator[tuple[Question, np.ndarray]]:
        """The questions that predict a series at `times`, each with the weights of its answers."""
        return cohort.questions_at(series, times, max(2, len(series.times)), blend=False)

    def _asking(self, questions: list[Question]) -> DataLoader:
        questions = [question for question in questions if question.target.any()]
        return self._loader(questions, batch_size=self._batch_size_for(questions), collate_fn=self._collate)

    def _batch_size_for(self, questions: list[Question]) -> int:
        """Fewer than `batch_size`, if the questions are about long records."""
        longest = max((len(question.series.times) for question in questions), default=1)
        return max(1, min(self.batch_size, self.batch_size * _ROWS_OF_A_SERIES // longest))

    def _loader(self, items: Any, **options: Any) -> DataLoader:
        return DataLoader(items, **{"batch_size": self.batch_size, **options})

    def _collate_exercises(self, batch: list[Series]) -> SeriesBatch:
        # Seeded from torch, whose stream differs between ranks and is restored on resuming.
        random = np.random.default_rng(int(torch.randint(2**62, ())))
        return self._collate([self._exercise(series, random) for series in batch])

    def _collate_numbered(self, numbers: list[int]) -> tuple[list[int], SeriesBatch]:
        return numbers, self._collate([self.predicted[number] for number in numbers])

    def _collate(self, questions: list[Question]) -> SeriesBatch:
        shape = (len(questions), max(len(q.series.times) for q in questions), len(self.scaling.mean))
        times, values = np.empty(shape[:2]), np.full(shape, np.nan)
        observed, target, cycles = np.zeros(shape, bool), np.zeros(shape, bool), np.zeros(shape)
        for index, (series, shown, asked) in enumerate(questions):
            rows, elapsed = len(series.times), series.times - series.times[0]
            times[index, :rows], times[index, rows:] = elapsed, elapsed[-1]
            values[index, :rows], observed[index, :rows], target[index, :rows] = series.values, shown, asked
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
