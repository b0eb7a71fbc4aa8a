"""The model's estimate for a batch, and the losses on it."""

import math
from typing import NamedTuple

from torch import Tensor

from nodeflow.data.series.base import SeriesBatch

_DEGREES_OF_FREEDOM = 8.0


class Estimate(NamedTuple):
    """The network's `curves` [samples, series, rows, features], and the predictive mean and deviation.

    The mean is blended with the simpler `fallback` by a weight that validation sets. For long records
    that is the residual process without the network, and for short series it is linear interpolation.
    """

    curves: Tensor
    mean: Tensor
    std: Tensor
    kl: Tensor
    fallback: Tensor | None = None


def per_target(batch: SeriesBatch, cells: Tensor) -> Tensor:
    """The mean over the target cells, and over any posterior samples."""
    return cells.where(batch.target, 0).sum((-3, -2, -1)).mean() / batch.target.sum().clamp(min=1)


def mse(batch: SeriesBatch, estimate: Tensor) -> Tensor:
    return per_target(batch, ((estimate - batch.values) * batch.unit).square())


def gaussian_nll(batch: SeriesBatch, mean: Tensor, std: Tensor | float) -> Tensor:
    """The Gaussian negative log-likelihood per target cell."""
    std = std * batch.values.new_ones(())
    cells = ((batch.values - mean) / std).square() / 2 + std.log()
    return per_target(batch, cells) + math.log(2 * math.pi) / 2


def student_t_nll(batch: SeriesBatch, mean: Tensor, std: Tensor) -> Tensor:
    """The negative log-likelihood under Student's t, up to a constant. Outliers count less in it."""
    squares = ((batch.values - mean) / std).square() / (_DEGREES_OF_FREEDOM - 2)
    return per_target(batch, (_DEGREES_OF_FREEDOM + 1) / 2 * squares.log1p() + std.log())
