"""A solve in which the whole state takes each step together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nodeflow.ode.control.base import HostSync, SolveContext, in_a_group
from nodeflow.ode.control.common_start import common_warm_step
from nodeflow.ode.control.discontinuities import DiscontinuityCheck
from nodeflow.ode.field.state import Layout
from nodeflow.ode.gradients.backprop import Backprop
from nodeflow.ode.loop import integrate
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.solution import Event, Stats
from nodeflow.ode.step.events.derivatives import EventDerivatives
from nodeflow.ode.step.events.locator import EventLocator
from nodeflow.ode.step.outputs import Outputs
from nodeflow.ode.step.stepper import Stepper
from nodeflow.ode.step.tolerance import Tolerance
from nodeflow.ode.time.clock import Clock
from nodeflow.ode.time.output_times import read_times
from nodeflow.ode.time.traced import Traced, perturbation_of


class Outcome(NamedTuple):
    z: Tensor  # packed
    step_times: Tensor
    warm_step: float | None = None
    event: Event[Any] | None = None


class SharedPace:
    """The parts of a solve that know about time: one clock, one controller and one list of outputs.

    Attributes:
        times: The output times.
        t: The same as a tensor, if they need a gradient.
    """

    def __init__(self, problem: Problem, plan: Plan, layout: Layout, start: Tensor) -> None:
        self._problem, self._plan, self._layout, self._start = problem, plan, layout, start
        self.times, self.t = read_times(problem.t, open_ended=problem.event is not None)
        self._has_no_length = self.times[0] == self.times[-1]
        traces_times = plan.gradient != "adjoint" or self._has_no_length
        self._perturbations = perturbation_of(self.t) if self.t is not None and traces_times else None

    def make_stepper(self, **parts: Any) -> Stepper:
        stepping, start, end = self._plan.stepping, self.times[0], self.times[-1]
        if self._perturbations is not None:
            start, end = Traced(start, self._perturbations[0]), Traced(end, self._perturbations[-1])
        tolerance = Tolerance(stepping.rtol, stepping.atol, stepping.norm, self._layout, self._start.device)
        if self._problem.event is None and parts["interpolant"] and parts["interpolant"].is_straight:
            parts["interpolant"] = None  # the ends of a step are enough
        clock = Clock(start, end, self._start, stepping.jumps)
        return stepping.stepper(clock=clock, tolerance=tolerance, **parts)

    def solve(self, stepper: Stepper, make_gradient_method: Callable[..., Backprop], stats: Stats) -> Outcome:
        if self._has_no_length:
            return self._stand_still(stepper)
        problem, context = self._problem, self._context(stepper)
        controller = self._plan.stepping.control(context)
        derivatives = EventDerivatives.of(stepper, problem.event is not None and self._plan.adjoint is None)
        perturbations = None if self._perturbations is None else self._perturbations[1:-1]
        outputs = Outputs(stepper, self.times[1:-1], perturbations, derivatives.fractions)
        gradient_method = make_gradient_method(outputs, context)
        locator = None if problem.event is None else EventLocator(problem.event, stepper, derivatives)
        checked = DiscontinuityCheck(controller, stepper, HostSync(context.read.synchronised))
        grid, stats.rejected = integrate(stepper, checked, gradient_method, self._start, locator)

        between, last = gradient_method.finish()
        stats.accepted, stats.saved_bytes = len(grid) - 1, gradient_method.saved_bytes
        step_times = torch.tensor(grid, dtype=torch.float64, device="cpu")
        if locator is None or not outputs.stopped:
            return Outcome(self._gather(between, last), step_times, controller.warm_step)
        reached, of_event = outputs.joined(between, self._start).tensor_split([-derivatives.outputs])
        z = self._gather([reached], None)
        return Outcome(z, step_times, controller.warm_step, locator.event(of_event))

    def _context(self, stepper: Stepper) -> SolveContext:
        wanted = stepper.module_state.communicate if self._plan.sync_steps is None else self._plan.sync_steps
        read = HostSync(wanted and in_a_group(), stepper.trace_error)
        warm_step = self._problem.warm_step
        if read.synchronised and stepper.adaptive:
            warm_step = common_warm_step(warm_step, abs(self.times[-1] - self.times[0]), self._start.device)
        return SolveContext(stepper, self._layout, self.times, read, warm_step, self._problem.block)

    def _stand_still(self, stepper: Stepper) -> Outcome:
        """The outputs when all times are the same. Moving one of them would still move its output."""
        later = [self._start] * (len(self.times) - 1)
        if self._perturbations is not None and later:
            slope = stepper.probe(stepper.clock.tensor(self.times[0]), self._start)
            shifts = (self._perturbations[1:] - self._perturbations[0]).to(slope.dtype).to(slope.device)
            later = [self._start + shift * slope for shift in shifts]
        z = self._gather(later[:-1], later[-1] if later else None)
        return Outcome(z, torch.tensor(self.times[:1], dtype=torch.float64, device="cpu"))

    def _gather(self, between: list[Tensor], last: Tensor | None) -> Tensor:
        """The outputs. `last` is None if the last time was not reached, or is the first."""
        if self._problem.end_only and last is not None:
            return last
        return Outputs.joined([self._start, *between, *([] if last is None else [last])], self._start)
