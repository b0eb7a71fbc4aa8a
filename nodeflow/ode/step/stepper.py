"""Single steps of one method on one field."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.errors import in_stiff_method
from nodeflow.ode.field.comparisons import Comparisons
from nodeflow.ode.field.function import Evaluate
from nodeflow.ode.field.module_state import ModuleState, Snapshot
from nodeflow.ode.methods.interpolant import Interpolant
from nodeflow.ode.methods.stiff import RosenbrockTableau, Switch
from nodeflow.ode.methods.tableau import Tableau, stage_time
from nodeflow.ode.solution import Stats
from nodeflow.ode.step.compiled.engine import CompiledField
from nodeflow.ode.step.elementwise import Flags, Numbers, any_of, size_of_step
from nodeflow.ode.step.runge_kutta import Sum, advance, error_ratio, scheme_of
from nodeflow.ode.step.stiff.growth import GrowingModes
from nodeflow.ode.step.stiff.jacobian import linearise
from nodeflow.ode.step.stiff.rosenbrock import rosenbrock_stages
from nodeflow.ode.step.tolerance import NOISE_SHARE, Tolerance, rounding_of
from nodeflow.ode.time.clock import Clock, Time
from nodeflow.ode.time.traced import Traced, vector
from nodeflow.ode.torch_internals import has_derivative, version_of

# The first two evaluations run eagerly. They check the field, and with most methods they are the only ones
# outside a step, so compiling them would cost time for nothing.
_EAGER_EVALUATIONS = 2
# The stiff interpolant's error changes sign twice within a step, so that of its slope is this much larger.
_SLOPE_WEIGHT = 15.0


@dataclass(slots=True)
class Step:
    """One attempt to go from `z0` at `t0` to `z1` at `t1`."""

    t0: Time
    t1: Time
    z0: Tensor
    start_slope: Tensor
    interpolant: Interpolant | None  # None if any outputs lie on the straight line between the ends
    z1: Tensor
    end_slope: Tensor | None  # the derivative at t1, where the method has it anyway
    slopes: Tensor | None  # all stages, stacked, for the interpolant
    error_ratio: Tensor | None = None  # the error estimate in units of the tolerance, on the device
    further_ratios: Sequence[Tensor] = ()  # of a stiff step: for outputs inside it, and for growing modes
    stages: Sequence[Tensor] | None = None  # the slopes of an explicit step, until it is accepted
    diverged: bool = False  # whether the graph also holds some sample's attempt that failed badly

    # The controllers fill these in.
    stiffness_estimate: Tensor | None = None  # the step size times the field's fastest rate
    error: Numbers = None  # the largest of the error ratios, on the host
    stiffness: Numbers = None  # the stiffness estimate, on the host

    @property
    def results(self) -> list[Tensor]:
        return [tensor for tensor in (self.z1, self.end_slope, self.slopes) if tensor is not None]

    def detached(self) -> "Step":
        """The same values without their graph."""
        z0, start_slope, z1 = self.z0.detach(), self.start_slope.detach(), self.z1.detach()
        end_slope, slopes = (None if x is None else x.detach() for x in (self.end_slope, self.slopes))
        return Step(self.t0, self.t1, z0, start_slope, self.interpolant, z1, end_slope, slopes)


@dataclass
class Stepper:
    """Evaluates the field for the loop and for the replay, and counts the evaluations."""

    field: Evaluate
    module_state: ModuleState
    clock: Clock
    tableau: Tableau | RosenbrockTableau
    tolerance: Tolerance
    adaptive: bool
    interpolant: Interpolant | None = None  # of `tableau`; None if no output needs the stages
    trace_error: bool = False  # whether the error ratio is differentiable
    compiled: CompiledField | None = None
    field_dtypes: tuple[torch.dtype, ...] = ()  # the dtypes in which the field computes
    switch: Switch | None = None  # when to change from `tableau` to a stiff method
    copies_state: bool = True  # whether each call of the field gets a copy, which it may change in place
    inner_times: np.ndarray | None = None  # the outputs between the ends; None if any time may be asked for
    uses_slopes: bool = False  # whether the interpolant's slope gives a gradient, as for an event's time
    may_jump: bool | None = False  # at a time that the state decides; if None, the first call finds out
    evaluations: int = 0

    def __post_init__(self) -> None:
        self._before_attempt = Snapshot([])
        self._undoes_nothing = self.module_state.fresh_noise and not self.module_state.isolated
        self._stiff = self.switch.stiff if self.switch else self.tableau
        self._stiff_from: Time = self.clock.start if isinstance(self.tableau, RosenbrockTableau) else None
        # As `Comparisons` finds them, if it looks at the field.
        self.has_kinks, self.branches = True, False
        self.growing_modes = None
        if self.adaptive and isinstance(self._stiff, RosenbrockTableau):
            self.growing_modes = GrowingModes(self._stiff, self.tolerance.level, self.rounding)
        if isinstance(self.tableau, Tableau):
            dense = self.interpolant is not None
            self._scheme = scheme_of(self.tableau, self.adaptive, dense, copies_state=self.copies_state)
            self._replay_scheme = scheme_of(self.tableau, adaptive=False, dense=dense, replay=True)

    @cached_property
    def rounding(self) -> float:
        return rounding_of({self.clock.dtype, *self.field_dtypes}, self.clock.device.type)

    @property
    def noise(self) -> float:
        """The relative size below which a result of the field is no more than rounding."""
        return NOISE_SHARE * self.rounding

    def evaluate(self, t: Tensor, z: Tensor, eager: bool = False) -> Tensor:
        """The derivative at (t, z). `z` is left as it is, if the stepper `copies_state`."""
        if self.may_jump is None:
            self.may_jump = False
            with Comparisons(t, z) as seen:
                slope = self.evaluate(t, z)
            self.may_jump = (bool(seen.moving) or seen.branches) and (
                seen.meets_parameter or has_derivative(z)
            )
            self.has_kinks, self.branches = seen.has_kinks, seen.branches
            return slope
        self.evaluations += 1
        if self._undoes_nothing and self.compiled is None:
            return self.field(t, z)
        module_state, eager = self.module_state, eager or self.evaluations <= _EAGER_EVALUATIONS
        slope = self._evaluator(eager)(t, z.clone() if self.copies_state else z)
        if self.compiled is not None and not self.copies_state and version_of(z):
            self.compiled = None  # its code would change a copy of the state
        if module_state.noise_appeared():
            return module_state.with_repeatable_noise(slope, lambda: self.field(t, z.clone()))
        return slope

    def copy_of_state(self, z: Tensor) -> Tensor:
        """`z`, or a copy of it if the field gets the state itself and could otherwise change an output."""
        return z if self.copies_state else z.clone()

    def probe(self, t: Tensor, z: Tensor, eager: bool = False) -> Tensor:
        """An evaluation that is no part of the solution, and so leaves no trace in the buffers."""
        buffers = self.module_state.snapshot()
        slope = self.evaluate(t, self.copy_of_state(z), eager)
        buffers.restore()
        return slope

    def first_slope(self, t: Time, z: Tensor) -> Tensor:
        return self.evaluate(self.clock.tensor(self.clock.leaving(t)), z)

    def probe_start(self, step: Step, rows: Flags, z: Tensor) -> Tensor:
        """A `probe` at the time of the step's first stage, which matters only in some rows."""
        return self.probe(self.time_on_one_side(float(step.t0), leaving=True), z)

    def time_on_one_side(self, t: Time, leaving: bool) -> Tensor:
        """`t` as the field gets it in a step that leaves from it, or else in one that arrives at it."""
        return self.clock.tensor(self.clock.leaving(t) if leaving else self.clock.stage_times(t, t, [1.0])[0])

    def attempt(self, t0: Time, t1: Time, z0: Tensor, slope: Tensor) -> Step:
        if self._undoes_nothing:
            return self._step(t0, t1, z0, slope, with_error=True)
        self._before_attempt = self.module_state.snapshot()
        step = self._step(t0, t1, z0, slope, with_error=True)
        if self.module_state.noise_appeared():
            self.undo_attempt()
            step = self._step(t0, t1, z0, slope, with_error=True)
        return step

    def accept(self, step: Step, rows: Flags) -> None:
        """Make an attempt the step that the solve goes on from."""
        step.stages = None  # only the controllers needed them, and the gradient method may keep the step

    def undo_attempt(self) -> None:
        self._before_attempt.restore()

    def retake(self, step: Step) -> Step:
        """The last attempt once more, so that only its accepted rows are in the graph."""
        self.undo_attempt()
        return self._step(step.t0, step.t1, step.z0, step.start_slope, with_error=False)

    def change_to_stiff_method(self, t: Time, rows: Flags) -> None:
        """Take the steps from `t` on with the stiff method."""
        self._stiff_from = t

    def is_stiff_at(self, t: Time) -> Any:
        return (
            self._stiff_from is not None and self.clock.direction * (float(t) - float(self._stiff_from)) >= 0
        )

    def is_smooth_at(self, t: Time) -> Flags:
        return not self.clock.jumps_at(t)

    @contextmanager
    def replaying(self, stats: Stats, repeats: bool = True) -> Iterator[None]:
        """The backward pass, whose evaluations are counted in `stats`."""
        if self.compiled is not None:
            self.compiled.forget_bindings()
        before = self.evaluations
        with self.module_state.replaying(repeats):
            yield
        stats.nfe_backward += self.evaluations - before

    def replay(self, t0: Time, t1: Time, z0: Tensor) -> Step:
        """An accepted step once more, without the stages that only served its error estimate."""
        z0 = self.copy_of_state(z0)
        return self._step(t0, t1, z0, self.first_slope(t0, z0), with_error=False)

    def prepare_interpolation(self, step: Step) -> None:
        """Add to `step` any stages that only the interpolant needs."""
        if step.interpolant is None or step.slopes is None:
            return
        if len(step.slopes) < len(step.interpolant.weights[0]):
            rows, slopes = step.interpolant.extra_stages, list(step.slopes)
            times, h = self._timing(step.t0, step.t1, [stage_time(row) for row in rows])
            probe = self._within(step.t0, step.t1, self.probe)
            for row, t in zip(rows, times, strict=True):
                slopes.append(probe(t, Sum.of(row).added_to(step.z0, h, slopes)))
            step.slopes = torch.stack(slopes)

    def _step(self, t0: Time, t1: Time, z0: Tensor, slope: Tensor, with_error: bool) -> Step:
        if self._stiff_from is not None and self.is_stiff_at(t0):
            return self._stiff_step(t0, t1, z0, slope, with_error)
        return self._explicit_step(t0, t1, z0, slope, with_error)

    def _explicit_step(self, t0: Time, t1: Time, z0: Tensor, slope: Tensor, with_error: bool) -> Step:
        scheme, clock = self._scheme if with_error else self._replay_scheme, self.clock
        self.evaluations += len(scheme.fractions)
        # Rewinding the random stream between stages cannot be compiled; the field alone still is.
        if self.compiled is not None and not self.module_state.noisy:
            timing = vector(
                [*clock.stage_times(t0, t1, scheme.fractions), t1 - t0], clock.dtype, clock.device
            )
            result = self.compiled.advance(scheme, self.tolerance, self.trace_error, timing, z0, slope)
        else:
            times, h = self._timing(t0, t1, scheme.fractions)
            evaluate = self._within(t0, t1, self._evaluator()) if times else self.field
            result = advance(evaluate, scheme, self.tolerance, self.trace_error, times, h, z0, slope)
        step = Step(t0, t1, z0, slope, self.interpolant, *result[:4])
        if step.error_ratio is not None:
            step.stages = [slope, *result[4:], *([] if step.end_slope is None else [step.end_slope])]
        return step

    @in_stiff_method()
    def _stiff_step(self, t0: Time, t1: Time, z0: Tensor, slope: Tensor, with_error: bool) -> Step:
        tableau, with_error = self._stiff, with_error and self.adaptive
        assert isinstance(tableau, RosenbrockTableau)
        interpolates = with_error and self._is_interpolated(t0, t1)
        extended, count = tableau.with_defects if any_of(interpolates) else tableau, len(tableau.a)
        start = self.clock.tensor(self.clock.leaving(t0))
        differentiable = torch.is_grad_enabled() and any(x.requires_grad for x in (start, z0, slope))
        probe, (times, h) = self._within(t0, t1, self.probe), self._timing(t0, t1, extended.times[1:])
        linear = linearise(probe, start, z0, differentiable, times[count - 2], self.tolerance, self.rounding)

        evaluate = self._within(t0, t1, self._evaluator())
        self.evaluations += count - 1
        fields = [partial(evaluate if i < count else probe, t) for i, t in enumerate(times, start=1)]
        stages = rosenbrock_stages(fields, extended, linear, h, z0, slope)
        step = Step(t0, t1, z0, slope, None, Sum.of(tableau.b).added_to(z0, h, stages), None, None)
        if self.interpolant is not None:
            step.interpolant, step.slopes = tableau.interpolant, torch.stack(stages[:count])
        if with_error:
            error = Sum.of_difference(tableau.b, tableau.b_embedded)
            step.error_ratio = error_ratio(error, self.tolerance, self.trace_error, h, z0, step.z1, stages)
            step.further_ratios = [self._defect_ratio(step, h, x, interpolates) for x in stages[count:]]
            if self.growing_modes is not None:
                size, ahead = size_of_step(t0, t1), self.clock.direction * size_of_step(t0, self.clock.end)
                growth = self.growing_modes.error_ratio(linear.by_state, z0, step.z1, slope, size, ahead)
                step.further_ratios.append(growth.reshape(self.tolerance.layout.batch))
        return step

    def _defect_ratio(self, step: Step, h: float | Tensor, stage: Tensor, rows: Flags) -> Tensor:
        weight = Sum.of([_SLOPE_WEIGHT if self.uses_slopes else 1.0])
        stage = self.tolerance.layout.where(rows, stage, torch.zeros_like(stage))
        return error_ratio(weight, self.tolerance, self.trace_error, h, step.z0, step.z1, [stage])

    def _is_interpolated(self, t0: Time, t1: Time) -> Flags:
        """Whether an output or an event may need the solution inside this step."""
        if self.inner_times is None:
            return t0 != t1
        inside = ((self.inner_times - t0) * (self.inner_times - t1) < 0).any(axis=0)
        return inside if isinstance(t1, np.ndarray) else bool(inside)

    def _evaluator(self, eager: bool = False) -> Evaluate:
        evaluate = self.field if eager or self.compiled is None else self._compiled_if_possible
        return self.module_state.with_one_draw(evaluate) if self.module_state.noisy else evaluate

    def _compiled_if_possible(self, t: Tensor, z: Tensor) -> Tensor:
        # Decided for each call: compiled code cannot draw from copies, and compiling may start a thread.
        if self.compiled is None or self.module_state.noise.uses_copies:
            return self.field(t, z)
        return self.compiled.evaluate(t, z)

    def _within(self, t0: Time, t1: Time, evaluate: Evaluate) -> Evaluate:
        """`evaluate`, as the stages of a step call it. Per-sample steps mask the rows that do not move."""
        return evaluate

    def _timing(self, t0: Time, t1: Time, fractions: Sequence[float]) -> tuple[list[Tensor], float | Tensor]:
        """The times that the field gets at these fractions of a step, and the step's size."""
        clock, h = self.clock, t1 - t0
        times = [clock.tensor(t) for t in clock.stage_times(t0, t1, fractions)] if fractions else []
        return times, clock.tensor(h) if isinstance(h, Traced) else h
