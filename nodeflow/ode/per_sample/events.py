"""Stopping each sample at its own event."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.control.failures import in_sample
from nodeflow.ode.field.function import Evaluate
from nodeflow.ode.field.state import describe
from nodeflow.ode.per_sample.clock import Rows, SampleTimes
from nodeflow.ode.per_sample.padding import IdleRows
from nodeflow.ode.per_sample.stepper import SampleStepper
from nodeflow.ode.step.events.derivatives import Crossing, EventDerivatives
from nodeflow.ode.step.events.function import EventFunction, EventValues
from nodeflow.ode.step.events.path import Path
from nodeflow.ode.step.events.search import CrossingSearch
from nodeflow.ode.step.stepper import Step


class SampleEventLocator:
    """Looks for the first sign change in each row of `function(t, z)`."""

    def __init__(
        self, function: EventFunction, stepper: SampleStepper, derivatives: EventDerivatives, start: Tensor
    ) -> None:
        self._function, self.fractions = function, derivatives.fractions
        self._values = partial(_in_rows, EventValues(function, stepper.layout))
        self._stepper, self._clock, self._derivatives = stepper, stepper.clock, derivatives
        self._search = CrossingSearch(
            self._values, partial(_path, stepper), stepper, derivatives.order, in_sample
        )
        self._elements = np.zeros((len(start), 1), dtype=bool)
        t, terms = self._clock.start, start.new_zeros(derivatives.order, *start.shape)
        self._crossing = Crossing(t, t, np.ones_like(t), start.detach(), terms)

    @property
    def first_elements(self) -> Tensor:
        """For each sample, the first element of the event function that stopped it, or -1."""
        return torch.from_numpy(np.where(self._clock.stopped, self._elements.argmax(axis=1), -1))

    @property
    def elements(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(np.flatnonzero(row).tolist()) for row in self._elements)

    def locate(self, step: Step) -> SampleTimes | None:
        """If any sample meets its event in `step`, the time that each sample reaches in it."""
        if (found := self._search.locate(step)) is None:
            return None
        self._note(*found)
        t, t0, t1 = map(np.asarray, (found.crossing.t, step.t0, step.t1))
        self._clock.stop(found.rows, np.where(t == t0, np.nextafter(t0, t1), t))
        return np.where(found.rows, self._clock.finish, t1)

    def event(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The time and the state of each event, from the differentiable outputs that it has added."""
        stopped = self._stepper.flags(self._clock.stopped)
        elements = self.first_elements.clamp(min=0).to(outputs.device).unsqueeze(1)
        values: Evaluate = self._values
        if not self._clock.stopped.all():
            t, z = self._clock.tensor(self._crossing.t), self._crossing.z
            others = IdleRows(~self._clock.stopped, t, z, [self._function], self._stepper.rounding)
            values = others.made_harmless(values, others.evaluate(values))

        def crossing(t: Tensor, z: Tensor) -> Tensor:
            # A sample without an event gets the function t, whose root no parameter can move.
            return values(t, z).gather(1, elements).squeeze(1).where(stopped.flatten(), t)

        return self._derivatives.attach(crossing, self._crossing, outputs.where(stopped, 0))

    def _note(self, rows: Rows, crossing: Crossing, elements: Rows) -> None:
        flags, known = self._stepper.flags(rows), self._crossing
        t, t0, h = np.where(rows, crossing[:3], known[:3])
        terms = crossing.taylor_terms.where(flags, known.taylor_terms)
        self._crossing = Crossing(t, t0, h, crossing.z.where(flags, known.z), terms)
        self._elements = np.where(rows[:, None], elements, self._elements)


def _path(stepper: SampleStepper, step: Step) -> Path:
    def column(numbers: SampleTimes) -> Tensor:
        return stepper.layout.spread(stepper.clock.tensor(numbers))

    moving = step.t0 != step.t1
    h = np.where(moving, step.t1 - step.t0, 1.0)
    return Path(step, stepper, step.t0, h, column, stepper.flags(moving))


def _in_rows(function: EventValues, t: Tensor, z: Tensor) -> Tensor:
    values = function(t, z)
    if values.shape[:1] != t.shape:
        raise ValueError(
            f"With per_sample=True, the event function must return a value or a row for each of the "
            f"{len(t)} samples, not {describe(values)}."
        )
    return values.reshape(len(t), -1)
