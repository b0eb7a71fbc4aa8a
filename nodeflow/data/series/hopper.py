"""The Hopper benchmark of the paper's Table 4."""

from pathlib import Path
from typing import Any

import numpy as np

from nodeflow.data.series.base import SeriesData
from nodeflow.data.series.hopper_simulation import COLUMNS, STEP_SECONDS, STEPS, load_or_simulate
from nodeflow.data.series.questions.question import Kind, Question
from nodeflow.data.series.scaling import Scaling
from nodeflow.data.table import Series, Table, TimeFormat

WINDOW = 100


class Hopper(SeriesData):
    """One window of 100 times from each simulated sequence. The last fifth of them is the test set."""

    def __init__(
        self,
        root: str | Path = "data",
        *,
        observed: float = 0.1,
        sequences: int = 10_000,
        val_fraction: float = 0.1,
        **kwargs: Any,
    ) -> None:
        """Choose how much is simulated and how much is shown.

        Args:
            root: Where the simulation is kept.
            observed: The share of the times that the network sees, drawn anew for each training batch.
            sequences: How many sequences to simulate, for all splits together.
            val_fraction: The share of the training sequences that validation takes.
        """
        super().__init__(**kwargs)
        if not 0 < observed <= 1:
            raise ValueError(f"observed is a share above 0 and up to 1, such as 0.1 for 10%; got {observed}.")
        self._test_start = sequences * 4 // 5
        self._val_start = self._test_start - max(1, round(val_fraction * self._test_start))
        if self._val_start < 1 or val_fraction <= 0:
            raise ValueError(
                f"{sequences} sequences with val_fraction {val_fraction} leave a split empty. "
                "Use more sequences, and a val_fraction between 0 and 1."
            )
        self.root = Path(root).expanduser()
        self.observed = observed
        self.sequences = sequences

    @property
    def network_args(self) -> dict[str, Any]:
        return {"features": len(COLUMNS)}

    @property
    def _unit(self) -> np.ndarray:
        """Published errors are those of (x - min) / max, with the extremes of the whole simulation."""
        return np.array(self.scaling.std) / self._maxima

    def prepare_data(self) -> None:
        load_or_simulate(self.root, self.sequences)

    def setup(self, stage: str) -> None:
        simulated = np.asarray(load_or_simulate(self.root, self.sequences))
        self._maxima = simulated.max((0, 1))
        starts = np.random.default_rng(self.split_seed).integers(STEPS - WINDOW + 1, size=self.sequences)
        times = np.arange(WINDOW) * STEP_SECONDS
        series = [
            Series(str(index), times, simulated[index, start : start + WINDOW].astype(float))
            for index, start in enumerate(starts)
        ]
        self.table = Table(series, "sequence", "seconds", COLUMNS, TimeFormat())
        self.training = series[: self._val_start]
        self.validation = series[self._val_start : self._test_start]
        self.testing = series[self._test_start :]
        self.scaling = Scaling.of(self.training)

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"sequences": self.sequences}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # A shorter simulation is the beginning of a longer one.
        if self.sequences < state_dict["sequences"]:
            raise ValueError(
                f"The model was trained with sequences {state_dict['sequences']}. With {self.sequences}, the "
                "test would get some that training used. To score fewer, use --trainer.limit_test_batches."
            )
        super().load_state_dict(state_dict)

    def _exercise(self, series: Series, random: np.random.Generator) -> Question:
        visible = WINDOW // 2 if self.extrapolate else WINDOW
        observed = np.zeros(series.values.shape, bool)
        observed[random.permutation(visible)[: max(1, round(self.observed * visible))]] = True
        return Question(series, observed, np.ones_like(observed))

    def exam(self, series: Series, random: np.random.Generator, kind: Kind | None = None) -> list[Question]:
        question = self._exercise(series, random)
        if self.extrapolate:
            question.target[: WINDOW // 2] = False
        return [question]

    def _to_predict(self) -> list[Series]:
        random = np.random.default_rng(self.split_seed)
        return [self._exercise(series, random).shown() for series in self.testing]
