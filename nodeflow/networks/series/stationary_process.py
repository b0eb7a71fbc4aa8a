"""A Gaussian process for the residuals of long records, at a cost that is linear in their length."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from nodeflow.networks.series.gaps import interpolate_linearly
from nodeflow.networks.series.residual_process import PACE
from nodeflow.networks.series.smoother import Kernel, smooth
from nodeflow.ode.field.function import without_autocast

# Variances, and how long they are remembered. The unit of time is a window.
_NOISE = 0.005
_DRIFTS = {0.06: 0.05, 0.6: 0.2, 15.0: 1.0}
_WAVE, _PERIODS_REMEMBERED = 0.01, 5.0
_NEIGHBOURS = 128


class StationaryProcess(nn.Module):
    """Draws a curve towards a whole record's observations, and says how far off it may still be.

    Each feature's residual is a learned mix of noise, drifts on three time scales, and a wave of wandering
    size and phase for each of `periods`. Its spread follows how restless the record is nearby.
    """

    periods: Tensor

    def __init__(self, features: int, periods: Sequence[float]) -> None:
        super().__init__()
        self.register_buffer("periods", torch.tensor(periods, dtype=torch.get_default_dtype()))
        self.noise = nn.Parameter(torch.zeros(features))
        self.parts = nn.Parameter(torch.zeros(3, features, len(_DRIFTS) + len(periods)))
        self.restlessness = nn.Parameter(torch.zeros(features))

    def forward(
        self, times: Tensor, values: Tensor, observed: Tensor, curves: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The corrected `curves` [samples, series, rows, features], and a new measurement's variance.

        `times` is float64, and its device is the one that computes.
        """
        with without_autocast(times.device.type):
            residuals = (values - curves).where(observed, 0).to(times.device).double()
            seen, noise = observed.to(times.device), _NOISE * _factor(self.noise, times) + 1e-8
            shift, variance, surprise = smooth(self.kernel(times), noise, times, residuals, seen)
            power = (PACE * self.restlessness).sigmoid().to(times.device)
            variance = (variance + noise) * _unrest(times, surprise[0].detach(), seen) ** power
            return curves + shift.to(curves.dtype).to(curves.device), variance.to(curves.dtype).to(
                curves.device
            )

    def kernel(self, like: Tensor) -> Kernel:
        """The covariance, on the device and in the precision of `like`."""
        periods = self.periods.to(like.device).to(like.dtype)
        size, memory, roughness = _factor(self.parts, like)
        size = size * like.new_tensor([*_DRIFTS.values(), *[_WAVE] * len(periods)])
        slow = 1 / (memory * torch.cat([like.new_tensor(list(_DRIFTS)), _PERIODS_REMEMBERED * periods]))
        # Each part is the difference of two decays, which has no corner at 0: it is smooth until the quicker.
        excess = 0.1 + 2 * roughness
        return Kernel(
            sizes=torch.stack([size * (1 + 1 / excess), -size / excess], -1).flatten(1),
            rates=torch.stack([slow, slow * (1 + excess)], -1).flatten(1),
            frequencies=(2 * math.pi / periods).repeat_interleave(2),
        )


def _factor(parameter: Tensor, like: Tensor) -> Tensor:
    return (PACE * parameter.to(like.device).to(like.dtype)).exp()


def _unrest(times: Tensor, surprise: Tensor, observed: Tensor) -> Tensor:
    """The mean square of the nearest observations' `surprise`, over what the process expects."""
    count = observed.cumsum(1)
    # One faulty reading must not widen the band for long.
    squares = surprise.square().clamp(max=16).where(observed, 0)
    totals = squares.new_zeros(len(count), count.shape[1] + 1, count.shape[2]).scatter_add(1, count, squares)
    totals = totals.cumsum(1)
    first, last = (count - _NEIGHBOURS).clamp(min=0), (count + _NEIGHBOURS).minimum(count[:, -1:])
    prior = _NEIGHBOURS / 8
    nearby = (totals.gather(1, last) - totals.gather(1, first) + prior) / (last - first + prior)
    return interpolate_linearly(times, nearby, observed).where(observed.any(1, keepdim=True), 1)
