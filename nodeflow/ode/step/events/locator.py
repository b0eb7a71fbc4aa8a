"""Stopping a solve in which the whole state steps together at its first event."""

import math

import numpy as np
from torch import Tensor

from nodeflow.ode.solution import Event
from nodeflow.ode.step.events.derivatives import Crossing, EventDerivatives
from nodeflow.ode.step.events.function import EventFunction, EventValues
from nodeflow.ode.step.events.path import Path
from nodeflow.ode.step.events.search import CrossingSearch
from nodeflow.ode.step.stepper import Step, Stepper


class EventLocator:
    """Looks for the first sign change in any element of `function(t, z)`."""

    def __init__(self, function: EventFunction, stepper: Stepper, derivatives: EventDerivatives) -> None:
        self._layout, self._derivatives = stepper.tolerance.layout, derivatives
        self.fractions = derivatives.fractions
        self._values = values = EventValues(function, self._layout)
        self._search = CrossingSearch(
            lambda t, z: values(t, z).flatten(),
            lambda step: Path(step, stepper, float(step.t0), float(step.t1) - float(step.t0)),
            stepper,
            derivatives.order,
        )
        self._crossing: Crossing | None = None
        self._elements: tuple[int, ...] = ()

    def locate(self, step: Step) -> float | None:
        """The time of the event, if `step` holds it."""
        if (found := self._search.locate(step)) is None:
            return None
        t, t0 = float(found.crossing.t), float(step.t0)
        self._crossing = found.crossing._replace(t=t, t0=t0)
        self._elements = tuple(np.flatnonzero(found.elements).tolist())
        return t if t != t0 else math.nextafter(t0, float(step.t1))

    def event(self, outputs: Tensor) -> Event:
        """The event, from the differentiable outputs that it has added."""
        assert self._crossing is not None
        first = self._elements[0]
        t, z = self._derivatives.attach(
            lambda t, z: self._values(t, z).flatten()[first], self._crossing, outputs
        )
        return Event(t, self._layout.unpack(z), first, self._elements)
