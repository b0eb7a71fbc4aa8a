"""Stopping each sample at its own event, by the rules of `EventWatch`."""

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.field.structure import describe
from nodeflow.ode.per_sample.clock import Moments, Rows
from nodeflow.ode.per_sample.stepper import SampleStepper
from nodeflow.ode.step.events.derivatives import Crossing, EventDerivatives
from nodeflow.ode.step.events.function import EventFunction, EventValues
from nodeflow.ode.step.events.path import Path
from nodeflow.ode.step.stepper import Step
from nodeflow.ode.torch_internals import as_array


class SampleEventWatch:
    """Looks for the first sign change in each row of `function(t, z)`."""

    def __init__(
        self, function: EventFunction, stepper: SampleStepper, derivatives: EventDerivatives, start: Tensor
    ) -> None:
        self._function = EventValues(function, stepper.layout)
        self._stepper, self._clock, self._derivatives = stepper, stepper.clock, derivatives
        self._signs = np.zeros((len(start), 1))
        self._elements = np.zeros((len(start), 1), dtype=bool)
        t, terms = self._clock.start, start.new_zeros(derivatives.order, *start.shape)
        self._crossing = Crossing(t, t, np.ones_like(t), start.detach(), terms)

    @property
    def first_elements(self) -> Tensor:
        """The first element of its row that stopped each sample, or -1."""
        return torch.from_numpy(np.where(self._clock.stopped, self._elements.argmax(axis=1), -1))

    @property
    def elements(self) -> tuple[tuple[int, ...], ...]:
        return tuple(tuple(np.flatnonzero(row).tolist()) for row in self._elements)

    def locate(self, step: Step) -> Moments | None:
        """If `step` holds any event, where each sample's part of it ends."""
        t0, t1 = np.asarray(step.t0), np.asarray(step.t1)
        before, moved = t0, t0 != t1
        if (first := moved & (t0 == self._clock.start)).any():
            later, ahead = self._beyond_rounding(t0, t1 - t0, step.z0.detach(), step.start_slope.detach())
            before = np.where(first, later, t0)
            self._signs = np.where(first[:, None], self._sign(later, ahead), self._signs)
        at_first, settled = self._signs, before
        if (at_zero := moved[:, None] & (self._signs == 0)).any():
            settled = before + 1e-4 * (t1 - before)
            self._signs = np.where(at_zero, self._sign(settled, self._path(step).state(settled)), self._signs)

        def crossed(t: Moments, z: Tensor) -> Rows:
            known = np.where(((t - settled) * (t1 - t0) > 0)[:, None], self._signs, at_first)
            return (self._sign(t, z) != known) & (known != 0)

        after, which = t1, crossed(t1, step.z1.detach()) & moved[:, None]
        if not (stops := which.any(axis=1)).any():
            return None
        path, resolution = self._path(step), 2 * np.spacing(np.maximum(np.abs(t0), np.abs(t1)))
        while (searching := stops & (np.abs(after - before) > resolution)).any():
            middle = (before + after) / 2
            now = crossed(middle, path.state(middle))
            earlier = searching & now.any(axis=1)
            before, after = np.where(searching & ~earlier, middle, before), np.where(earlier, middle, after)
            which = np.where(earlier[:, None], now, which)

        z, terms = path.state(before), path.taylor_terms(before, self._derivatives.order)
        which |= crossed(*self._beyond_rounding(before, t1 - t0, z, terms[0]))
        self._note(stops, Crossing(before, t0, path.h, z, terms), which)
        self._clock.stop(stops, np.where(before == t0, np.nextafter(t0, t1), before))
        return np.where(stops, self._clock.finish, t1)

    def event(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The time and the state of each event, from the differentiable outputs that it has added."""
        stopped = self._stepper.flags(self._clock.stopped)
        elements = self.first_elements.clamp(min=0).to(outputs.device).unsqueeze(1)

        def crossing(t: Tensor, z: Tensor) -> Tensor:
            # For a sample without an event, the time itself is a function that nothing moves.
            return self._values(t, z).gather(1, elements).squeeze(1).where(stopped.flatten(), t)

        return self._derivatives.attach(crossing, self._crossing, outputs.where(stopped, 0))

    def _note(self, rows: Rows, crossing: Crossing, elements: Rows) -> None:
        flags, known = self._stepper.flags(rows), self._crossing
        t, t0, h = np.where(rows, crossing[:3], known[:3])
        terms = crossing.taylor_terms.where(flags, known.taylor_terms)
        self._crossing = Crossing(t, t0, h, crossing.z.where(flags, known.z), terms)
        self._elements = np.where(rows[:, None], elements, self._elements)

    def _path(self, step: Step) -> Path:
        moving = step.t0 != step.t1
        h = np.where(moving, step.t1 - step.t0, 1.0)
        return Path(step, self._stepper, step.t0, h, self._column, self._stepper.flags(moving))

    def _beyond_rounding(self, t: Moments, h: Moments, z: Tensor, slope: Tensor) -> tuple[Moments, Tensor]:
        largest = [self._stepper.layout.flat(x).abs().amax(1) for x in (z, slope)]
        size, speed = as_array(torch.stack(largest).cpu().double())
        crossing_time = np.divide(size, speed, out=np.zeros_like(size), where=speed > 0)
        delay = 8 * torch.finfo(z.dtype).eps * np.max([np.abs(t), np.abs(h), crossing_time], axis=0)
        later = t + np.copysign(np.minimum(delay, 1e-3 * np.abs(h)), h)
        return later, z + self._column(later - t) * slope

    def _sign(self, t: Moments, z: Tensor) -> Moments:
        return as_array(self._values(self._clock.tensor(t), z).detach().sign().cpu().double())

    def _values(self, t: Tensor, z: Tensor) -> Tensor:
        values = self._function(t, z)
        if values.shape[:1] != t.shape:
            raise ValueError(
                f"With per_sample=True, the event function must return a value or a row for each of the "
                f"{len(t)} samples, not {describe(values)}."
            )
        return values.reshape(len(t), -1)

    def _column(self, numbers: Moments) -> Tensor:
        return self._stepper.layout.spread(self._clock.tensor(numbers))
