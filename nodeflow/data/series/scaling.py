"""The scaling from a series' own units to the network's, and back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from nodeflow.data.table import Series


@dataclass(frozen=True)
class Scaling:
    """Each column's mean and standard deviation, the longest series' duration, and the clock's warp."""

    mean: list[float]
    std: list[float]
    duration: float
    warp: float = 0.0

    @classmethod
    def of(cls, training: Sequence[Series], warped: bool = False) -> Self:
        """Fit the scaling. `warped` maps the median time to 0.5, as samples are dense where much happens."""
        values = np.ma.masked_invalid(np.concatenate([series.values for series in training]))
        mean, std = values.mean(0).filled(0), values.std(0).filled(0)
        # A constant column is scaled by its magnitude, so that results do not depend on its unit.
        std = np.where(std > 1e-12 * abs(mean), std, np.where(mean != 0, abs(mean), 1))
        elapsed = np.concatenate([series.times[1:] - series.times[0] for series in training])
        median = np.median(elapsed) / elapsed.max()
        warp = max(0, 1 - 2 * median) / median**2 if warped else 0
        return cls(mean.tolist(), std.tolist(), float(elapsed.max()), float(warp))

    def clock(self, times: Tensor) -> Tensor:
        """Scaled `times` with their early part stretched. 0 and 1 stay where they are."""
        return (self.warp * times).log1p() / math.log1p(self.warp) if self.warp else times

    def restore(self, values: Tensor) -> np.ndarray:
        """Standardised `values` [..., features] in the data's own units."""
        return values.cpu().double().numpy() * self.std + self.mean
