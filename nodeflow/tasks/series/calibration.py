"""What validation sets: the band's factors and, for long records, how far the network is trusted."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import torch

from nodeflow.data.series.base import SeriesBatch
from nodeflow.tasks.series.distances import Distances
from nodeflow.tasks.series.estimate import Estimate


class Errors(NamedTuple):
    """Arrays [cells, features] in standard deviations, with NaN where nothing was asked.

    Attributes:
        plain: The error of the estimate or, for a long record, of its residual process alone.
        gain: What the network adds to that process.
    """

    plain: np.ndarray
    gain: np.ndarray
    time: np.ndarray
    outside: np.ndarray

    @classmethod
    def of(cls, answered: Iterable[tuple[SeriesBatch, Estimate]]) -> Self:
        parts = []
        for batch, (_, mean, std, _, alone) in answered:
            plain, rows = mean[0] if alone is None else alone, batch.target.any(-1).cpu().numpy()
            errors = (torch.stack([batch.values - plain, mean[0] - plain]) / std).where(
                batch.target, torch.nan
            )
            distances = Distances.of(batch.elapsed, batch.observed.cpu().numpy())
            parts.append([cells[rows] for cells in (*errors.cpu().double().numpy(), *distances)])
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def distances(self) -> Distances:
        return Distances(self.time, self.outside)

    def best_trust(self) -> np.ndarray:
        """The share of the gain, from 0 to 1, that leaves each feature the least error."""
        shares = np.linspace(0, 1, 21)
        return shares[np.argmin([_size(self.plain - share * self.gain) for share in shares], 0)]

    def beside(self, training: "Errors", trust: np.ndarray) -> tuple[np.ndarray, Distances]:
        """These errors under `trust`, joined by the training range's, since one short range says too little.

        The network has seen that range and the process has too few parameters to remember it. So its errors
        are those of the process, scaled by what the network brings here.
        """
        errors = self.plain - trust * self.gain
        scale = (_size(errors) + 1e-12) / (_size(self.plain) + 1e-12)
        distances = (np.concatenate(pair) for pair in zip(self.distances, training.distances, strict=True))
        return np.concatenate([errors, scale * training.plain]), Distances(*distances)


def _size(errors: np.ndarray) -> np.ndarray:
    """Grows in proportion to each feature's errors, and heeds a faulty reading little."""
    return np.nansum(abs(errors), 0)
