"""The rules of `AdaptiveController` and `GridController`, for each sample by itself."""

from collections.abc import Callable
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.control.adaptive import (
    LOWEST_REMEMBERED_RATIO,
    MAX_NON_FINITE_IN_A_ROW,
    SLIVER,
    AdaptiveSteps,
)
from nodeflow.ode.control.failures import Progress, in_sample, non_finite_fixed_step
from nodeflow.ode.control.first_step import first_step_size
from nodeflow.ode.control.fixed import FixedSteps
from nodeflow.ode.control.gradient_control import GradientController
from nodeflow.ode.errors import MaxStepsError, SolverError
from nodeflow.ode.field.state import is_true
from nodeflow.ode.per_sample.clock import Rows, SampleTimes
from nodeflow.ode.per_sample.stepper import SampleStepper
from nodeflow.ode.step.stepper import Step
from nodeflow.ode.step.stiff.detection import StiffnessDetector
from nodeflow.ode.torch_internals import as_array

# An attempt with a larger error ratio may have met an overflow or the edge of the field's domain, even if its
# result is finite. One with a smaller ratio has stayed about as near to the solution as accepted steps do.
DIVERGED_RATIO = 10.0


class SampleAdaptiveController:
    """A round stands if any of its attempts does. The others are taken back."""

    warm_step = None  # it would carry one sample's steps over to another

    def __init__(self, settings: AdaptiveSteps, stepper: SampleStepper) -> None:
        self._settings, self._stepper, self._clock = settings, stepper, stepper.clock
        count = len(stepper.clock.start)
        self._size = np.full(count, settings.first_step or 0.0)
        self._previous_ratio = np.ones(count)
        self._accepted, self.rejected, self._non_finite_in_a_row = np.zeros((3, count), dtype=np.int64)
        self._rows, self._stops_passed = np.arange(count), np.zeros(count, dtype=np.int64)
        self._stop = stepper.clock.stops[:, 0]
        self._rounds = 0  # and so the attempts of every sample that is still running
        self._detector = None if stepper.switch is None else StiffnessDetector(stepper.switch)
        self._gradient = None
        if stepper.tangent is not None:
            self._gradient = GradientController(stepper, _read, settings.control_gradient, settings.max_steps)

    def propose(self, t: SampleTimes, z: Tensor, slope: Tensor) -> SampleTimes:
        settings, stop, running = self._settings, self._stop, self._clock.running(t)
        room, spacing = np.abs(stop - t), np.spacing(np.abs(t))

        def fail(rows: Rows, describe: Callable[[Progress], SolverError]) -> None:
            self._fail(running & rows, t, z, describe)

        if self._rounds == 0 and settings.first_step is None:
            self._size = self._estimate_first_step(t, z, slope, room)
            fail(self._size == 0, Progress.non_finite)
            self._size = np.maximum(self._size, 100 * spacing)
        self._size = size = np.minimum(np.maximum(self._size, settings.min_step), settings.max_step)
        if self._rounds >= settings.max_steps:
            fail(running, self._out_of_steps)
        arrives = (size * (1 + SLIVER) >= room) & np.isfinite(room)
        is_given_first_step = self._rounds == 0 and size == settings.first_step
        evened = (2 * size > room) & np.logical_not(is_given_first_step)
        size = np.where(evened, np.maximum(0.5 * room, settings.min_step), size)
        if (underflows := ~arrives & (size < 4 * spacing)).any():
            fail(underflows & (self._non_finite_in_a_row > 0), Progress.non_finite)
            fail(underflows, self._too_short)
        t1 = np.where(arrives, stop, t + self._clock.direction * size)
        fail((np.abs(t1) > 1e30) & np.isinf(stop), self._out_of_steps)
        return np.where(running, t1, t)

    def accepts(self, step: Step) -> bool:
        ratio, stiffness = self._measure(step)
        size = np.abs(step.t1 - step.t0)
        accepted, rejected = (size > 0) & (ratio <= 1), (size > 0) & (ratio > 1)
        self._rounds += 1
        self._accepted += accepted
        self.rejected += rejected
        self._non_finite_in_a_row = (self._non_finite_in_a_row + 1) * np.isinf(ratio)
        if rejected.any():
            at_minimum = size <= self._settings.min_step * (1 + SLIVER)
            hopeless = self._non_finite_in_a_row >= np.where(at_minimum, 1, MAX_NON_FINITE_IN_A_ROW)
            self._fail(rejected & hopeless, step.t0, step.z0, Progress.non_finite)
            self._fail(rejected & at_minimum, step.t0, step.z0, self._too_short)
        self._size = size * self._factor(ratio, accepted)
        if not accepted.any():
            return False

        remembered = np.maximum(ratio, LOWEST_REMEMBERED_RATIO)
        self._previous_ratio = np.where(accepted, remembered, self._previous_ratio)
        self._stops_passed += accepted & (step.t1 == self._stop) & (step.t1 != self._clock.end)
        self._stop = self._clock.stops[self._rows, self._stops_passed]
        if self._detector is not None and stiffness is not None:
            explicit = accepted & ~self._stepper.is_stiff_at(step.t0)
            self._stepper.change_over(step.t1, self._detector.detects(stiffness, explicit))
        self._stepper.take_back(step, rejected)
        step.diverged = bool((rejected & (ratio > DIVERGED_RATIO)).any())
        return True

    def finish(self) -> None:
        """Every step was checked as it was taken."""

    def _measure(self, step: Step) -> tuple[SampleTimes, SampleTimes | None]:
        """The error ratio and the stiffness, with one wait for the device."""
        assert step.error_ratio is not None
        readings = [] if self._gradient is None else self._gradient.readings(step)
        others = [*readings, *step.further_ratios, *([] if step.stiffness is None else [step.stiffness])]
        ratio, *values = _read(step.error_ratio, *others)
        stiffness = None if step.stiffness is None else values.pop()
        ratio = reduce(np.maximum, values[len(readings) :], ratio)
        if self._gradient is not None:
            with np.errstate(all="ignore"):  # a row that sits the round out may hold anything
                own, its_stiffness = self._gradient.judge(step, ratio, values[: len(readings)])
            ratio = np.maximum(ratio, own)
            stiffness = None if stiffness is None else np.maximum(stiffness, its_stiffness)
        return ratio, stiffness

    def _estimate_first_step(
        self, t: SampleTimes, z: Tensor, slope: Tensor, room: SampleTimes
    ) -> SampleTimes:
        clock = self._clock
        start, direction, within = map(clock.tensor, (clock.leaving(t), clock.direction, room))
        return _read(1 / first_step_size(self._stepper, start, z, slope, direction, within))[0] ** -1.0

    def _factor(self, ratio: SampleTimes, accepted: Rows) -> SampleTimes:
        settings, order = self._settings, self._stepper.tableau.error_order
        now, before = settings.gains
        with np.errstate(divide="ignore"):  # no error at all allows the largest factor
            factor = settings.safety * ratio ** (-np.where(accepted, now, 1.0) / order)
        if before:
            factor *= self._previous_ratio ** (accepted * before / order)
        return np.minimum(np.maximum(factor, settings.min_factor), settings.max_factor)

    def _out_of_steps(self, progress: Progress) -> SolverError:
        return progress.out_of_steps(self._settings.max_steps)

    def _too_short(self, progress: Progress) -> SolverError:
        return progress.too_short(self._settings.min_step)

    def _fail(
        self, rows: Rows, t: SampleTimes, z: Tensor, describe: Callable[[Progress], SolverError]
    ) -> None:
        """Raise for the first of `rows`, if there is one."""
        if rows.any():
            i, clock = int(rows.argmax()), self._clock
            counts, stiff = (self._accepted[i], self.rejected[i]), self._stepper.is_stiff_at(t)[i]
            progress = Progress(clock.start[i], clock.end[i], t[i], z[i], self._size[i], *counts, stiff)
            raise in_sample(i, describe(progress))


class SampleGridController:
    """Accepts every step, and looks at the device only when the solve is over."""

    warm_step = None

    def __init__(self, settings: FixedSteps, stepper: SampleStepper) -> None:
        self._stepper, self._clock, self._layout = stepper, stepper.clock, stepper.layout
        self._grids = [settings.grid(interval, []) for interval in stepper.clock.intervals]
        self._times = [stepper.clock.start]
        self.rejected = np.zeros(len(stepper.clock.start), dtype=np.int64)
        self._finite_steps = torch.from_numpy(self.rejected).to(stepper.clock.device)

    def propose(self, t: SampleTimes, z: Tensor, slope: Tensor) -> SampleTimes:
        running, interval_of = self._clock.running(t), self._clock.interval_of
        ends = np.zeros(len(self._grids))
        for i in np.unique(interval_of[running]):
            try:
                ends[i] = next(self._grids[i])
            except MaxStepsError as error:
                self.finish()  # a NaN crosses nothing, and is then the real cause
                raise in_sample(int((running & (interval_of == i)).argmax()), error) from None
        return np.where(running, ends[interval_of], t)

    def accepts(self, step: Step) -> bool:
        self._stepper.take_back(step)
        self._times.append(step.t1)
        self._finite_steps = self._finite_steps + self._layout.flat(step.z1.detach()).sum(1).isfinite()
        return True

    def finish(self) -> None:
        if not is_true((self._finite_steps < len(self._times) - 1).any()):
            return
        finite_steps = as_array(self._finite_steps)
        if finite_steps.ndim > 1:  # under vmap
            finite_steps = np.array([as_array(row).min() for row in self._finite_steps])
        failed = (finite_steps < len(self._times) - 1) & (self._times[0] != self._times[-1])
        if failed.any():
            i = int(failed.argmax())
            index = int(finite_steps[i])
            t0, t1 = (float(t[i]) for t in self._times[index : index + 2])
            raise in_sample(i, non_finite_fixed_step(index, t0, t1))


def _read(*tensors: Tensor) -> SampleTimes:
    """Their values with one wait for the device, and NaN as infinity."""
    values = as_array(torch.stack(tensors).detach().cpu().double())
    return np.where(np.isnan(values), np.inf, values)
