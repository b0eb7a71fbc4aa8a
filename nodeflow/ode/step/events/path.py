"""The solution within one step, where an event is looked for."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nodeflow.ode.step.elementwise import where
from nodeflow.ode.step.runge_kutta import Sum
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.time.clock import Time


class Path:
    """A step's interpolant, detached from the autograd graph.

    Attributes:
        t0: Where the step starts.
        h: Its size, or 1 for a sample that takes no part in it.
    """

    def __init__(self, step: Step, stepper: Stepper) -> None:
        step = step.detached()
        stepper.prepare_interpolation(step)
        assert step.interpolant is not None and step.slopes is not None
        self._clock, self._layout, self._z0 = stepper.clock, stepper.tolerance.layout, step.z0
        t0, t1 = (step.t0, step.t1) if self._layout.batch else (float(step.t0), float(step.t1))
        self.t0, self.h = t0, where(t0 != t1, t1 - t0, 1.0)
        # The terms of a high order are large and nearly cancel, which would cost float32 half its digits.
        wide = step.z0.dtype if step.z0.is_mps else torch.promote_types(step.z0.dtype, torch.float64)
        slopes, zero = step.slopes.detach().to(wide), torch.zeros_like(step.z0, dtype=wide)
        stages = self._layout.where(t0 != t1, slopes, zero.expand_as(slopes)).unbind()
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

    def _column(self, t: Time) -> float | Tensor:
        """In a form that broadcasts against the state."""
        return self._layout.spread(self._clock.tensor(t)) if self._layout.batch else float(t)


def polynomial(terms: Sequence[Tensor], x: float | Tensor) -> Tensor:
    """Evaluate by Horner's rule. `terms` are the coefficients, with the constant one first."""
    total = terms[-1]
    for term in reversed(terms[:-1]):
        total = torch.addcmul(term, x, total) if isinstance(x, Tensor) else torch.add(term, total, alpha=x)
    return total
