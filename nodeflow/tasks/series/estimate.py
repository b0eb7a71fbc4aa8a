"""What the model makes of a batch, and the losses that follow."""

import math
from typing import NamedTuple

from torch import Tensor

from nodeflow.data.series.base import SeriesBatch

_DEGREES_OF_FREEDOM = 8.0


class Estimate(NamedTuple):
    """The network's `curves` [samples, series, rows, features], and the Gaussian that follows from them.

    The `fallback` is what the mean gives way to where validation prefers it: for a long record, the residual
    process without the network, and for short series, straight lines.
    """

    curves: Tensor
    mean: Tensor
    std: Tensor
    kl: Tensor
    fallback: Tensor | None = None


def per_target(batch: SeriesBatch, cells: Tensor) -> Tensor:
    """The mean over the cells that were asked for, and over any samples."""
    return cells.where(batch.target, 0).sum((-3, -2, -1)).mean() / batch.target.sum().clamp(min=1)


def mse(batch: SeriesBatch, estimate: Tensor) -> Tensor:
    return per_target(batch, ((estimate - batch.values) * batch.unit).square())


def gaussian_surprise(batch: SeriesBatch, mean: Tensor, std: Tensor | float) -> Tensor:
    """The negative log-likelihood of a target."""
    std = std * batch.values.new_ones(())
    return (
        per_target(batch, ((batch.values - mean) / std).square() / 2 + std.log()) + math.log(2 * math.pi) / 2
    )


def robust_surprise(batch: SeriesBatch, mean: Tensor, std: Tensor) -> Tensor:
    """The same under Student's t, up to a constant, so that a sensor's faulty readings count less."""
    squares = ((batch.values - mean) / std).square() / (_DEGREES_OF_FREEDOM - 2)
    return per_target(batch, (_DEGREES_OF_FREEDOM + 1) / 2 * squares.log1p() + std.log())
