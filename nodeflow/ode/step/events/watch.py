"""Finding the first crossing of a solve in which the whole state steps together."""

import math

import torch
from torch import Tensor

from nodeflow.ode.solution import Event
from nodeflow.ode.step.events.derivatives import Crossing, EventDerivatives
from nodeflow.ode.step.events.function import EventFunction, EventValues
from nodeflow.ode.step.events.path import Path
from nodeflow.ode.step.stepper import Step, Stepper


class EventWatch:
    """Looks for the first sign change in any element of `function(t, z)`."""

    def __init__(self, function: EventFunction, stepper: Stepper, derivatives: EventDerivatives) -> None:
        self._stepper, self._layout, self._derivatives = stepper, stepper.tolerance.layout, derivatives
        self._values = EventValues(function, self._layout)
        self._signs: Tensor | None = None
        self._crossing: Crossing | None = None
        self._elements: tuple[int, ...] = ()

    def locate(self, step: Step) -> float | None:
        """The time of the event, if `step` holds it."""
        t0, t1 = float(step.t0), float(step.t1)
        before, h, signs = t0, t1 - t0, self._signs
        if signs is None:
            # A solve that restarts from an event begins within rounding of zero, and must not stop there.
            before, ahead = _beyond_rounding(t0, h, step.z0.detach(), step.start_slope.detach())
            signs = self._sign(before, ahead)
        at_first, settled = signs, before
        if not signs.all():  # an element at zero has the sign that it takes a little later
            settled += 1e-4 * (t1 - before)
            just_after = self._sign(settled, Path(step, self._stepper, t0, h).state(settled))
            signs = torch.where(signs == 0, just_after, signs)
        self._signs = signs

        def crossed(t: float, z: Tensor) -> Tensor:
            known = signs if (t - settled) * h > 0 else at_first
            return (self._sign(t, z) != known) & (known != 0)

        after, which = t1, crossed(t1, step.z1.detach())
        if not which.any():
            return None
        path = Path(step, self._stepper, t0, h)
        while abs(after - before) > 2 * math.ulp(max(abs(t0), abs(t1))):
            middle = (before + after) / 2
            now = crossed(middle, path.state(middle))
            before, after, which = (before, middle, now) if now.any() else (middle, after, which)
        # The near side of the crossing, where a ball is still above the ground.
        z, terms = path.state(before), path.taylor_terms(before, self._derivatives.order)
        self._crossing = Crossing(before, t0, h, z, terms)
        # Whatever a restart will pass over belongs to this moment.
        which = which | crossed(*_beyond_rounding(before, h, z, terms[0]))
        self._elements = tuple(map(int, which.nonzero()))
        return before if before != t0 else math.nextafter(t0, t1)

    def event(self, outputs: Tensor) -> Event:
        """The event, from the differentiable outputs that it has added."""
        assert self._crossing is not None
        first = self._elements[0]
        t, z = self._derivatives.attach(
            lambda t, z: self._values(t, z).flatten()[first], self._crossing, outputs
        )
        return Event(t, self._layout.unpack(z), first, self._elements)

    def _sign(self, t: float, z: Tensor) -> Tensor:
        return self._values(self._stepper.clock.tensor(t), z).detach().flatten().sign()


def _beyond_rounding(t: float, h: float, z: Tensor, slope: Tensor) -> tuple[float, Tensor]:
    """The first point of a step of size `h` at which both time and state clearly differ from `t` and `z`."""
    size, speed = z.abs().max().item(), slope.abs().max().item()
    delay = 8 * torch.finfo(z.dtype).eps * max(abs(t), abs(h), size / speed if speed else 0.0)
    later = t + math.copysign(min(delay, 1e-3 * abs(h)), h)
    return later, z + (later - t) * slope
