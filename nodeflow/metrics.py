"""Intraclass correlation: how far independently trained runs agree on each sample."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from torch import Tensor

__all__ = ["ICC", "icc"]


@dataclass(frozen=True)
class ICC:
    """Reliability of one run (`icc1`) and of the mean of all runs (`icc1k`), with (low, high) intervals."""

    icc1: float
    icc1k: float
    icc1_interval: tuple[float, float]
    icc1k_interval: tuple[float, float]


def icc(ratings: ArrayLike | Tensor, confidence: float = 0.95) -> ICC:
    """Compute ICC(1,1) and ICC(1,k) of the one-way random-effects model (Shrout and Fleiss, 1979).

    Args:
        ratings: One row for each sample and one column for each run.
        confidence: Coverage of the intervals.

    Returns:
        The coefficients. They are NaN if all ratings are equal, since there is then no variance to explain.
    """
    values = np.asarray(ratings.detach().cpu().double() if isinstance(ratings, Tensor) else ratings, float)
    if values.ndim != 2 or min(values.shape) < 2:
        raise ValueError(
            f"ratings must be samples x runs, with at least two of each; got shape {values.shape}."
        )
    if not np.isfinite(values).all():
        raise ValueError("ratings must be finite: leave out the samples that lack a rating from some run.")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence}.")
    samples, runs = values.shape
    values = values - values[0, 0]  # Equal ratings then have no variance, not even from rounding.
    between = runs * values.mean(1).var(ddof=1)
    within = values.var(1, ddof=1).mean()
    low, high = stats.f.interval(confidence, samples - 1, samples * (runs - 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = between / within / np.array([1, high, low])
        single, mean = (1 - runs / (ratios + runs - 1)).tolist(), (1 - 1 / ratios).tolist()
    return ICC(single[0], mean[0], (single[1], single[2]), (mean[1], mean[2]))
