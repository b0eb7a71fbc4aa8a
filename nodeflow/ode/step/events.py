"""Stopping where a function of time and state crosses zero."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nodeflow.ode.errors import GradientError
from nodeflow.ode.field.state import Layout
from nodeflow.ode.field.structure import describe
from nodeflow.ode.solution import Event
from nodeflow.ode.step.runge_kutta import Sum
from nodeflow.ode.step.stepper import Step, Stepper

EventFunction = Callable[[Tensor, Any], Tensor]


class _Path:
    """The solution within one step, without a graph."""

    def __init__(self, step: Step, stepper: Stepper) -> None:
        step = step.detached()
        stepper.prepare_interpolation(step)
        assert step.interpolant is not None and step.slopes is not None
        self._interpolant, self._z0 = step.interpolant, step.z0
        self._slopes = step.slopes.detach().unbind()
        self._t0, self._h = float(step.t0), float(step.t1) - float(step.t0)

    def state(self, t: float) -> Tensor:
        weights = self._interpolant.at((t - self._t0) / self._h)
        return Sum.of(weights).added_to(self._z0, self._h, self._slopes)

    def velocity(self, t: float) -> Tensor:
        weights = self._interpolant.slope_at((t - self._t0) / self._h)
        return Sum.of(weights).added_to(torch.zeros_like(self._z0), 1.0, self._slopes)


class _Crossing(NamedTuple):
    t: float
    z: Tensor
    velocity: Tensor
    element: int


class EventWatch:
    """Looks for the first sign change in any element of `function(t, z)`."""

    def __init__(self, function: EventFunction, stepper: Stepper, layout: Layout) -> None:
        self._function, self._stepper, self._layout = function, stepper, layout
        self._signs: Tensor | None = None
        self._crossing: _Crossing | None = None

    def locate(self, step: Step) -> float | None:
        """The time of the event, if `step` holds it."""
        t0, t1 = float(step.t0), float(step.t1)
        before, signs = t0, self._signs
        if signs is None:
            # A solve that restarts from an event begins within rounding of zero, and must not stop there.
            before = self._beyond_rounding(step)
            signs = self._sign(before, step.z0.detach() + (before - t0) * step.start_slope.detach())
        if not signs.all():
            before += 1e-4 * (t1 - before)
            just_after = self._sign(before, _Path(step, self._stepper).state(before))
            signs = torch.where(signs == 0, just_after, signs)
        self._signs = signs

        def crossed(t: float, z: Tensor) -> Tensor:
            return (self._sign(t, z) != signs) & (signs != 0)

        after, which = t1, crossed(t1, step.z1.detach())
        if not which.any():
            return None
        path = _Path(step, self._stepper)
        while abs(after - before) > 2 * math.ulp(max(abs(t0), abs(t1))):
            middle = (before + after) / 2
            now = crossed(middle, path.state(middle))
            before, after, which = (before, middle, now) if now.any() else (middle, after, which)
        # The near side of the crossing, where a ball is still above the ground.
        self._crossing = _Crossing(before, path.state(before), path.velocity(before), int(which.nonzero()[0]))
        return before if before != t0 else math.nextafter(t0, t1)

    def event(self, z: Tensor) -> Event:
        """The event, from the differentiable state at its time."""
        assert self._crossing is not None
        t, found, velocity, element = self._crossing
        z, time = found + (z - z.detach()), self._stepper.clock.tensor(t)
        shift = time_shift(
            lambda delay, z: self._values(time + delay, z + delay * velocity)[element], z, time
        )
        return Event(shift.cpu().double() + t, self._layout.unpack(z + shift * velocity), element)

    def _beyond_rounding(self, step: Step) -> float:
        """The first time in `step` at which both time and state clearly differ from its start."""
        t0, h = float(step.t0), float(step.t1) - float(step.t0)
        size, speed = step.z0.detach().abs().max().item(), step.start_slope.detach().abs().max().item()
        delay = 8 * torch.finfo(step.z0.dtype).eps * max(abs(t0), abs(h), size / speed if speed else 0.0)
        return t0 + math.copysign(min(delay, 1e-3 * abs(h)), h)

    def _sign(self, t: float, z: Tensor) -> Tensor:
        return self._values(self._stepper.clock.tensor(t), z).detach().sign()

    def _values(self, t: Tensor, z: Tensor) -> Tensor:
        return event_values(self._function, self._layout, t, z).flatten()


def event_values(function: EventFunction, layout: Layout, t: Tensor, z: Tensor) -> Tensor:
    values = function(t, layout.unpack(z.clone()))
    if not isinstance(values, Tensor) or not values.is_floating_point():
        raise TypeError(f"The event function must return a floating-point tensor, not {describe(values)}.")
    return values


def time_shift(crossing: Callable[[Tensor, Tensor], Tensor], z: Tensor, time: Tensor) -> Tensor:
    """Zeros with the gradient of an event's `time`. `crossing(delay, z)` is its function, that much later.

    By the implicit function theorem, a change dg of the event function moves the time by -dg / (dg/dt).
    """
    value = crossing(torch.zeros_like(time), z)
    if not (value.requires_grad and torch.is_grad_enabled()):
        return torch.zeros_like(time)
    delay = torch.zeros_like(time, requires_grad=True)
    later = crossing(delay, z.detach()).sum()
    (rate,) = torch.autograd.grad(later, delay, retain_graph=True, materialize_grads=True)
    return _Shift.apply(value, rate)


class _Shift(torch.autograd.Function):
    """Zero, with the gradient of the event's time."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, rate: Tensor) -> Tensor:
        ctx.rate = rate
        return torch.zeros_like(value)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            raise GradientError("An event time has first derivatives only. Drop create_graph=True.")
        flat = ctx.rate == 0
        if (flat & (grad != 0)).any():
            raise GradientError(
                "The event function is flat where it changes sign, so the event's time has no derivative. "
                "Use a function that crosses zero with a slope."
            )
        return -grad / ctx.rate.masked_fill(flat, 1), None
