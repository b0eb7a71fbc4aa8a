"""A Gaussian process for the residuals of long records, at a cost that is linear in their length."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from nodeflow.networks.series.gaps import interpolate_linearly
from nodeflow.networks.series.residual_process import PARAMETER_GAIN
from nodeflow.networks.series.smoother import Kernel, smooth
from nodeflow.ode.field.function import without_autocast

# Initial values. _DRIFTS maps each correlation time, in windows, to its variance.
_NOISE = 0.005
_DRIFTS = {0.06: 0.05, 0.6: 0.2, 15.0: 1.0}
_WAVE, _PERIODS_REMEMBERED = 0.01, 5.0
_NEIGHBOURS = 128


class StationaryProcess(nn.Module):
    """Corrects a curve by Gaussian process regression on a whole record, and gives the predictive variance.

    Each feature's kernel is a learned sum of noise, drifts on three time scales, and a damped cosine for each
    of `periods`. The variance is scaled by a learned power of the record's local volatility.
    """

    periods: Tensor

    def __init__(self, features: int, periods: Sequence[float]) -> None:
        super().__init__()
        self.register_buffer("periods", torch.tensor(periods, dtype=torch.get_default_dtype()))
        self.noise = nn.Parameter(torch.zeros(features))
        self.parts = nn.Parameter(torch.zeros(3, features, len(_DRIFTS) + len(periods)))
        # The logit of the local volatility's exponent. Checkpoints fix the name.
        self.restlessness = nn.Parameter(torch.zeros(features))

    def forward(
        self, times: Tensor, values: Tensor, observed: Tensor, curves: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The corrected `curves` [samples, series, rows, features], and a new measurement's variance.

        `times` must be float64, and the smoother runs on its device.
        """
        with without_autocast(times.device.type):
            residuals = (values - curves).where(observed, 0).to(times.device).double()
            seen, noise = observed.to(times.device), _NOISE * _factor(self.noise, times) + 1e-8
            shift, variance, innovation = smooth(self.kernel(times), noise, times, residuals, seen)
            power = (PARAMETER_GAIN * self.restlessness).sigmoid().to(times.device)
            variance = (variance + noise) * _local_volatility(times, innovation[0].detach(), seen) ** power
            shift, variance = (x.to(curves.dtype).to(curves.device) for x in (shift, variance))
            return curves + shift, variance

    def kernel(self, like: Tensor) -> Kernel:
        """The covariance, on the device and in the precision of `like`."""
        periods = self.periods.to(like.device).to(like.dtype)
        size, memory, roughness = _factor(self.parts, like)
        size = size * like.new_tensor([*_DRIFTS.values(), *[_WAVE] * len(periods)])
        slow = 1 / (memory * torch.cat([like.new_tensor(list(_DRIFTS)), _PERIODS_REMEMBERED * periods]))
        # Each term is a difference of two exponentials with no kink at lag 0, so the process is smooth.
        excess = 0.1 + 2 * roughness
        return Kernel(
            sizes=torch.stack([size * (1 + 1 / excess), -size / excess], -1).flatten(1),
            rates=torch.stack([slow, slow * (1 + excess)], -1).flatten(1),
            frequencies=(2 * math.pi / periods).repeat_interleave(2),
        )


def _factor(parameter: Tensor, like: Tensor) -> Tensor:
    return (PARAMETER_GAIN * parameter.to(like.device).to(like.dtype)).exp()


def _local_volatility(times: Tensor, innovation: Tensor, observed: Tensor) -> Tensor:
    """The mean squared innovation of the nearest observations, which is 1 where the process fits."""
    count = observed.cumsum(1)
    # One faulty reading must not widen the band for long.
    squares = innovation.square().clamp(max=16).where(observed, 0)
    totals = squares.new_zeros(len(count), count.shape[1] + 1, count.shape[2]).scatter_add(1, count, squares)
    totals = totals.cumsum(1)
    first, last = (count - _NEIGHBOURS).clamp(min=0), (count + _NEIGHBOURS).minimum(count[:, -1:])
    prior = _NEIGHBOURS / 8
    nearby = (totals.gather(1, last) - totals.gather(1, first) + prior) / (last - first + prior)
    return interpolate_linearly(times, nearby, observed).where(observed.any(1, keepdim=True), 1)
