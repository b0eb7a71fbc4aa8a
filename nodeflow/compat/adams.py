"""Adams-Bashforth steps, with or without an Adams-Moulton corrector."""

import warnings
from collections import deque
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.step.runge_kutta import Sum
from nodeflow.ode.step.stepper import Step, Stepper

# An interpolant sees two stages: the slope at the start, and the step's mean slope.
STAGE_WEIGHTS = (0.0, 1.0)
_FEWEST_SLOPES = 3  # until then, the steps are those of the Runge-Kutta tableau


@dataclass(frozen=True)
class Adams:
    """The settings of an Adams method. Its weights are those of equal steps, whatever the grid."""

    implicit: bool
    max_order: int = 12
    max_iters: int = 4

    def __post_init__(self) -> None:
        if not (2 <= self.max_order <= 12 and self.max_iters >= self.implicit):
            raise ValueError(
                f"max_order must be from 2 to 12 and max_iters at least 1, not {self.max_order} and "
                f"{self.max_iters}."
            )
        if self.max_order <= _FEWEST_SLOPES:
            warnings.warn("With max_order below 4, all steps are those of rk4.", stacklevel=2)


class AdamsStepper(Stepper):
    def __init__(self, settings: Adams, *parts: Any, **named: Any) -> None:
        super().__init__(*parts, **named)
        self._settings = settings
        self._slopes: deque[Tensor] = deque(maxlen=int(settings.max_order) - 1)  # the latest first

    def _step(self, t0: float, t1: float, z0: Tensor, slope: Tensor, with_error: bool) -> Step:
        self._slopes.appendleft(slope)
        (end,), h = self._timing(t0, t1, [1.0])
        if len(self._slopes) < _FEWEST_SLOPES:
            z1 = super()._step(t0, t1, z0, slope, with_error).z1
        else:
            change = _weights(0, len(self._slopes)).added_to(torch.zeros_like(z0), h, self._slopes)
            z1 = z0 + (self._corrected(change, end, h, z0) if self._settings.implicit else change)
        stages = None if self.interpolant is None else torch.stack([slope, (z1 - z0) / h])
        return Step(t0, t1, z0, slope, self.interpolant, z1, None, stages)

    def _corrected(self, change: Tensor, end: Tensor, h: float | Tensor, z0: Tensor) -> Tensor:
        weights, zero = _weights(1, len(self._slopes) + 1), torch.zeros_like(z0)
        for _ in range(self._settings.max_iters):
            guess, change = (
                change,
                weights.added_to(zero, h, [self.evaluate(end, z0 + change), *self._slopes]),
            )
            if ((change - guess).abs() < self.tolerance.scale_of_step(guess, change)).all():
                return change
        warnings.warn(
            "The Adams corrector did not converge, so the solution may be wrong. Lower step_size, or raise "
            "max_iters.",
            stacklevel=2,
        )
        self._slopes.pop()  # a lower order is more stable
        return change


@cache
def _weights(latest: int, count: int) -> Sum:
    """Integrates, from 0 to 1, the polynomial through slopes at the `count` whole times up to `latest`."""
    times, weights = range(latest, latest - count, -1), []
    for own in times:
        lagrange = [Fraction(1)]  # by ascending power
        for other in set(times) - {own}:
            pairs = zip([Fraction(0), *lagrange], [*lagrange, Fraction(0)], strict=True)
            lagrange = [(raised - other * kept) / (own - other) for raised, kept in pairs]
        weights.append(float(sum(term / (power + 1) for power, term in enumerate(lagrange))))
    return Sum.of(weights)
