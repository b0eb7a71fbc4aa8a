"""An uncertainty band whose width comes from the errors in validation."""

import torch
from torch import Tensor, nn
from torchmetrics import CatMetric

_PERCENTS = range(1, 100)


class Band(nn.Module):
    """Turns a model's standard deviation into the half-width of a band that holds a `share` of the values.

    It keeps each feature's factor for every whole percentage, so the share can be chosen after training.
    The factors are a Gaussian's until `calibrate` replaces them with quantiles of the recorded errors.
    """

    factors: Tensor

    def __init__(self, features: int, share: float) -> None:
        super().__init__()
        if not 0.01 <= share <= 0.99:
            raise ValueError(f"band is a share from 0.01 to 0.99, such as 0.9 for 90%; got {share}.")
        self.percent = round(100 * share)
        gaussian = torch.special.ndtri(0.5 + torch.tensor(_PERCENTS) / 200)
        self.register_buffer("factors", gaussian[:, None].repeat(1, features))
        self._errors = CatMetric(nan_strategy="disable")

    def forward(self, std: Tensor) -> Tensor:
        return std * self.factors[_PERCENTS.index(self.percent)]

    def record(self, errors: Tensor, scored: Tensor) -> None:
        """Note the `scored` ones of `errors` [..., features], which are in standard deviations."""
        self._errors.update(errors.abs().where(scored, torch.nan)[scored.any(-1)])

    def calibrate(self) -> None:
        """Set the factors from what all ranks have recorded, and forget that."""
        errors = self._errors.compute().sort(0).values
        self._errors.reset()
        counts = (~errors.isnan()).sum(0)
        # Split conformal prediction: a new error is as likely to take any of n + 1 places among n old ones.
        places = (counts.new_tensor(_PERCENTS)[:, None] * (counts + 1) + 99) // 100
        quantiles = errors.gather(0, (places.minimum(counts) - 1).clamp(min=0))
        self.factors.copy_(quantiles.where(counts > 0, self.factors))
