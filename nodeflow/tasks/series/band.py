"""An uncertainty band whose width comes from the errors in validation."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

_PERCENTS = np.arange(1, 100)
_KNOTS = 4
_ERRORS_TO_COUNT_HALF = 100


class Distances(NamedTuple):
    """For each cell, the `time` to the nearest observation, and whether it lies `outside` all of them."""

    time: np.ndarray
    outside: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, observed: np.ndarray) -> "Distances":
        """Measure from `times` [..., rows] and a mask [..., rows, features]. No observation gives inf."""
        times = times[..., None]
        since = times - np.maximum.accumulate(np.where(observed, times, -np.inf), -2)
        until = np.flip(np.minimum.accumulate(np.flip(np.where(observed, times, np.inf), -2), -2), -2) - times
        return cls(np.minimum(since, until), np.isinf(since + until))


class Band(nn.Module):
    """Turns a model's standard deviation into the half-width of a band that holds a `share` of the values.

    It keeps each feature's factor for every whole percentage, so the share can be chosen after training.
    The factors are a Gaussian's until `calibrate` replaces them with quantiles of the errors. Those differ
    with the distance from the nearest observation, and between gaps and forecasts.

    Attributes:
        factors: [percents, features], the multiples of the standard deviation, pooled over all distances.
        knots: [gap or forecast, features, knots], the distances of the adjustments, or 0 without errors.
        adjustments: [percents, gap or forecast, features, knots], which multiply the factor at each knot.
        validated: [gap or forecast, features], the distance up to which validation has checked the band.
    """

    factors: Tensor
    knots: Tensor
    adjustments: Tensor
    validated: Tensor

    def __init__(self, features: int, share: float) -> None:
        super().__init__()
        if not 0.01 <= share <= 0.99:
            raise ValueError(f"band is a share from 0.01 to 0.99, such as 0.9 for 90%; got {share}.")
        self.percent = round(100 * share)
        gaussian = torch.special.ndtri(0.5 + torch.tensor(_PERCENTS) / 200)
        self.register_buffer("factors", gaussian[:, None].repeat(1, features))
        self.register_buffer("validated", self.factors.new_full((2, features), torch.inf))
        self.register_buffer("knots", self.factors.new_zeros(2, features, _KNOTS))
        self.register_buffer("adjustments", self.factors.new_ones(len(_PERCENTS), 2, features, _KNOTS))

    def forward(self, std: Tensor, distances: Distances) -> Tensor:
        row, adjustment = self.percent - 1, np.ones(distances.time.shape)
        knots, adjustments = (x.cpu().double().numpy() for x in (self.knots, self.adjustments[row]))
        for side, feature in zip(*knots[..., 0].nonzero(), strict=True):
            own = distances.outside[..., feature] == side
            position = _knot_position(distances.time[..., feature][own], knots[side, feature])
            adjustment[..., feature][own] = np.interp(position, range(_KNOTS), adjustments[side, feature])
        return std * self.factors[row] * std.new_tensor(adjustment)

    def calibrate(self, errors: np.ndarray, distances: Distances) -> None:
        """Set the factors from `errors` [cells, features] in standard deviations, with NaN for none."""
        self.knots.zero_()
        self.adjustments.fill_(1)
        columns = zip(abs(errors).T, *(x.T for x in distances), strict=True)
        for feature, (sizes, time, outside) in enumerate(columns):
            known = np.isfinite(sizes)
            if not known.any():
                continue
            pooled = _quantiles(sizes[known], np.ones(known.sum()))
            self.factors[:, feature] = torch.tensor(pooled)
            for side in (0, 1):
                if (own := known & (outside == side) & np.isfinite(time) & (time > 0)).any():
                    self._calibrate_side(side, feature, sizes[own], time[own], pooled)

    def _calibrate_side(
        self, side: int, feature: int, sizes: np.ndarray, time: np.ndarray, pooled: np.ndarray
    ) -> None:
        knots = np.geomspace(np.quantile(time, 0.02), 1.001 * time.max(), _KNOTS)
        self.knots[side, feature] = torch.tensor(knots)
        position = _knot_position(time, knots)
        # Errors grow with distance. That trend is removed, or it would bias the quantiles at each knot.
        log_sizes = np.log(sizes + 0.1 * sizes.mean() + 1e-12)
        trend = np.cov(position, log_sizes, bias=True)[0, 1] / (position.var() + 0.01)
        for knot in range(_KNOTS):
            weights = (1 - abs(position - knot)).clip(min=0)
            if (count := weights.sum()) > 0:
                # A quantile of few errors is noisy, so it is shrunk towards the pooled quantile.
                local = _quantiles(sizes * np.exp(trend * (knot - position)), weights)
                ratio = (local + 1e-12) / (pooled + 1e-12)
                adjustment = ratio ** (count / (count + _ERRORS_TO_COUNT_HALF))
                self.adjustments[:, side, feature, knot] = torch.tensor(adjustment)


def _knot_position(time: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Where distances lie among the knots, counting from 0 on a logarithmic scale."""
    return np.interp(np.log(time.clip(knots[0], knots[-1])), np.log(knots), range(_KNOTS))


def _quantiles(sizes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted quantiles for every whole percentage, with the n + 1 correction of conformal prediction."""
    order = sizes.argsort()
    below = weights[order].cumsum()
    return sizes[order][below.searchsorted(np.minimum(_PERCENTS * (below[-1] + 1) / 100, below[-1]))]
