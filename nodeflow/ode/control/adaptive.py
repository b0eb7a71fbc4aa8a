"""Steps sized by the method's error estimate. The same code serves shared and per-sample steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.control.base import SolveContext
from nodeflow.ode.control.failures import Progress
from nodeflow.ode.control.step_size import Attempt, PIController, StepSizeController, UserControllerAdapter
from nodeflow.ode.errors import SolverError, first_failure
from nodeflow.ode.step.elementwise import (
    Flags,
    Numbers,
    any_of,
    maximum,
    minimum,
    negation,
    size_of_step,
    where,
)
from nodeflow.ode.step.stepper import Step
from nodeflow.ode.time.clock import Time

MAX_NON_FINITE_IN_A_ROW = 30  # by then the step is 1e-21 of what it was
SLIVER = 1e-9  # a gap before a stop that is this share of the step is rounding, and joins the step


@dataclass(frozen=True)
class AdaptiveSteps:
    """The settings of adaptive step control."""

    first_step: float | None = None
    min_step: float = 0.0
    max_step: float = math.inf
    max_steps: float = math.inf
    stops: tuple[float, ...] = ()  # times at which a step must end
    controller: StepSizeController = PIController()  # noqa: RUF009
    force_min_step: bool = False  # accept a step of min_step whatever its error
    even_finish: bool = True  # split the last stretch before a stop into two equal steps
    control_gradient: bool = False  # measure the error of every step's derivative
    tightens: bool = True  # whether the gradient may be held to tighter tolerances than the given ones

    def __call__(self, context: SolveContext) -> "AdaptiveController":
        return AdaptiveController(self, context)


class AdaptiveController:
    """Takes the step sizes from a step-size controller, and keeps them to the stops and the limits."""

    def __init__(self, settings: AdaptiveSteps, context: SolveContext) -> None:
        self.warm_step: float | None = None
        self._settings, self._context, self._clock = settings, context, context.clock
        self._adapt: StepSizeController = settings.controller
        if not isinstance(settings.controller, PIController):
            self._adapt = UserControllerAdapter(settings.controller, context.tolerance.layout.batch.numel())
        self._size: Numbers = context.warm_step or settings.first_step
        self._previous_ratio: Numbers = 1.0
        self._attempts = 0  # the same for every sample that is still running
        self._accepted: Numbers = 0
        self._rejected: Numbers = 0
        self._non_finite_in_a_row: Numbers = 0
        self._stops_passed: Numbers = 0
        self._stop = self._clock.stop_number(0)

    def propose(self, t: Time, z: Tensor, slope: Tensor) -> Time:
        settings, stop, running = self._settings, self._stop, self._clock.running(t)
        room = size_of_step(t, stop)
        spacing = np.spacing(abs(t)) if isinstance(t, np.ndarray) else math.ulp(t)
        if self._size is None:
            self._size = self._first_step_size(t, z, slope, room)
            self._fail(running & (self._size == 0), t, z, Progress.non_finite)
            self._size = maximum(self._size, 100 * spacing)
        self._size = size = minimum(maximum(self._size, settings.min_step), settings.max_step)
        if self._attempts >= settings.max_steps:
            self._fail(running, t, z, self._out_of_steps)

        arrives = (size * (1 + SLIVER) >= room) & (room < math.inf)
        is_given = self._attempts == 0 and size == settings.first_step
        if settings.even_finish and any_of(halves := (2 * size > room) & negation(is_given)):
            # Two steps are needed either way, and two equal ones have the least error.
            size = where(halves, maximum(0.5 * self._length(t, stop), settings.min_step), size)
        if any_of(underflows := running & negation(arrives) & (size < 4 * spacing)):
            self._fail(underflows & (self._non_finite_in_a_row > 0), t, z, Progress.non_finite)
            self._fail(underflows, t, z, self._too_short)
        t1 = where(arrives, stop, t + self._clock.direction * size)
        if any_of(is_endless := abs(t1) > 1e30):
            self._fail(running & is_endless & (room == math.inf), t, z, self._out_of_steps)
        return where(running, t1, t)

    def accepts(self, step: Step) -> Flags:
        settings, context = self._settings, self._context
        if step.error is None:  # a wrapper may have read it, and raised it
            context.sync.read_error(step)
        ratio, size = step.error, self._length(step.t0, step.t1)
        attempt = Attempt(step.t0, size, ratio, self._previous_ratio, context.error_order, step.z0, step.z1)
        accepted, next_size = self._adapt(attempt)

        at_minimum = size <= settings.min_step * (1 + SLIVER)
        if settings.force_min_step:
            accepted = accepted | (at_minimum & (ratio < math.inf))
        accepted, rejected = (size > 0) & accepted, (size > 0) & negation(accepted)
        self._attempts += 1
        self._accepted, self._rejected = self._accepted + accepted, self._rejected + rejected
        self._non_finite_in_a_row = (self._non_finite_in_a_row + 1) * (ratio == math.inf)
        if any_of(rejected):
            is_hopeless = self._non_finite_in_a_row >= where(at_minimum, 1, MAX_NON_FINITE_IN_A_ROW)
            self._fail(rejected & is_hopeless, step.t0, step.z0, Progress.non_finite)
            self._fail(rejected & at_minimum, step.t0, step.z0, self._too_short)

        self._size, self._previous_ratio = next_size, where(accepted, ratio, self._previous_ratio)
        # Samples get no warm step, which would carry one sample's steps over to another.
        if accepted is True and self.warm_step is None:
            self.warm_step = float(next_size)
        if any_of(at_stop := accepted & (step.t1 == self._stop)):
            self._stops_passed = self._stops_passed + (at_stop & (step.t1 != self._clock.end))
            self._stop = self._clock.stop_number(self._stops_passed)
        return accepted

    def finish(self) -> None:
        """Every step was checked as it was taken."""

    def _length(self, t0: Time, t1: Time) -> Numbers:
        """Step sizes are constants to every gradient method but the naive one."""
        return abs(t1 - t0) if self._context.sync.traces else size_of_step(t0, t1)

    def _first_step_size(self, t: Time, z: Tensor, slope: Tensor, room: Numbers) -> Numbers:
        """From one Euler step, after Hairer, Norsett and Wanner, II.4. It is 0 if `slope` is not finite."""
        context, tolerance, layout = self._context, self._context.tolerance, self._context.tolerance.layout
        start, direction, limit = map(
            self._clock.tensor, (self._clock.leaving(t), self._clock.direction, room)
        )
        grad_enabled = torch.is_grad_enabled()
        with torch.set_grad_enabled(context.sync.traces):
            scale = tolerance.scale(z)
            size, speed = tolerance.norm(z / scale), tolerance.norm(slope / scale)
            usable = (size >= 1e-5) & (speed >= 1e-5) & (speed < math.inf)
            trial = torch.where(usable, 0.01 * size / speed.clamp(min=1e-5), 1e-6).clamp(max=limit / 2)
            h = direction * trial
            ahead = start + h.to(start.dtype), z + layout.spread(h) * slope
            with torch.set_grad_enabled(grad_enabled):  # the field may call autograd itself
                probe = context.probe(*ahead)
            curvature = (tolerance.norm((probe - slope) / scale) / trial).nan_to_num(0.0, 0.0)
            rate = torch.maximum(speed, curvature)
            step = (0.01 / rate.clamp(min=1e-15)) ** (1 / context.error_order)
            step = torch.where((rate > 1e-15) & (rate < math.inf), step, (1e-3 * trial).clamp(min=1e-6))
            step = torch.minimum(100 * trial, step) * layout.flat(slope.isfinite() & z.isfinite()).all(-1)
        # Processes agree on the largest number, which must stand for the shortest step.
        return context.sync.read(1 / step)[0] ** -1.0

    def _out_of_steps(self, progress: Progress) -> SolverError:
        return progress.out_of_steps(self._settings.max_steps)

    def _too_short(self, progress: Progress) -> SolverError:
        return progress.too_short(self._settings.min_step)

    def _fail(self, rows: Flags, t: Time, z: Tensor, describe: Callable[[Progress], SolverError]) -> None:
        """Raise for the first of `rows`, if there is one."""
        if not any_of(rows):
            return
        counts = self._size, self._accepted, self._rejected, self._context.is_stiff_at(t)
        progress = self._clock.start, self._clock.end, t, z, *counts
        error = first_failure(rows, lambda *own: describe(Progress(*own)), *progress)
        if isinstance(self._adapt, UserControllerAdapter):
            error.add_context(
                "Your own controller chose the steps, and may be the cause, above all if it does not shorten "
                "a rejected step"
            )
        raise error
