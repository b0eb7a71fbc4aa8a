"""Dense output, derived for any tableau from the order conditions."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from nodeflow.ode.methods.order_conditions import TOLERANCE, Rows, conditions, dot
from nodeflow.ode.torch_internals import as_floats

# Where a method's own stages are too few, more are added at these fractions of the step.
_EXTRA_STAGE_TIMES = (1.0, 0.5, 0.2, 0.8, 0.35, 0.65, 0.1, 0.9, 0.45, 0.75, 0.25, 0.55)
_SAMPLES = [i / 10 for i in range(1, 10)]

# (on_powers, on_stages, target): the sum over p of on_powers[p] * dot(weights[p], on_stages) is the target.
_Equation = tuple[Sequence[float], Sequence[float], float]


@dataclass(frozen=True)
class Interpolant:
    """The polynomial that gives the solution between the ends of a step.

    It is `z(t + theta * h) = z + h * sum(weights[p][i] * theta ** (p + 1) * k[i])`, summed over p and i.
    `extra_stages` are further rows of the method's `a`, evaluated only in steps that contain an output.
    """

    weights: Rows
    extra_stages: Rows = ()

    @property
    def is_straight(self) -> bool:
        return len(self.weights) == 1

    def at(self, theta: float) -> list[float]:
        """The weight of each stage at the fraction `theta` of the step."""
        powers = [theta ** (p + 1) for p in range(len(self.weights))]
        return [dot(column, powers) for column in zip(*self.weights, strict=True)]

    def slope_at(self, theta: float) -> list[float]:
        """The weight of each stage in the interpolant's time derivative at the fraction `theta`."""
        powers = [(p + 1) * theta**p for p in range(len(self.weights))]
        return [dot(column, powers) for column in zip(*self.weights, strict=True)]


def derive_interpolant(a: Rows, b: Sequence[float], order: int, smooth: bool) -> Interpolant:
    """The interpolant of the highest order that the stages allow, and at least of `order - 1`.

    Its local error is then no larger in order than the method's global error. A `smooth` interpolant also
    matches the derivative at both ends, which must be the first and last stage.
    """
    stages = list(a)
    spare_times = list(_EXTRA_STAGE_TIMES)
    best = Interpolant([b])
    while (degree := len(best.weights) + 1) <= order:
        weights = _fit(stages, b, degree, last=len(a) - 1 if smooth and degree >= 3 else None)
        if weights is not None:
            best = Interpolant(weights, stages[len(a) :])
        elif degree < order and spare_times:
            stages.append(_padded(best.at(spare_times.pop(0)), len(stages)))
        else:
            break
    return best


def _fit(a: Rows, b: Sequence[float], degree: int, last: int | None) -> list[list[float]] | None:
    """Weights of order `degree` with the least error of the next order, or None if there are none."""
    identity = torch.eye(len(a), dtype=torch.float64, device="cpu")
    powers = range(1, degree + 1)

    def equations(rows: list[_Equation]) -> tuple[Tensor, Tensor]:
        matrix = [[x * y for x in on_powers for y in on_stages] for on_powers, on_stages, _ in rows]
        return identity.new_tensor(matrix), identity.new_tensor([target for *_, target in rows])

    units = list(map(as_floats, identity))
    required: list[_Equation] = [
        ([p == power for p in powers], stages, target * (power == order))
        for order in powers
        for stages, target, _ in conditions(a, order)
        for power in powers
    ]
    required += [([1] * degree, unit, end) for unit, end in zip(units, _padded(b, len(a)), strict=True)]
    if last is not None:
        required += [([p == 1 for p in powers], unit, unit[0]) for unit in units]
        required += [(powers, unit, unit[last]) for unit in units]
    matrix, targets = equations(required)
    left, singular, right = torch.linalg.svd(matrix)
    rank = int((singular > 1e-12 * singular[0]).sum())
    inverse = right[:rank].T / singular[:rank] @ left[:, :rank].T
    weights = inverse @ targets
    weights += inverse @ (targets - matrix @ weights)  # one step of iterative refinement
    if (matrix @ weights - targets).abs().max() > TOLERANCE:
        return None

    minimised: list[_Equation] = [
        ([theta**p / symmetry for p in powers], stages, target * theta ** (degree + 1) / symmetry)
        for stages, target, symmetry in conditions(a, degree + 1)
        for theta in _SAMPLES
    ]
    # Large weights amplify rounding errors, so they carry a small cost too.
    minimised += [([1e-7 * theta**p for p in powers], unit, 0.0) for unit in units for theta in _SAMPLES]
    matrix, targets = equations(minimised)
    free = right[rank:].T
    weights += free @ torch.linalg.pinv(matrix @ free) @ (targets - matrix @ weights)
    return list(map(as_floats, weights.view(degree, len(a))))


def _padded(row: Sequence[float], length: int) -> list[float]:
    return [*row, *[0.0] * (length - len(row))]
