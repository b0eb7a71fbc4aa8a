"""A small network for what a fitted curve leaves unexplained, where there is much data and little noise."""

import torch
from torch import Tensor, nn

from nodeflow.networks.checks import check_positive
from nodeflow.networks.series.gaps import interpolate_linearly, latest

_INPUTS_PER_FEATURE = 8


class ResidualNetwork(nn.Module):
    """Makes a curve pass through the observations, and corrects it between them from both neighbours.

    Unlike a residual process it sees all features together, so a position can reveal a jump in a velocity.
    """

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        check_positive(width=width)
        inputs = _INPUTS_PER_FEATURE * features
        self.hidden = nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())
        self.correction = nn.Linear(width, 3 * features)
        self.spread = nn.Linear(width, features)
        nn.init.zeros_(self.correction.weight)
        nn.init.zeros_(self.correction.bias)

    def forward(
        self, times: Tensor, values: Tensor, observed: Tensor, curves: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The corrected `curves` [samples, series, rows, features], and a new measurement's variance."""
        curve = curves.detach().mean(0)
        line = interpolate_linearly(times, values, observed)
        bulge = curve - interpolate_linearly(times, curve, observed)
        since, first, slope_before = _looking_back(times, values, observed)
        backwards = _looking_back(-times.flip(1), values.flip(1), observed.flip(1))
        until, last, slope_after = (x.flip(1) for x in backwards)
        # Beyond the first or last observation, one side is missing and has an age of 0.
        between, gap = (since > 0) & (until > 0), since + until
        rise = (last - first).where(between, 0)
        slopes = (slope.asinh() / 2 for slope in (slope_before, rise / gap.clamp(min=1e-6), -slope_after))
        shapes = (10 * rise).asinh(), (10 * bulge).asinh()
        inputs = [line, *shapes, *slopes, 3 * since.sqrt(), 3 * until.sqrt()]
        unobserved = ~observed.all(-1)
        hidden = self.hidden(torch.cat(inputs, -1)[unobserved])
        # The spread's gradient is stopped, so that the hidden units are trained for the mean alone.
        outputs = torch.cat([self.correction(hidden), self.spread(hidden.detach())], -1).to(values.dtype)
        outputs = values.new_zeros(*unobserved.shape, outputs.shape[-1]).index_put((unobserved,), outputs)
        free, of_rise, of_bulge, spread = outputs.chunk(4, -1)
        reach = (since * until / gap.clamp(min=1e-6)).where(between, gap).sqrt()
        mean = line + reach * (free + 4 * of_rise * rise) + (0.5 + of_bulge) * bulge
        unseen = ~observed.any(1, keepdim=True)
        variance = (reach.where(~unseen, 1) * (spread - 1).exp()).square()
        return mean.where(~unseen, curve)[None], variance


def _looking_back(times: Tensor, values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The age and value of the last observation at or before each cell, and the slope that led to it."""
    when, value, found = latest(times, values, observed)
    earlier, before, has_earlier = (x.roll(1, 1) for x in (when, value, found))
    steps = times[..., None] - earlier
    slopes = ((values - before) / steps).where(has_earlier & (steps > 0), 0)
    return (times[..., None] - when).where(found, 0), value, latest(times, slopes, observed)[1]
