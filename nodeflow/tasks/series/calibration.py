"""What validation sets: the band's factors and how far the model is trusted over its fallback."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import torch

from nodeflow.data.series.base import SeriesBatch
from nodeflow.tasks.series.distances import Distances
from nodeflow.tasks.series.estimate import Estimate

_FEWEST_ERRORS = 100  # that can show a network to be of use
_OPTIMISM = 0.05  # of a gain that is measured on the same rows that chose the trust and the epoch


class Errors(NamedTuple):
    """Arrays [cells, features] in standard deviations, with NaN where nothing was asked.

    Attributes:
        plain: The error of the fallback, or of the model if it has none.
        gain: What the model adds to that.
    """

    plain: np.ndarray
    gain: np.ndarray
    time: np.ndarray
    outside: np.ndarray

    @classmethod
    def of(cls, answered: Iterable[tuple[SeriesBatch, Estimate]]) -> Self:
        parts = []
        for batch, (_, mean, std, _, fallback) in answered:
            plain, rows = mean[0] if fallback is None else fallback, batch.target.any(-1).cpu().numpy()
            errors = (torch.stack([batch.values - plain, mean[0] - plain]) / std).where(
                batch.target, torch.nan
            )
            distances = Distances.of(batch.elapsed, batch.observed.cpu().numpy())
            parts.append([cells[rows] for cells in (*errors.cpu().double().numpy(), *distances)])
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def distances(self) -> Distances:
        return Distances(self.time, self.outside)

    def farthest(self) -> np.ndarray:
        """The distance [gap or forecast, features] that the errors reach, apart from a few stragglers."""
        farthest = np.zeros((2, self.plain.shape[1]))
        for side, feature in np.ndindex(farthest.shape):
            time = self.time[
                np.isfinite(self.plain[:, feature]) & (self.outside[:, feature] == side), feature
            ]
            if len(time := time[np.isfinite(time)]):
                farthest[side, feature] = 1.001 * np.quantile(time, 0.98, method="higher")
        return farthest

    def under(self, trust: np.ndarray) -> np.ndarray:
        return self.plain - trust * self.gain

    def best_trust(self) -> np.ndarray:
        """The share of the gain, from 0 to 1, that leaves each of a record's features the least error."""
        shares = np.linspace(0, 1, 21)
        best = shares[np.argmin([_size(self.under(share)) for share in shares], 0)]
        return np.where(np.isfinite(self.plain).sum(0) >= _FEWEST_ERRORS, best, 0)

    def beside(self, training: "Errors", trust: np.ndarray) -> tuple[np.ndarray, Distances]:
        """A record's errors under `trust`, and its training range's, since one short range says too little.

        The network has seen that range and the process has too few parameters to remember it. So its errors
        are those of the process, scaled by what the network brings here.
        """
        errors = self.under(trust)
        scale = np.minimum(1, (_size(errors) + 1e-12) / (_size(self.plain) + 1e-12) + _OPTIMISM)
        distances = (np.concatenate(pair) for pair in zip(self.distances, training.distances, strict=True))
        return np.concatenate([errors, scale * training.plain]), Distances(*distances)


def least_squares_trust(answered: Iterable[tuple[SeriesBatch, Estimate]]) -> np.ndarray:
    """Each feature's share of the model beside its fallback, from 0 to 1, with the least squared error."""
    sums = np.full((2, 1), 1e-12)  # with nothing to go by, it is 1
    for batch, (_, mean, _, _, fallback) in answered:
        if fallback is None:
            break
        error, gain = torch.stack([batch.values - fallback, mean[0] - fallback]).where(batch.target, 0)
        sums = sums + torch.stack([error * gain, gain * gain]).sum((1, 2)).cpu().double().numpy()
    return (sums[0] / sums[1]).clip(0, 1)


def _size(errors: np.ndarray) -> np.ndarray:
    """Grows in proportion to each feature's errors, and heeds a faulty reading little."""
    return np.nansum(abs(errors), 0)
