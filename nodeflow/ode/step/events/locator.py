"""Stopping the whole state, or each sample, at its first event."""

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.field.function import Evaluate
from nodeflow.ode.step.events.derivatives import Crossing, EventDerivatives
from nodeflow.ode.step.events.function import EventFunction, EventValues
from nodeflow.ode.step.events.search import CrossingSearch, Found
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.time.clock import Time


class EventLocator:
    """Looks for the first sign change in any element of `function(t, z)`.

    Args:
        start: The solve's first state.
        beyond_first: Whether the event needs derivatives beyond the first.

    Attributes:
        values: The event function. It may be wrapped before `event` takes its derivatives.
        crossing: Where each row has met its event, or else its start.
        elements: Which elements of the function crossed zero there, as `[*batch, elements]`.
    """

    def __init__(self, function: EventFunction, stepper: Stepper, start: Tensor, beyond_first: bool) -> None:
        self._clock, self._layout = stepper.clock, stepper.tolerance.layout
        self._derivatives = derivatives = EventDerivatives.of(stepper, beyond_first)
        self.fractions = derivatives.fractions
        self.values: Evaluate = EventValues(function, self._layout)
        self._search = CrossingSearch(self.values, stepper, derivatives.order)
        t, terms = self._clock.start, start.new_zeros(derivatives.order, *start.shape)
        self.crossing = Crossing(t, t, np.ones_like(t), start.detach(), terms)
        self.elements = np.zeros((*self._layout.batch, 1), dtype=bool)

    def locate(self, step: Step) -> Time | None:
        """If any row meets its event in `step`, the time that each row reaches in it."""
        if (found := self._search.locate(step)) is None:
            return None
        self._note(found)
        t, t0, t1 = map(np.asarray, (found.crossing.t, step.t0, step.t1))
        reached = np.where(found.rows, np.where(t == t0, np.nextafter(t0, t1), t), t1)
        self._clock.stop(found.rows, reached)
        return reached if self._layout.batch else float(reached)

    def event(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The time and the state of each row's event, from the differentiable outputs that it has added."""
        first = torch.tensor(self.elements.argmax(-1, keepdims=True), device="cpu")
        stopped = self._clock.stopped

        def crossing(t: Tensor, z: Tensor) -> Tensor:
            values = self.values(t, z)
            value = values.gather(-1, first.to(values.device)).squeeze(-1)
            # A sample without an event gets the function t, whose root no parameter can move.
            return value if np.all(stopped) else value.where(torch.tensor(stopped, device=t.device), t)

        outputs = self._layout.where(stopped, outputs, torch.zeros_like(outputs))
        return self._derivatives.attach(crossing, self.crossing, outputs)

    def _note(self, found: Found) -> None:
        rows, new, known = found.rows, found.crossing, self.crossing
        t, t0, h = np.where(rows, new[:3], known[:3])
        terms = self._layout.where(rows, new.taylor_terms, known.taylor_terms)
        self.crossing = Crossing(t, t0, h, self._layout.where(rows, new.z, known.z), terms)
        self.elements = np.where(rows[..., None], found.elements, self.elements)
