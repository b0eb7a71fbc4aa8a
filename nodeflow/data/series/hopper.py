"""The Hopper benchmark of the paper's Table 4."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from nodeflow.data.series.base import SeriesData
from nodeflow.data.series.hopper_simulation import COLUMNS, STEP_SECONDS, STEPS, load_or_simulate
from nodeflow.data.series.masking.base import Kind, MaskedSeries
from nodeflow.data.table import Series, Table, TimeFormat

WINDOW = 100


class Hopper(SeriesData):
    """The simulated Hopper: a window of 100 times from each sequence, with the last fifth for testing.

    Args:
        root: Where the simulation is kept.
        observed: The share of the times that the network sees, drawn anew for each training batch.
        sequences: How many sequences to simulate, for all splits together.
        val_fraction: The share of the training sequences that validation takes.
    """

    def __init__(
        self,
        root: str | Path = "data",
        *,
        observed: float = 0.1,
        sequences: int = 10_000,
        val_fraction: float = 0.1,
        **kwargs: Any,
    ) -> None:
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
        table = Table(series, "sequence", "seconds", COLUMNS, TimeFormat())
        val, test = self._val_start, self._test_start
        self.set_splits(table, series[:val], series[val:test], series[test:])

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

    def mask_for_training(self, series: Series, random: Generator) -> MaskedSeries:
        visible = WINDOW // 2 if self.extrapolate else WINDOW
        observed = np.zeros(series.values.shape, bool)
        observed[random.permutation(visible)[: max(1, round(self.observed * visible))]] = True
        return MaskedSeries(series, observed, np.ones_like(observed))

    def mask_for_evaluation(self, series: Series, random: Generator, kind: Kind) -> list[MaskedSeries]:
        sample = self.mask_for_training(series, random)
        if self.extrapolate:
            sample.target[: WINDOW // 2] = False
        return [sample]

    def series_to_predict(self) -> list[Series]:
        random = np.random.default_rng(self.split_seed)
        return [self.mask_for_training(series, random).shown() for series in self.testing]
