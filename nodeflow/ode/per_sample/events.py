"""Stopping each sample at its own event, by the rules of `EventWatch`."""

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.field.structure import describe
from nodeflow.ode.per_sample.clock import Moments, Rows
from nodeflow.ode.per_sample.stepper import SampleStepper
from nodeflow.ode.step.events import EventFunction, event_values, time_shift
from nodeflow.ode.step.runge_kutta import Sum
from nodeflow.ode.step.stepper import Step


class _Paths:
    """Each sample's solution within its step, as a polynomial without a graph."""

    def __init__(self, step: Step, stepper: SampleStepper) -> None:
        step = step.detached()
        stepper.prepare_interpolation(step)
        assert step.interpolant is not None and step.slopes is not None
        self._stepper, self._z0, self._t0 = stepper, step.z0, step.t0
        self._h = np.where(step.t0 == step.t1, 1.0, step.t1 - step.t0)
        slopes, zero = (
            step.slopes.detach().where(stepper.flags(step.t0 != step.t1), 0),
            torch.zeros_like(step.z0),
        )
        self._terms = [Sum.of(row).added_to(zero, 1.0, slopes.unbind()) for row in step.interpolant.weights]

    def state(self, t: Moments) -> Tensor:
        return self._z0 + _column(self._stepper, t - self._t0) * self._polynomial(self._terms, t)

    def velocity(self, t: Moments) -> Tensor:
        return self._polynomial([power * term for power, term in enumerate(self._terms, start=1)], t)

    def _polynomial(self, terms: list[Tensor], t: Moments) -> Tensor:
        theta, total = _column(self._stepper, (t - self._t0) / self._h), terms[-1]
        for term in reversed(terms[:-1]):
            total = torch.addcmul(term, theta, total)
        return total


class SampleEventWatch:
    """Looks for the first sign change in each row of `function(t, z)`.

    Attributes:
        elements: Which element of its row stopped each sample, or -1.
    """

    def __init__(self, function: EventFunction, stepper: SampleStepper, start: Tensor) -> None:
        self._function, self._stepper, self._clock = function, stepper, stepper.clock
        self._signs = np.zeros((len(start), 1))
        self._t, self._z, self._velocity = self._clock.start, start.detach(), torch.zeros_like(start)
        self.elements = np.full(len(start), -1)

    def locate(self, step: Step) -> Moments | None:
        """If `step` holds any event, where each sample's part of it ends."""
        t0, t1 = np.asarray(step.t0), np.asarray(step.t1)
        before, moved = t0, t0 != t1
        if (first := moved & (t0 == self._clock.start)).any():
            before = np.where(first, self._beyond_rounding(step), t0)
            ahead = step.z0.detach() + _column(self._stepper, before - t0) * step.start_slope.detach()
            self._signs = np.where(first[:, None], self._sign(before, ahead), self._signs)
        if (at_zero := moved[:, None] & (self._signs == 0)).any():
            before = np.where(at_zero.any(axis=1), before + 1e-4 * (t1 - before), before)
            just_after = self._sign(before, _Paths(step, self._stepper).state(before))
            self._signs = np.where(at_zero, just_after, self._signs)

        after, which = t1, self._crossed(t1, step.z1.detach()) & moved[:, None]
        if not (stops := which.any(axis=1)).any():
            return None
        paths, resolution = _Paths(step, self._stepper), 2 * np.spacing(np.maximum(np.abs(t0), np.abs(t1)))
        while (searching := stops & (np.abs(after - before) > resolution)).any():
            middle = (before + after) / 2
            now = self._crossed(middle, paths.state(middle))
            earlier = searching & now.any(axis=1)
            before, after = np.where(searching & ~earlier, middle, before), np.where(earlier, middle, after)
            which = np.where(earlier[:, None], now, which)

        flags = self._stepper.flags(stops)
        self._t = np.where(stops, before, self._t)
        self.elements = np.where(stops, which.argmax(axis=1), self.elements)
        self._z = torch.where(flags, paths.state(before), self._z)
        self._velocity = torch.where(flags, paths.velocity(before), self._velocity)
        self._clock.stop(stops, np.where(before == t0, np.nextafter(t0, t1), before))
        return np.where(stops, self._clock.finish, t1)

    def event(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The time and the state of each event, from the differentiable state at that time."""
        stopped = self._stepper.flags(self._clock.stopped)
        z, time = self._z + (z - z.detach()).where(stopped, 0), self._clock.tensor(self._t)
        elements = torch.from_numpy(self.elements.clip(min=0)).to(z.device).unsqueeze(1)

        def crossing(delay: Tensor, z: Tensor) -> Tensor:
            values = self._values(time + delay, z + self._stepper.layout.spread(delay) * self._velocity)
            return values.gather(1, elements).squeeze(1).where(stopped.flatten(), 0)

        shift = time_shift(crossing, z, time)
        moved = z + self._stepper.layout.spread(shift) * self._velocity
        return shift.cpu().double() + torch.from_numpy(self._t), moved

    def _beyond_rounding(self, step: Step) -> Moments:
        h = step.t1 - step.t0
        largest = [self._stepper.layout.flat(x.detach()).abs().amax(1) for x in (step.z0, step.start_slope)]
        size, speed = torch.stack(largest).cpu().double().numpy()
        crossing_time = np.divide(size, speed, out=np.zeros_like(size), where=speed > 0)
        delay = (
            8 * torch.finfo(step.z0.dtype).eps * np.max([np.abs(step.t0), np.abs(h), crossing_time], axis=0)
        )
        return step.t0 + np.copysign(np.minimum(delay, 1e-3 * np.abs(h)), h)

    def _crossed(self, t: Moments, z: Tensor) -> Rows:
        return (self._sign(t, z) != self._signs) & (self._signs != 0)

    def _sign(self, t: Moments, z: Tensor) -> Moments:
        return self._values(self._clock.tensor(t), z).detach().sign().cpu().double().numpy()

    def _values(self, t: Tensor, z: Tensor) -> Tensor:
        values = event_values(self._function, self._stepper.layout, t, z)
        if values.shape[:1] != t.shape:
            raise ValueError(
                f"With per_sample=True, the event function must return a value or a row for each of the "
                f"{len(t)} samples, not {describe(values)}."
            )
        return values.reshape(len(t), -1)


def _column(stepper: SampleStepper, numbers: Moments) -> Tensor:
    return stepper.layout.spread(stepper.clock.tensor(numbers))
