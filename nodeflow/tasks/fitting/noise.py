"""The noise model, which weights the residuals of each measured column."""

import math
import re
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from nodeflow.data.trajectories.base import TrajectoryData, column_sizes

_SHARE_AND_FLOOR = re.compile(r"(?:([^%]+)%\s*(?:\+|$))?(.*)")
# Purely relative noise gets this share of its smallest value as a floor, in case the model predicts zero.
_IMPLIED_FLOOR = 1e-3


class Noise:
    """A column's standard deviation is sqrt(floor^2 + (share * value)^2), times an estimated factor.

    All columns whose noise the user has stated share one factor, and each other column has its own.
    """

    def __init__(self, levels: Mapping[str, float | str], by_size: bool, data: TrajectoryData) -> None:
        names, sizes = data.column_names, column_sizes(data.training)
        values = torch.cat([trajectory.values for trajectory in data.training])
        self._floors = sizes.clone() if by_size or levels else torch.ones_like(sizes)
        self._shares = torch.zeros_like(sizes)
        groups = torch.arange(1, len(names) + 1) * bool(levels)
        for name, level in levels.items():
            column = _column(name, names, values)
            if stated := parse_level(name, level):
                share, floor = stated
                if not floor:
                    _refuse_zeros(data, column, level)
                    floor = _IMPLIED_FLOOR * share * float(values[:, column].abs().nan_to_num(math.inf).min())
                groups[column], self._shares[column], self._floors[column] = 0, share, floor
        self._members = (groups == groups[values.isfinite().any(0)].unique()[:, None]).double()
        self._relative = bool(self._shares.any())
        self.has_own_factors = len(self._members) > 1
        self.is_uniform = not (by_size or levels)

    def errors(self, fitted: Tensor, values: Tensor) -> Tensor:
        """The residuals in units of the noise, with zero where nothing was measured."""
        difference = self._stabilised(fitted) - self._stabilised(values.nan_to_num())
        return difference.where(values.isfinite(), 0.0)

    def slopes(self, fitted: Tensor) -> Tensor:
        """The derivative of `errors` with respect to the fitted values."""
        return 1 / torch.hypot(self._floors, self._shares * fitted)

    def loss(self, squares: Tensor, counts: Tensor) -> Tensor:
        """The mean squared error, given each column's sum of squares and its number of values.

        With several factors, the likelihood is maximised by the geometric mean of their mean squares instead.
        """
        if not self.has_own_factors:
            return squares.sum() / counts.sum()
        members = self._members.to(squares.device)
        sizes = members @ counts.double()
        means = (members @ squares / sizes.clamp_min(1)).clamp_min(1e-300)
        return (sizes @ means.log() / sizes.sum()).exp()

    def weights(self, squares: Tensor, counts: Tensor) -> Tensor:
        """The weight of each column's residuals that gives all factors the same mean square."""
        means = self._members @ squares / (self._members @ counts.double())
        return (self.loss(squares, counts) / means.clamp_min(1e-300)).sqrt() @ self._members

    def deviations(self, factors: Tensor) -> list[str]:
        """Each column's noise in the notation of the `noise` setting, given its estimated factor."""
        levels = zip((self._shares * factors).tolist(), (self._floors * factors).tolist(), strict=True)
        return [f"{100 * share:.3g}% + {floor:.3g}" if share else f"{floor:.3g}" for share, floor in levels]

    def _stabilised(self, x: Tensor) -> Tensor:
        """The variance-stabilising transform: linear where the floor dominates, and logarithmic above."""
        floors, shares = self._floors.to(x.device), self._shares.to(x.device)
        if not self._relative:
            return x / floors
        safe = shares.where(shares > 0, 1.0)
        return torch.where(shares > 0, (x * safe / floors).asinh() / safe, x / floors)


def parse_level(name: str, level: float | str) -> tuple[float, float] | None:
    """The share and the floor, or None for a level that is to be estimated."""
    if level == "fit":
        return None
    try:
        match = _SHARE_AND_FLOOR.fullmatch(str(level).strip())
        percent, floor = (float(part or 0) for part in match.groups()) if match else (0.0, 0.0)
    except ValueError:
        percent = floor = 0.0
    if not (percent >= 0 and floor >= 0 and 0 < percent + floor < math.inf):
        raise ValueError(
            f"The noise of {name!r} must be like 0.5, '10%', '10% + 0.5' or 'fit'; got {level!r}."
        )
    return percent / 100, floor


def _column(name: str, names: Sequence[str], values: Tensor) -> int:
    measured = {own: i for i, own in enumerate(names) if values[:, i].isfinite().any()}
    column = measured.get(name, {own.casefold(): i for own, i in measured.items()}.get(name.casefold()))
    if column is None:
        raise ValueError(f"noise has {name!r}, but the measured columns are {list(measured)}.")
    return column


def _refuse_zeros(data: TrajectoryData, column: int, level: float | str) -> None:
    for trajectory in data.training:
        if len(zeros := trajectory.times[trajectory.values[:, column] == 0]):
            where = f" of trajectory {trajectory.id!r}" if trajectory.id else ""
            raise ValueError(
                f"Column {data.column_names[column]!r} is 0 at time {data.format_times(zeros)[0]}{where}, "
                f"where a relative error means nothing. Add a floor to its noise, as in '{level} + 0.1'."
            )
