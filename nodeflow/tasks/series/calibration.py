"""Validation errors, from which the band's factors and the model's blend weight are set."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import torch

from nodeflow.data.series.base import SeriesBatch
from nodeflow.tasks.series.band import Distances
from nodeflow.tasks.series.estimate import Estimate

_FEWEST_ERRORS = 100  # With fewer validation errors than this, the network's blend weight is 0.
_OPTIMISM = 0.05  # The gain is overstated, since the same rows chose the blend weight and the epoch.


class Errors(NamedTuple):
    """Arrays [cells, features]. Errors are in standard deviations, with NaN where a cell is not a target.

    Attributes:
        base: The error of the fallback, or of the model if it has no fallback.
        gain: The model's mean minus the fallback.
    """

    base: np.ndarray
    gain: np.ndarray
    time: np.ndarray
    outside: np.ndarray

    @classmethod
    def of(cls, estimated: Iterable[tuple[SeriesBatch, Estimate]]) -> Self:
        parts = []
        for batch, (_, mean, std, _, fallback) in estimated:
            base, rows = mean[0] if fallback is None else fallback, batch.target.any(-1).cpu().numpy()
            errors = torch.stack([batch.values - base, mean[0] - base]) / std
            errors = errors.where(batch.target, torch.nan)
            distances = Distances.of(batch.elapsed, batch.observed.cpu().numpy())
            parts.append([cells[rows] for cells in (*errors.cpu().double().numpy(), *distances)])
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def distances(self) -> Distances:
        return Distances(self.time, self.outside)

    def farthest(self) -> np.ndarray:
        """The 98th percentile [gap or forecast, features] of the targets' distances from an observation."""
        farthest = np.zeros((2, self.base.shape[1]))
        for side, feature in np.ndindex(farthest.shape):
            scored = np.isfinite(self.base[:, feature]) & (self.outside[:, feature] == side)
            time = self.time[scored, feature]
            if len(time := time[np.isfinite(time)]):
                farthest[side, feature] = 1.001 * np.quantile(time, 0.98, method="higher")
        return farthest

    def blended(self, weight: np.ndarray) -> np.ndarray:
        return self.base - weight * self.gain

    def best_blend_weight(self) -> np.ndarray:
        """Each feature's blend weight, from 0 to 1, with the least absolute error."""
        shares = np.linspace(0, 1, 21)
        best = shares[np.argmin([_size(self.blended(share)) for share in shares], 0)]
        return np.where(np.isfinite(self.base).sum(0) >= _FEWEST_ERRORS, best, 0)

    def pooled_with(self, training: "Errors", weight: np.ndarray) -> tuple[np.ndarray, Distances]:
        """Pool the blended errors with the `training` range's, since one validation range is too short.

        The network may have memorised the training range, but the residual process has too few parameters to.
        So that range contributes the errors of the process, scaled by the network's gain in validation.
        """
        errors = self.blended(weight)
        scale = np.minimum(1, (_size(errors) + 1e-12) / (_size(self.base) + 1e-12) + _OPTIMISM)
        distances = (np.concatenate(pair) for pair in zip(self.distances, training.distances, strict=True))
        return np.concatenate([errors, scale * training.base]), Distances(*distances)


def least_squares_blend_weight(estimated: Iterable[tuple[SeriesBatch, Estimate]]) -> np.ndarray:
    """Each feature's blend weight, from 0 to 1, with the least squared error."""
    sums = np.full((2, 1), 1e-12)  # Without a fallback, the weight comes out as 1.
    for batch, (_, mean, _, _, fallback) in estimated:
        if fallback is None:
            break
        error, gain = torch.stack([batch.values - fallback, mean[0] - fallback]).where(batch.target, 0)
        sums = sums + torch.stack([error * gain, gain * gain]).sum((1, 2)).cpu().double().numpy()
    return (sums[0] / sums[1]).clip(0, 1)


def _size(errors: np.ndarray) -> np.ndarray:
    """Each feature's summed absolute error, which outliers affect less than a sum of squares."""
    return np.nansum(abs(errors), 0)
