"""Stopping where a function of time and state crosses zero."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.gradients.graph import refuse_second_order
from nodeflow.ode.runge_kutta import Sum
from nodeflow.ode.solution import Event
from nodeflow.ode.state import Layout, describe
from nodeflow.ode.stepper import Step, Stepper

EventFunction = Callable[[Tensor, Any], Tensor]


class EventWatch:
    """Looks for the first sign change in any element of `function(t, z)`."""

    def __init__(self, function: EventFunction, stepper: Stepper, layout: Layout) -> None:
        self._function, self._stepper, self._layout = function, stepper, layout
        self._signs: Tensor | None = None
        self._extended: Step | None = None

    @torch.no_grad()
    def locate(self, step: Step) -> float | None:
        """The time of the event, if `step` holds it."""
        t0, t1 = float(step.t0), float(step.t1)
        signs = self._values(t0, step.z0).sign() if self._signs is None else self._signs
        before = t0
        if not signs.all():
            # An element that starts at zero, like a ball that has just bounced, takes its next sign.
            before = t0 + 1e-4 * (t1 - t0)
            signs = torch.where(signs == 0, self._values(before, self._state(step, before)).sign(), signs)
        self._signs = signs

        def crossed(t: float, z: Tensor) -> Tensor:
            return (self._values(t, z) * signs <= 0) & (signs != 0)

        after, which = t1, crossed(t1, step.z1)
        if not which.any():
            return None
        while abs(after - before) > 2 * math.ulp(max(abs(t0), abs(t1))):
            middle = (before + after) / 2
            now = crossed(middle, self._state(step, middle))
            before, after, which = (before, middle, now) if now.any() else (middle, after, which)

        # The near side of the crossing: a solve that restarts from here must not find the same event again.
        self._time, self._index = before, int(which.nonzero()[0])
        self._found_state, self._velocity = self._state(step, before), self._state_derivative(step, before)
        return before if before != t0 else math.nextafter(t0, t1)

    def event(self, z: Tensor) -> Event:
        """The event, from the differentiable state at its time.

        By the implicit function theorem, a change dg of the event function moves the time by -dg / (dg/dt).
        """
        z = self._found_state + (z - z.detach())
        time = self._stepper.clock.tensor(self._time)
        value = self._values(time, z)[self._index]
        if value.requires_grad:
            delay = time.new_zeros((), requires_grad=True)
            later = self._values(time + delay, z.detach() + delay * self._velocity)[self._index]
            (rate,) = torch.autograd.grad(later, delay, retain_graph=True)
            shift = (value.detach() - value) / rate
            refuse_second_order(shift, "An event time has first derivatives only. Drop create_graph=True.")
            time, z = time + shift, z + shift * self._velocity
        return Event(time, self._layout.unpack(z), self._index)

    def _values(self, t: float | Tensor, z: Tensor) -> Tensor:
        time = t if isinstance(t, Tensor) else self._stepper.clock.tensor(t)
        values = self._function(time, self._layout.unpack(z.clone()))
        if not isinstance(values, Tensor) or not values.is_floating_point():
            raise TypeError(
                f"The event function must return a floating-point tensor, not {describe(values)}."
            )
        return values.flatten()

    def _state(self, step: Step, t: float) -> Tensor:
        assert self._stepper.interpolant is not None
        h = float(step.t1) - float(step.t0)
        return self._combine(step, self._stepper.interpolant.at((t - float(step.t0)) / h), step.z0, h)

    def _state_derivative(self, step: Step, t: float) -> Tensor:
        assert self._stepper.interpolant is not None
        theta = (t - float(step.t0)) / (float(step.t1) - float(step.t0))
        return self._combine(step, self._stepper.interpolant.slope_at(theta), torch.zeros_like(step.z0), 1.0)

    def _combine(self, step: Step, weights: list[float], start: Tensor, h: float) -> Tensor:
        # A copy, so that stages which are added here, without a graph, do not end up in the outputs.
        if self._extended is None or self._extended.t0 != step.t0:
            self._extended = step.detached()
            self._stepper.prepare_interpolation(self._extended)
        assert self._extended.slopes is not None
        return Sum.of(weights).added_to(start, h, self._extended.slopes.unbind())
