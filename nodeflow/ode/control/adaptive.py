"""Steps sized by the method's error estimate."""

import math
from dataclasses import dataclass

from torch import Tensor

from nodeflow.ode.control.base import SolveContext
from nodeflow.ode.control.failures import Progress
from nodeflow.ode.control.first_step import estimate_first_step
from nodeflow.ode.control.gradient_control import GradientController
from nodeflow.ode.step.stepper import Step
from nodeflow.ode.step.stiff.detection import StiffnessDetector

MAX_NON_FINITE_IN_A_ROW = 30  # by then the step is 1e-21 of what it was
SLIVER = 1e-9  # of a step; a gap this small before a stop is rounding, and joins the step
LOWEST_REMEMBERED_RATIO = 1e-4  # or one lucky step would make the PI controller shrink the next but one


@dataclass(frozen=True)
class AdaptiveSteps:
    """The settings of adaptive step control."""

    first_step: float | None = None
    min_step: float = 0.0
    max_step: float = math.inf
    max_steps: float = math.inf
    stops: tuple[float, ...] = ()
    safety: float = 0.9
    min_factor: float = 0.2
    max_factor: float = 10.0
    gains: tuple[float, float] = (1.0, 0.0)  # of this error and the previous one, in units of 1 / order
    force_min_step: bool = False  # accept a step of min_step whatever its error
    shrink_after_accepting: bool = True
    even_finish: bool = True  # split the last stretch before a stop into two equal steps
    control_gradient: bool = False  # measure the error of every step's derivative

    def __call__(self, context: SolveContext) -> "AdaptiveController":
        return AdaptiveController(self, context)


class AdaptiveController:
    def __init__(self, settings: AdaptiveSteps, context: SolveContext) -> None:
        self.warm_step: float | None = None
        self._settings, self._context = settings, context
        self._clock = clock = context.stepper.clock
        self._stops = [clock.end, *reversed(clock.between_ends(settings.stops))]
        self._size = context.first_step or settings.first_step
        self._previous_ratio = 1.0
        self._accepted = self._rejected = self._non_finite_in_a_row = 0
        self._detector = None if context.stepper.switch is None else StiffnessDetector(context.stepper.switch)
        self._gradient = None
        if context.stepper.tangent is not None:
            self._gradient = GradientController(
                context.stepper, context.read.floats, settings.control_gradient, settings.max_steps
            )

    def propose(self, t: float, z: Tensor, slope: Tensor) -> float:
        settings, stop = self._settings, self._stops[-1]
        room = abs(float(stop) - float(t))
        if self._size is None:
            self._size = estimate_first_step(self._context, t, z, slope, room)
            if self._size == 0:
                raise self._progress(t, z).non_finite()
            self._size = max(self._size, 100 * math.ulp(t))
        self._size = size = min(max(self._size, settings.min_step), settings.max_step)
        if self._accepted + self._rejected >= settings.max_steps:
            raise self._progress(t, z).out_of_steps(settings.max_steps)
        if size * (1 + SLIVER) >= room and math.isfinite(room):
            return stop
        if 2 * size > room and settings.even_finish and not self._is_given_first_step:
            # Two steps are needed either way, and two equal ones have the least error.
            size = max(
                0.5 * (abs(stop - t) if self._context.stepper.trace_error else room), settings.min_step
            )
        if size < 4 * math.ulp(t):
            progress = self._progress(t, z)
            raise (
                progress.non_finite() if self._non_finite_in_a_row else progress.too_short(settings.min_step)
            )
        t1 = t + size if self._clock.direction > 0 else t - size
        if abs(t1) > 1e30 and math.isinf(stop):
            raise self._progress(t, z).out_of_steps(settings.max_steps)
        return t1

    def accepts(self, step: Step) -> bool:
        assert self._size is not None
        settings = self._settings
        ratio, stiffness = self._measure(step)
        size = abs(step.t1 - step.t0)
        if not self._context.stepper.trace_error:
            size = float(size)
        at_minimum = size <= settings.min_step * (1 + SLIVER)
        self._non_finite_in_a_row = self._non_finite_in_a_row + 1 if math.isinf(ratio) else 0

        if ratio > 1 and not (at_minimum and settings.force_min_step and math.isfinite(ratio)):
            self._rejected += 1
            if self._non_finite_in_a_row >= (1 if at_minimum else MAX_NON_FINITE_IN_A_ROW):
                raise self._progress(step.t0, step.z0).non_finite()
            if at_minimum:
                raise self._progress(step.t0, step.z0).too_short(settings.min_step)
            self._size = size * self._factor(ratio, (1.0, 0.0))
            return False

        self._accepted += 1
        factor = self._factor(ratio, settings.gains)
        self._size = size * (factor if settings.shrink_after_accepting else max(factor, 1.0))
        self._previous_ratio = max(ratio, LOWEST_REMEMBERED_RATIO)
        if self.warm_step is None:
            self.warm_step = float(self._size)
        if step.t1 == self._stops[-1]:
            self._stops.pop()
        if self._detector is not None and stiffness is not None and self._detector.detects(stiffness):
            self._context.stepper.change_over(step.t1)
        return True

    def finish(self) -> None:
        """Every step was checked as it was taken."""

    def _measure(self, step: Step) -> tuple[float, float | None]:
        """The error ratio and the stiffness, with one wait for the device."""
        assert step.error_ratio is not None
        read, gradient = self._context.read, self._gradient
        readings = [] if gradient is None else gradient.readings(step)
        others = [*readings, *step.further_ratios, *([] if step.stiffness is None else [step.stiffness])]
        ratio, *values = read.several(step.error_ratio, *others) if others else (read(step.error_ratio),)
        stiffness = None if step.stiffness is None else values.pop()
        ratio = max([ratio, *values[len(readings) :]])
        if gradient is not None:
            own, its_stiffness = gradient.judge(step, float(ratio), [*map(float, values[: len(readings)])])
            ratio, stiffness = max(ratio, own), None if stiffness is None else max(stiffness, its_stiffness)
        return ratio, stiffness

    @property
    def _is_given_first_step(self) -> bool:
        return self._size == self._settings.first_step and self._accepted + self._rejected == 0

    def _factor(self, ratio: float, gains: tuple[float, float]) -> float:
        settings, order = self._settings, self._context.stepper.tableau.error_order
        if ratio == 0:
            return settings.max_factor
        factor = settings.safety * ratio ** (-gains[0] / order)
        if gains[1]:
            factor = factor * self._previous_ratio ** (gains[1] / order)
        return min(max(factor, settings.min_factor), settings.max_factor)

    def _progress(self, t: float, z: Tensor) -> Progress:
        clock, counts = self._clock, (self._accepted, self._rejected)
        stiff = self._context.stepper.is_stiff_at(t)
        return Progress(clock.start, clock.end, t, z, self._size or 0.0, *counts, stiff)
