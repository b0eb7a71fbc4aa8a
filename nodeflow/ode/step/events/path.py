"""The solution within one step, where an event is looked for."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.step.runge_kutta import Sum
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.time.clock import Time


class Path:
    """A step's interpolant, detached from the autograd graph.

    Args:
        t0: Where the step starts.
        h: Its size.
        column: Reshapes times so that they broadcast against the state.
        moving: The rows that take part in the step, if not all do.
    """

    def __init__(
        self,
        step: Step,
        stepper: Stepper,
        t0: Time,
        h: Time,
        column: Callable[[Time], Any] = float,
        moving: Tensor | None = None,
    ) -> None:
        step = step.detached()
        stepper.prepare_interpolation(step)
        assert step.interpolant is not None and step.slopes is not None
        self.t0, self.h, self._z0, self._column = t0, h, step.z0, column
        # The terms of a high order are large and nearly cancel, which would cost float32 half its digits.
        wide = step.z0.dtype if step.z0.is_mps else torch.promote_types(step.z0.dtype, torch.float64)
        slopes, zero = step.slopes.detach().to(wide), torch.zeros_like(step.z0, dtype=wide)
        stages = (slopes if moving is None else slopes.where(moving, 0)).unbind()
        self._terms = [Sum.of(row).added_to(zero, 1.0, stages) for row in step.interpolant.weights]

    def state(self, t: Time) -> Tensor:
        mean_slope = polynomial(self._terms, self._column((t - self.t0) / self.h))
        return polynomial([self._z0, mean_slope], self._column(t - self.t0)).to(self._z0.dtype)

    def taylor_terms(self, t: Time, count: int) -> Tensor:
        """The velocity at `t`, half the acceleration, and so on."""
        fraction, terms = self._column((t - self.t0) / self.h), []
        for k in range(1, count + 1):
            derived = [math.comb(p, k) * term for p, term in enumerate(self._terms, start=1) if p >= k]
            term = polynomial(derived or [torch.zeros_like(self._terms[0])], fraction)
            terms.append(term * self._column(self.h ** (1 - k)))
        return torch.stack(terms).to(self._z0.dtype)


def polynomial(terms: Sequence[Tensor], x: float | Tensor) -> Tensor:
    """Evaluate by Horner's rule. `terms` are the coefficients, with the constant one first."""
    total = terms[-1]
    for term in reversed(terms[:-1]):
        total = torch.addcmul(term, x, total) if isinstance(x, Tensor) else torch.add(term, total, alpha=x)
    return total
