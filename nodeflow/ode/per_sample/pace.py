"""A solve in which each sample takes its own steps."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.control.base import HostSync, SolveContext
from nodeflow.ode.control.discontinuities import DiscontinuityCheck
from nodeflow.ode.control.fixed import FixedSteps
from nodeflow.ode.field.function import Evaluate
from nodeflow.ode.field.state import Layout
from nodeflow.ode.gradients.backprop import Backprop
from nodeflow.ode.loop import integrate
from nodeflow.ode.pace import Outcome
from nodeflow.ode.per_sample.clock import SampleClock, SampleTimes
from nodeflow.ode.per_sample.controllers import SampleAdaptiveController, SampleGridController
from nodeflow.ode.per_sample.coupling import refuse_coupled_rows, refusing_batch_norm
from nodeflow.ode.per_sample.events import SampleEventLocator
from nodeflow.ode.per_sample.outputs import SampleOutputs
from nodeflow.ode.per_sample.padding import IdleRows
from nodeflow.ode.per_sample.stepper import SampleStepper
from nodeflow.ode.per_sample.tolerance import SampleTolerance
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.solution import Event, Stats
from nodeflow.ode.step.events.derivatives import EventDerivatives
from nodeflow.ode.step.stepper import Stepper
from nodeflow.ode.time.output_times import read_sample_times
from nodeflow.ode.time.traced import perturbation_of


class SamplePace:
    """The counterpart of `SharedPace`."""

    def __init__(self, problem: Problem, plan: Plan, layout: Layout, start: Tensor) -> None:
        self._problem, self._stepping, self._layout, self._start = problem, plan.stepping, layout, start
        self.times, self.t = read_sample_times(problem.t, len(start), open_ended=problem.event is not None)
        self._perturbations = None
        if self.t is not None:  # an open end has no gradient
            self._perturbations = perturbation_of(self.t).expand(self.times.shape)
        assert isinstance(plan.stepping.control, AdaptiveSteps | FixedSteps)
        self._control = plan.stepping.control

    def make_stepper(self, **parts: Any) -> SampleStepper:
        stepping, start = self._stepping, self._start
        clock = SampleClock(
            self.times, self._perturbations, start, stepping.jumps, self._control.stops, stepping.adaptive
        )
        tolerance = SampleTolerance(stepping.rtol, stepping.atol, stepping.norm, self._layout, start.device)
        return SampleStepper(start, clock=clock, tolerance=tolerance, **parts)

    def solve(self, stepper: Stepper, make_gradient_method: Callable[..., Backprop], stats: Stats) -> Outcome:
        assert isinstance(stepper, SampleStepper)
        problem, clock, start, own_field = self._problem, stepper.clock, stepper.start, stepper.field
        if not clock.is_over(clock.start):
            stepper.field = self._checked_field(stepper)
        controller = (
            SampleAdaptiveController(self._control, stepper)
            if isinstance(self._control, AdaptiveSteps)
            else SampleGridController(self._control, stepper)
        )
        derivatives = EventDerivatives.of(stepper, problem.event is not None)
        perturbations = None if self._perturbations is None else self._perturbations[1:-1]
        outputs = SampleOutputs(stepper, self.times[1:-1], perturbations, derivatives.fractions)
        gradient_method = make_gradient_method(
            outputs, SolveContext(stepper, self._layout, [], HostSync(), block=problem.block)
        )
        locator = (
            None if problem.event is None else SampleEventLocator(problem.event, stepper, derivatives, start)
        )
        rounds, _ = integrate(
            stepper, DiscontinuityCheck(controller, stepper, HostSync()), gradient_method, start, locator
        )

        pieces, last = gradient_method.finish() if len(rounds) > 1 else ([], start)
        step_times, accepted = _own_steps(np.stack(rounds), clock)
        stats.saved_bytes = gradient_method.saved_bytes
        stats.count_samples(accepted, controller.rejected.tolist())
        z, event = last.unsqueeze(0), None
        if problem.end_only:
            z = self._with_own_padding(stepper, z)
        else:
            between, of_event = outputs.arrange(pieces, start).tensor_split([-derivatives.outputs])
            z = self._with_own_padding(
                stepper, torch.cat([start.unsqueeze(0), between, z])[: len(self.times)]
            )
            if locator is not None and clock.stopped.any():
                z, event = self._hold_at_events(stepper, locator, z, of_event)
        if self._perturbations is not None and not all(accepted):
            z = z + self._drift_of_resting(stepper, own_field)[-len(z) :]
        return Outcome(z[0] if problem.end_only else z, torch.tensor(step_times, device="cpu"), None, event)

    def _checked_field(self, stepper: SampleStepper) -> Evaluate:
        """The field, whose rows are independent, and in which a row that takes no step is harmless."""
        clock, z, field = stepper.clock, stepper.start, stepper.field
        t, length = map(clock.tensor, (clock.leaving(clock.start), clock.end - clock.start))
        padding = self._padding(stepper, t, z) if (clock.start == clock.end).any() else None
        with refusing_batch_norm(stepper.module_state.modules):
            slope = stepper.probe(t, z) if padding is None else padding.evaluate(field)
        refuse_coupled_rows(stepper.probe, self._layout, t, length, z, slope, stepper.rounding)
        return field if padding is None else padding.made_harmless(field, slope)

    def _padding(self, stepper: SampleStepper, t: Tensor, z: Tensor) -> IdleRows:
        idle, owners = stepper.clock.start == stepper.clock.end, (self._problem.f, *self._problem.args)
        return IdleRows(idle, t, z, owners, stepper.rounding, stepper.probe_with)

    def _with_own_padding(self, stepper: SampleStepper, z: Tensor) -> Tensor:
        """The outputs, in which a row that took no step has its own start again."""
        if stepper.start is self._start:
            return z
        return z.where(stepper.flags(stepper.clock.start != stepper.clock.end), self._start)

    def _hold_at_events(
        self, stepper: SampleStepper, locator: SampleEventLocator, z: Tensor, of_event: Tensor
    ) -> tuple[Tensor, Event[Any]]:
        """The outputs, in which a sample stays at its event. One that has met none reports its end."""
        clock = stepper.clock
        time, state = locator.event(of_event)
        later = clock.stopped & (clock.direction * self.times > clock.direction * clock.finish)
        later[-1] = clock.stopped
        z = torch.where(stepper.flags(later), state, z)
        time = torch.where(torch.from_numpy(clock.stopped), time, clock.exact(clock.end))
        return z, Event(time, self._layout.unpack(z[-1].clone()), locator.first_elements, locator.elements)

    def _drift_of_resting(self, stepper: SampleStepper, field: Evaluate) -> Tensor:
        """Zeros. A sample with all times the same takes no step, but moving one would move its output."""
        assert self._perturbations is not None
        clock = stepper.clock
        padding = self._padding(stepper, clock.tensor(clock.start), self._start)
        if not padding.are_harmless(slope := padding.evaluate(field)):
            slope = slope.detach().where(slope.isfinite(), 0)
        shifts = self._layout.spread(clock.tensor(self._perturbations - self._perturbations[0]))
        return shifts * slope.where(stepper.flags(clock.start == clock.end), 0)


def _own_steps(rounds: SampleTimes, clock: SampleClock) -> tuple[SampleTimes, list[int]]:
    """From where the samples were after each round: their grids, padded with their ends, and their steps."""
    rounds = clock.direction * np.minimum(clock.direction * rounds, clock.direction * clock.finish)
    steps_so_far = (np.diff(rounds, axis=0, prepend=rounds[:1]) != 0).cumsum(axis=0)
    grids = np.tile(rounds[-1], (steps_so_far.max(initial=0) + 1, 1))
    np.put_along_axis(grids, steps_so_far, rounds, axis=0)
    return grids, steps_so_far[-1].tolist()
