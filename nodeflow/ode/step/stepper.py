"""Single steps of one method on one field."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nodeflow.ode.field.function import Evaluate
from nodeflow.ode.field.layer_state import Layers, Snapshot
from nodeflow.ode.field.precision import resolution
from nodeflow.ode.methods.interpolant import Interpolant
from nodeflow.ode.methods.tableau import Tableau, stage_time
from nodeflow.ode.solution import Stats
from nodeflow.ode.step.compiled.engine import CompiledField
from nodeflow.ode.step.runge_kutta import Advance, Scheme, Sum, advance, scheme_of
from nodeflow.ode.step.tolerance import Tolerance
from nodeflow.ode.time.clock import Clock
from nodeflow.ode.time.traced import Traced, vector

# The first slope and the probe check the field. With most methods, nothing else would need it compiled alone.
_EAGER_EVALUATIONS = 2


@dataclass(slots=True)
class Step:
    """One attempt to go from `z0` at `t0` to `z1` at `t1`."""

    t0: float
    t1: float
    z0: Tensor
    start_slope: Tensor
    z1: Tensor
    end_slope: Tensor | None  # the derivative at t1, where the method has it anyway
    slopes: Tensor | None  # all stages, stacked, where the solve has outputs between steps
    error_ratio: Tensor | None

    @property
    def results(self) -> list[Tensor]:
        return [tensor for tensor in (self.z1, self.end_slope, self.slopes) if tensor is not None]

    def detached(self) -> "Step":
        """The same values without their graph."""
        z0, start_slope, z1 = self.z0.detach(), self.start_slope.detach(), self.z1.detach()
        end_slope, slopes = (None if x is None else x.detach() for x in (self.end_slope, self.slopes))
        return Step(self.t0, self.t1, z0, start_slope, z1, end_slope, slopes, None)


@dataclass
class Stepper:
    """Evaluates the field for the loop and for the replay, and counts the evaluations."""

    field: Evaluate
    layers: Layers
    clock: Clock
    tableau: Tableau
    tolerance: Tolerance
    adaptive: bool
    interpolant: Interpolant | None = None  # None if no output lies between steps
    trace_error: bool = False  # whether the error ratio is differentiable
    compiled: CompiledField | None = None
    field_dtypes: tuple[torch.dtype, ...] = ()  # that the field computes in
    evaluations: int = 0

    def __post_init__(self) -> None:
        self._before_attempt = Snapshot([])
        dense = self.interpolant is not None
        self._scheme = scheme_of(self.tableau, adaptive=self.adaptive, dense=dense)
        self._replay_scheme = scheme_of(self.tableau, adaptive=False, dense=dense, replay=True)

    @cached_property
    def rounding(self) -> float:
        """How far two evaluations at one point may differ, relatively, where kernels sum in any order."""
        dtypes = {self.clock.dtype, *self.field_dtypes}
        return min(100 * max(resolution(dtype, self.clock.device.type) for dtype in dtypes), 0.05)

    def evaluate(self, t: Tensor, z: Tensor) -> Tensor:
        """The derivative at (t, z). `z` is left as it is."""
        self.evaluations += 1
        slope = self._evaluator(eager=self.evaluations <= _EAGER_EVALUATIONS)(t, z.clone())
        self.layers.noise_appeared()
        return slope

    def probe(self, t: Tensor, z: Tensor) -> Tensor:
        """An evaluation that is no part of the solution, and so leaves no trace in the buffers."""
        buffers = self.layers.snapshot()
        slope = self.evaluate(t, z)
        buffers.restore()
        return slope

    def first_slope(self, t: float, z: Tensor) -> Tensor:
        return self.evaluate(self.clock.tensor(self.clock.leaving(t)), z)

    def attempt(self, t0: float, t1: float, z0: Tensor, slope: Tensor) -> Step:
        self._before_attempt = self.layers.snapshot()
        result = self._advance(self._scheme, t0, t1, z0, slope)
        if self.layers.noise_appeared():
            self.undo_attempt()
            result = self._advance(self._scheme, t0, t1, z0, slope)
        return Step(t0, t1, z0, slope, *result)

    def undo_attempt(self) -> None:
        self._before_attempt.restore()

    @contextmanager
    def replaying(self, stats: Stats) -> Iterator[None]:
        """The backward pass, whose evaluations are counted in `stats`."""
        if self.compiled is not None:
            self.compiled.forget_bindings()
        before = self.evaluations
        with self.layers.replaying():
            yield
        stats.nfe_backward += self.evaluations - before

    def replay(self, t0: float, t1: float, z0: Tensor) -> Step:
        """An accepted step once more, without the stages that only judged it."""
        slope = self.first_slope(t0, z0)
        return Step(t0, t1, z0, slope, *self._advance(self._replay_scheme, t0, t1, z0, slope))

    def prepare_interpolation(self, step: Step) -> None:
        """Add to `step` any stages that only the interpolant needs."""
        assert self.interpolant is not None and step.slopes is not None
        rows = self.interpolant.extra_stages
        if rows and len(step.slopes) == len(self.tableau.a):
            slopes, h = list(step.slopes), self._size(step.t0, step.t1)
            times = self.clock.stage_times(step.t0, step.t1, [stage_time(row) for row in rows])
            for row, t in zip(rows, times, strict=True):
                slopes.append(self.probe(self.clock.tensor(t), Sum.of(row).added_to(step.z0, h, slopes)))
            step.slopes = torch.stack(slopes)

    def _advance(self, scheme: Scheme, t0: float, t1: float, z0: Tensor, slope: Tensor) -> Advance:
        clock = self.clock
        times = clock.stage_times(t0, t1, scheme.fractions)
        self.evaluations += len(times)
        # Rewinding the random stream between stages cannot be compiled; the field alone still is.
        if self.compiled is not None and not self.layers.noisy:
            timing = vector([*times, t1 - t0], clock.dtype, clock.device)
            return self.compiled.advance(scheme, self.tolerance, self.trace_error, timing, z0, slope)
        tensors, h = [clock.tensor(t) for t in times], self._size(t0, t1)
        return advance(self._evaluator(), scheme, self.tolerance, self.trace_error, tensors, h, z0, slope)

    def _evaluator(self, eager: bool = False) -> Evaluate:
        evaluate = self.field if eager or self.compiled is None else self.compiled.evaluate
        return self.layers.with_one_draw(evaluate) if self.layers.noisy else evaluate

    def _size(self, t0: float, t1: float) -> float | Tensor:
        h = t1 - t0
        return self.clock.tensor(h) if isinstance(h, Traced) else h
