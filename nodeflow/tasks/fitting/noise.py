"""How much each column's errors count."""

import math
import re
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from nodeflow.data.trajectories.base import TrajectoryData, column_sizes

_SHARE_AND_FLOOR = re.compile(r"(?:([^%]+)%\s*(?:\+|$))?(.*)")
_IMPLIED_FLOOR = 1e-3  # of the smallest measurement's noise. It keeps the error of a model's zero finite.


class Noise:
    """A column's noise has the deviation sqrt(floor^2 + (share * value)^2), times a factor that is estimated.

    All columns whose noise is stated have one factor between them, and each other column has its own.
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
        """In units of the noise, and zero where nothing was measured."""
        difference = self._evened(fitted) - self._evened(values.nan_to_num())
        return difference.where(values.isfinite(), 0.0)

    def slopes(self, fitted: Tensor) -> Tensor:
        """The derivative of the errors."""
        return 1 / torch.hypot(self._floors, self._shares * fitted)

    def loss(self, squares: Tensor, counts: Tensor) -> Tensor:
        """From each column's sum of squared errors and its number of values: their mean.

        With several factors it is the geometric mean of their mean squares, which the likelihood falls with.
        """
        if not self.has_own_factors:
            return squares.sum() / counts.sum()
        members = self._members.to(squares.device)
        sizes = members @ counts.double()
        means = (members @ squares / sizes.clamp_min(1)).clamp_min(1e-300)
        return (sizes @ means.log() / sizes.sum()).exp()

    def weights(self, squares: Tensor, counts: Tensor) -> Tensor:
        """What each column's errors are multiplied by, to give all factors the same mean square."""
        means = self._members @ squares / (self._members @ counts.double())
        return (self.loss(squares, counts) / means.clamp_min(1e-300)).sqrt() @ self._members

    def deviations(self, factors: Tensor) -> list[str]:
        """Each column's noise as it would be stated, given its factor."""
        texts = []
        for share, floor in zip(
            (self._shares * factors).tolist(), (self._floors * factors).tolist(), strict=True
        ):
            texts.append(f"{100 * share:.3g}% + {floor:.3g}" if share else f"{floor:.3g}")
        return texts

    def _evened(self, x: Tensor) -> Tensor:
        """The scale on which the noise is the same for all values: a logarithm, where the share prevails."""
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
