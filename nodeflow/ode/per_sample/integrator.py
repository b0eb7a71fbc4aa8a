"""A solve in which each sample takes its own steps."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.control.base import HostSync, SolveContext
from nodeflow.ode.field.function import Evaluate
from nodeflow.ode.gradients.backprop import Backprop
from nodeflow.ode.integrator import Integrator, Results
from nodeflow.ode.per_sample.clock import SampleClock, SampleTimes
from nodeflow.ode.per_sample.coupling import refuse_coupled_rows, refusing_batch_norm
from nodeflow.ode.per_sample.outputs import SampleOutputs
from nodeflow.ode.per_sample.padding import IdleRows
from nodeflow.ode.per_sample.stepper import SampleStepper
from nodeflow.ode.solution import Event
from nodeflow.ode.step.events.locator import EventLocator
from nodeflow.ode.time.output_times import read_sample_times
from nodeflow.ode.time.traced import perturbation_of


class SampleIntegrator(Integrator):
    """Replaces the parts of a solve that know about time. Its `times` have the shape `[times, batch]`."""

    stepper: SampleStepper
    _outputs_class = SampleOutputs

    @property
    def _first_state(self) -> Tensor:
        return self.stepper.start

    def _read_times(self) -> tuple[SampleTimes, Tensor | None, Tensor | None]:
        times, t = read_sample_times(
            self.problem.t, len(self.start), open_ended=self.problem.event is not None
        )
        return times, t, None if t is None else perturbation_of(t).expand(times.shape)

    def _make_stepper(self, **settings: Any) -> SampleStepper:
        stepping, start = self.plan.stepping, self.start
        clock = SampleClock(
            self.times, self.perturbations, start, stepping.jumps, stepping.control.stops, stepping.adaptive
        )
        return SampleStepper(start, clock=clock, **settings)

    def _before_stepping(self) -> None:
        if not self.stepper.clock.is_over(self.stepper.clock.start):
            self.stepper.field = self._checked_field()

    def _make_context(self) -> SolveContext:
        return SolveContext.of(self.stepper, self.times, HostSync(), None)

    def _collect(
        self, grid: list[SampleTimes], rejected: Any, gradient_method: Backprop, locator: Any
    ) -> Results:
        clock, start, outputs = self.stepper.clock, self.stepper.start, gradient_method.outputs
        assert isinstance(outputs, SampleOutputs)
        pieces, last = gradient_method.finish() if len(grid) > 1 else ([], start)
        step_times, accepted = _own_steps(np.stack(grid), clock)
        self.stats.count_samples(accepted, np.broadcast_to(rejected, len(start)).tolist())
        z, event = last.unsqueeze(0), None
        if self.problem.end_only:
            z = self._with_own_padding(z)
        else:
            between, of_event = outputs.arrange(pieces, start).tensor_split([-outputs.count_for_event])
            z = self._with_own_padding(torch.cat([start.unsqueeze(0), between, z])[: len(self.times)])
            if clock.stopped.any():
                z, event = self._hold_at_events(locator, z, of_event)
        if self.perturbations is not None and not all(accepted):
            z = z + self._drift_of_resting()[-len(z) :]
        return Results(z[0] if self.problem.end_only else z, torch.tensor(step_times, device="cpu"), event)

    def _checked_field(self) -> Evaluate:
        """Check that the field's rows are independent, and keep padding rows out of the gradient."""
        clock, z, field = self.stepper.clock, self.stepper.start, self.stepper.field
        t, length = map(clock.tensor, (clock.leaving(clock.start), clock.end - clock.start))
        padding = self._padding(t, z) if (clock.start == clock.end).any() else None
        with refusing_batch_norm(self.stepper.module_state.modules):
            slope = self.stepper.probe(t, z) if padding is None else padding.evaluate(field)
        refuse_coupled_rows(self.stepper.probe, self.layout, t, length, z, slope, self.stepper.rounding)
        return field if padding is None else padding.made_harmless(field, slope)

    def _padding(self, t: Tensor, z: Tensor) -> IdleRows:
        stepper, owners = self.stepper, (self.problem.f, *self.problem.args)
        return IdleRows(
            stepper.clock.start == stepper.clock.end, t, z, owners, stepper.rounding, stepper.probe_with
        )

    def _with_own_padding(self, z: Tensor) -> Tensor:
        """The outputs, in which a row that took no step has its own start again."""
        if self.stepper.start is self.start:
            return z
        return self.layout.where(self.stepper.clock.start != self.stepper.clock.end, z, self.start)

    def _hold_at_events(
        self, locator: EventLocator, z: Tensor, of_event: Tensor
    ) -> tuple[Tensor, Event[Any]]:
        """The outputs, in which a sample stays at its event. One that has met none reports its end."""
        clock, crossing = self.stepper.clock, locator.crossing
        if not clock.stopped.all():
            point = clock.tensor(crossing.t), crossing.z
            others = IdleRows(~clock.stopped, *point, [self.problem.event], self.stepper.rounding)
            locator.values = others.made_harmless(locator.values, others.evaluate(locator.values))
        time, state = locator.event(of_event)
        later = clock.stopped & (clock.direction * self.times > clock.direction * clock.finish)
        later[-1] = clock.stopped
        z = self.layout.where(later, state, z)
        time = torch.where(torch.from_numpy(clock.stopped), time, clock.exact(clock.end))
        first = torch.from_numpy(np.where(clock.stopped, locator.elements.argmax(axis=1), -1))
        indices = tuple(tuple(np.flatnonzero(row).tolist()) for row in locator.elements)
        return z, Event(time, self.layout.unpack(z[-1].clone()), first, indices)

    def _drift_of_resting(self) -> Tensor:
        """Zeros that carry the times' gradient for a sample whose times are all the same."""
        assert self.perturbations is not None
        clock = self.stepper.clock
        padding = self._padding(clock.tensor(clock.start), self.start)
        if not padding.are_harmless(slope := padding.evaluate(self._field.direct_call())):
            slope = slope.detach().where(slope.isfinite(), 0)
        shifts = self.layout.spread(clock.tensor(self.perturbations - self.perturbations[0]))
        return shifts * slope.where(self.stepper.flags(clock.start == clock.end), 0)


def _own_steps(times: SampleTimes, clock: SampleClock) -> tuple[SampleTimes, list[int]]:
    """From the times after each pass of the loop: each sample's own grid, padded, and its step count."""
    times = clock.direction * np.minimum(clock.direction * times, clock.direction * clock.finish)
    steps_so_far = (np.diff(times, axis=0, prepend=times[:1]) != 0).cumsum(axis=0)
    grids = np.tile(times[-1], (steps_so_far.max(initial=0) + 1, 1))
    np.put_along_axis(grids, steps_so_far, times, axis=0)
    return grids, steps_so_far[-1].tolist()
