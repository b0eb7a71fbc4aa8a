"""The derivatives of an event's time and state, by the implicit function theorem."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.errors import GradientError
from nodeflow.ode.field.state import is_true
from nodeflow.ode.step.events.path import polynomial
from nodeflow.ode.step.stepper import Stepper
from nodeflow.ode.time.clock import Time
from nodeflow.ode.time.traced import wants_derivative
from nodeflow.ode.torch_internals import func_transform_depth, in_forward_mode, in_func_transform


class Crossing(NamedTuple):
    """Where the event function crosses zero. Its tensors are detached from the autograd graph."""

    t: Time
    t0: Time  # the start of its step
    h: Time
    z: Tensor
    taylor_terms: Tensor


@dataclass(frozen=True)
class EventDerivatives:
    """Gives an event's time and state their derivatives.

    Higher derivatives depend on how the interpolant's shape varies with the inputs. The event's step
    therefore gives outputs at enough `fractions` to determine that polynomial, since outputs always have a
    gradient.

    Attributes:
        order: The highest order of derivative that is correct.
    """

    stepper: Stepper
    order: int = 1
    fractions: tuple[float, ...] = ()

    @classmethod
    def of(cls, stepper: Stepper, beyond_first: bool) -> "EventDerivatives":
        if not (beyond_first and (torch.is_grad_enabled() or in_forward_mode())):
            return cls(stepper)
        assert stepper.interpolant is not None
        count = len((stepper.switch.interpolant if stepper.switch else stepper.interpolant).weights) + 1
        chebyshev = tuple((1 - math.cos(math.pi * (i + 0.5) / count)) / 2 for i in range(count))
        return cls(stepper, 2 + func_transform_depth(), chebyshev)

    def attach(
        self, function: Callable[[Tensor, Tensor], Tensor], crossing: Crossing, outputs: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the event's differentiable time and state. `function(t, z)` is the element that crossed."""
        spread, time = self.stepper.tolerance.layout.spread, self.stepper.clock.tensor(crossing.t)
        found = torch.tensor(crossing.t, dtype=torch.float64, device="cpu")
        z = crossing.z + _perturbation(outputs[-1])
        value = function(time, z)
        if not wants_derivative(value):
            return found, z

        velocity, delay = crossing.taylor_terms[0], torch.zeros_like(time)
        rate = _rate(lambda later: function(time + later, crossing.z + spread(later) * velocity), delay)
        terms, flat = [z, *self._taylor_terms(crossing, outputs[:-1])], rate == 0
        for i in range(self.order):  # each Newton step makes one more order of derivative correct
            value = function(time + delay, polynomial(terms, spread(delay))) if i else value
            delay = delay - _perturbation(value) / rate.masked_fill(flat, 1)
        delay = _up_to_order(_unless_flat(delay, flat), self.order)
        return found + delay.cpu().double(), polynomial(terms, spread(delay))

    def _taylor_terms(self, crossing: Crossing, samples: Tensor) -> list[Tensor]:
        """The exact values, with the gradient of the polynomial through `samples`."""
        terms, h = list(crossing.taylor_terms), np.asarray(crossing.h)
        offsets = np.array(self.fractions) - np.expand_dims((crossing.t - crossing.t0) / h, -1)
        inverse = np.linalg.inv(offsets[..., None] ** np.arange(len(samples)))
        for k in range(1, min(self.order, len(samples))):
            weights = torch.from_numpy(inverse[..., k, :].T / h**k).to(self.stepper.clock.dtype)
            weights = weights.reshape(*weights.shape, *[1] * (samples.dim() - weights.dim()))
            terms[k - 1] = terms[k - 1] + (weights.to(samples.device) * _perturbation(samples)).sum(0)
        return terms


def _perturbation(x: Tensor) -> Tensor:
    return x - x.detach()


def _rate(function: Callable[[Tensor], Tensor], zeros: Tensor) -> Tensor:
    def total(delay: Tensor) -> Tensor:
        return (function(delay) + 0 * delay).sum()

    if in_func_transform():
        return torch.func.grad(total)(zeros).detach()
    with torch.enable_grad():
        delay = zeros.clone().requires_grad_()
        return torch.autograd.grad(total(delay), delay, retain_graph=True)[0].detach()


def _unless_flat(delay: Tensor, flat: Tensor) -> Tensor:
    if is_true(flat.any()):
        message = (
            "The event function is flat where it changes sign, so the event's time has no derivative. "
            "Use a function that crosses zero with a slope."
        )
        if in_forward_mode():
            raise GradientError(message)
        return _refusing_gradient(delay, message, flat)
    return delay


def _up_to_order(delay: Tensor, order: int) -> Tensor:
    """Make derivatives above `order` raise an error.

    The value of `delay` is zero, so only those derivatives send a gradient to the factor of `delay**order`.
    """
    message = (
        "An event has first and second derivatives, and with gradient='adjoint' only the first. For higher "
        "ones, nest torch.func.grad."
    )
    return delay + _refusing_gradient(delay, message) * delay**order


def _refusing_gradient(x: Tensor, message: str, where: Tensor | bool = True) -> Tensor:
    def check(grad: Tensor | None) -> None:
        if grad is not None and is_true((grad.abs() > 0) & where):
            raise GradientError(message)

    x = x.clone()
    if x.requires_grad:
        x.register_hook(check)
    return x
