"""A Gaussian process for what a fitted curve leaves unexplained."""

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from nodeflow.networks.series.gaps import observed_first
from nodeflow.ode.field.function import without_autocast

# Multiplies the parameters, so that log-variances can move far in a short run at the network's learning rate.
PARAMETER_GAIN = 4.0
_INITIAL = {"noise": 0.02, "offset": 0.1, "slope": 0.1, "walk": 0.2, "bump": 0.05, "bump_length": 0.3}


class ResidualProcess(nn.Module):
    """Corrects a curve by Gaussian process regression on its residuals, and gives the predictive variance.

    Each feature's kernel is a learned sum of noise, an offset, a slope, a random walk and a Matern-3/2 term,
    scaled by a function of the curve's level. The random walk alone amounts to linear interpolation.
    """

    def __init__(self, features: int) -> None:
        super().__init__()
        self.log_changes = nn.Parameter(torch.zeros(len(_INITIAL), features, 1, 1))
        self.level_effect = nn.Parameter(torch.zeros(features))

    def forward(
        self, times: Tensor, values: Tensor, observed: Tensor, curves: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The corrected `curves` [samples, series, rows, features], and a new measurement's variance."""
        # Nearly noiseless series make the covariance too ill-conditioned for float32; MPS has nothing wider.
        dtype = torch.float32 if times.is_mps else torch.float64
        with without_autocast(times.device.type):
            size = softplus(0.5 + PARAMETER_GAIN * self.level_effect * curves.detach().mean(0)) + 0.01
            residuals = (values - curves).where(observed, 0) / size
            shift, variance = self._condition(times.to(dtype), residuals.to(dtype), observed)
            return curves + size * shift.to(curves.dtype), size.square() * variance.to(curves.dtype)

    def _condition(self, times: Tensor, residuals: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        rows, real = observed_first(observed)
        # From here on, tensors are [series, features, observations, samples or rows].
        known = residuals.take_along_dim(rows[None], 2).permute(1, 3, 2, 0)
        real, known_times = real.mT[..., None], times[:, None].take_along_dim(rows.mT, 2)[..., None]
        changes = (PARAMETER_GAIN * self.log_changes.to(times.dtype)).exp()
        noise, *kernel = (start * change for start, change in zip(_INITIAL.values(), changes, strict=True))

        times = times[:, None, None]
        cross = _covariance(known_times, times, *kernel) * real
        prior = _covariance(times, times, *kernel)
        among = cross.take_along_dim(rows.mT[:, :, None], 3) * real.mT
        jitter = 1e3 * torch.finfo(times.dtype).eps * _covariance(known_times, known_times, *kernel)
        factor = torch.linalg.cholesky(among + torch.diag_embed((noise + jitter).where(real, 1)[..., 0]))
        weights, whitened = (torch.linalg.solve_triangular(factor, x, upper=False) for x in (cross, known))
        variance = (prior - weights.square().sum(2, keepdim=True)).clamp(min=0) + noise
        return (weights.mT @ whitened).permute(3, 0, 2, 1), variance[:, :, 0].mT


def _covariance(
    s: Tensor, t: Tensor, offset: Tensor, slope: Tensor, walk: Tensor, bump: Tensor, bump_length: Tensor
) -> Tensor:
    distance = (s - t).abs() / bump_length
    return offset + slope * (s * t) + walk * s.minimum(t) + bump * (1 + distance) * torch.exp(-distance)
