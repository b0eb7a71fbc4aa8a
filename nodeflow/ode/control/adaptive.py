"""Steps sized by the method's error estimate."""

import math
from dataclasses import dataclass

from torch import Tensor

from nodeflow.ode.control.base import Course
from nodeflow.ode.control.first_step import estimate_first_step
from nodeflow.ode.errors import MaxStepsError, NonFiniteError, SolverError, StepSizeError
from nodeflow.ode.step.stepper import Step

_MAX_NON_FINITE_IN_A_ROW = 30  # by then the step is 1e-21 of what it was
_SLIVER = 1e-9  # of a step; a gap this small before a stop is rounding, and joins the step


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

    def __call__(self, course: Course) -> "AdaptiveController":
        return AdaptiveController(self, course)


class AdaptiveController:
    def __init__(self, settings: AdaptiveSteps, course: Course) -> None:
        self.warm_step: float | None = None
        self._settings, self._course = settings, course
        self._clock = clock = course.stepper.clock
        self._stops = [clock.end, *reversed(clock.between_ends(settings.stops))]
        self._size = course.first_step or settings.first_step
        self._previous_ratio = 1.0
        self._accepted = self._rejected = self._non_finite_in_a_row = 0

    def propose(self, t: float, z: Tensor, slope: Tensor) -> float:
        settings, stop = self._settings, self._stops[-1]
        room = abs(float(stop) - float(t))
        if self._size is None:
            self._size = estimate_first_step(self._course, t, z, slope, room)
            if self._size == 0:
                raise self._non_finite(t, z)
            self._size = max(self._size, 100 * math.ulp(t))
        self._size = size = min(max(self._size, settings.min_step), settings.max_step)
        if self._accepted + self._rejected >= settings.max_steps:
            raise self._out_of_steps(t, z)
        if size * (1 + _SLIVER) >= room and math.isfinite(room):
            return stop
        if 2 * size > room and settings.even_finish and not self._is_given_first_step:
            # Two steps are needed either way, and two equal ones have the least error.
            size = max(0.5 * (abs(stop - t) if self._course.stepper.trace_error else room), settings.min_step)
        if size < 4 * math.ulp(t):
            raise self._non_finite(t, z) if self._non_finite_in_a_row else self._too_short(t, z)
        t1 = t + size if self._clock.direction > 0 else t - size
        if abs(t1) > 1e30 and math.isinf(stop):
            raise self._out_of_steps(t, z)
        return t1

    def accepts(self, step: Step) -> bool:
        assert step.error_ratio is not None and self._size is not None
        settings = self._settings
        ratio = self._course.read(step.error_ratio)
        size = abs(step.t1 - step.t0)
        if not self._course.stepper.trace_error:
            size = float(size)
        at_minimum = size <= settings.min_step * (1 + _SLIVER)
        self._non_finite_in_a_row = self._non_finite_in_a_row + 1 if math.isinf(ratio) else 0

        if ratio > 1 and not (at_minimum and settings.force_min_step and math.isfinite(ratio)):
            self._rejected += 1
            if self._non_finite_in_a_row >= (1 if at_minimum else _MAX_NON_FINITE_IN_A_ROW):
                raise self._non_finite(step.t0, step.z0)
            if at_minimum:
                raise self._too_short(step.t0, step.z0)
            self._size = size * self._factor(ratio, (1.0, 0.0))
            return False

        self._accepted += 1
        factor = self._factor(ratio, settings.gains)
        self._size = size * (factor if settings.shrink_after_accepting else max(factor, 1.0))
        self._previous_ratio = max(ratio, 1e-4)
        if self.warm_step is None:
            self.warm_step = float(self._size)
        if step.t1 == self._stops[-1]:
            self._stops.pop()
        return True

    def finish(self) -> None:
        """Every step was checked as it was taken."""

    @property
    def _is_given_first_step(self) -> bool:
        return self._size == self._settings.first_step and self._accepted + self._rejected == 0

    def _factor(self, ratio: float, gains: tuple[float, float]) -> float:
        settings, order = self._settings, self._course.stepper.tableau.error_order
        if ratio == 0:
            return settings.max_factor
        factor = settings.safety * ratio ** (-gains[0] / order)
        if gains[1]:
            factor = factor * self._previous_ratio ** (gains[1] / order)
        return min(max(factor, settings.min_factor), settings.max_factor)

    def _failure(self, kind: type[SolverError], what: str, t: float, z: Tensor, advice: str) -> SolverError:
        largest = z.detach().abs().max().item() if z.numel() else 0.0
        return kind(
            f"{what} at t={t:.9g} of [{self._clock.start:.12g}, {self._clock.end:.12g}] (step size "
            f"{self._size:.3g}, {self._accepted} steps accepted and {self._rejected} rejected, largest |z| "
            f"{largest:.3g}). {advice}",
            float(t),
        )

    def _non_finite(self, t: float, z: Tensor) -> SolverError:
        advice = (
            "Either the weights or the inputs hold NaN or infinity (lower the learning rate, or clip the "
            "gradients), or the solution blows up or leaves the field's domain here (end the interval "
            "earlier)."
        )
        return self._failure(NonFiniteError, "The state or its derivative is non-finite", t, z, advice)

    def _too_short(self, t: float, z: Tensor) -> SolverError:
        if self._settings.min_step:
            what = f"The tolerances need a step below min_step={self._settings.min_step:g}"
            return self._failure(StepSizeError, what, t, z, "Lower min_step, or loosen rtol and atol.")
        advice = (
            "The solution probably blows up here, or the field is singular: end the interval earlier or "
            "bound the field. If the field jumps here, list the time in jump_times. Otherwise loosen rtol "
            "and atol."
        )
        return self._failure(StepSizeError, "The step size underflowed", t, z, advice)

    def _out_of_steps(self, t: float, z: Tensor) -> SolverError:
        if math.isinf(self._clock.end):
            advice = "Check that the event function crosses zero, give a finite end time, or raise max_steps."
            return self._failure(MaxStepsError, "No event had occurred", t, z, advice)
        advice = (
            "The problem is probably stiff, or the tolerances are too tight for the state's precision: "
            "loosen rtol and atol, make the field smoother (weight decay helps), or raise max_steps."
        )
        what = f"The solve used all of max_steps={self._settings.max_steps:g}"
        return self._failure(MaxStepsError, what, t, z, advice)
