"""Steps on a grid that is known in advance."""

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.control.base import SolveContext
from nodeflow.ode.control.failures import non_finite_fixed_step
from nodeflow.ode.errors import MaxStepsError, SolverError, first_failure
from nodeflow.ode.field.state import is_batch_full, is_true
from nodeflow.ode.step.stepper import Step
from nodeflow.ode.time.clock import Clock, Time
from nodeflow.ode.torch_internals import as_array, is_transformed

_MAX_FIXED_STEPS = 10**7
# How many states wait to be checked for finite values together.
_UNCHECKED_STEPS = 256
_UNCHECKED_ELEMENTS = 2**17


class GridSteps(ABC):
    """The settings of any steps that do not depend on the solution."""

    stops: tuple[float, ...] = ()  # times at which a step must end
    most_unchecked = _UNCHECKED_STEPS  # states that are held until the next look for NaN

    @abstractmethod
    def grid(self, clock: Clock, output_times: list[float]) -> Iterator[float]:
        """The end of each step."""

    def __call__(self, context: SolveContext) -> "GridController":
        return GridController(self, context)


@dataclass(frozen=True)
class FixedSteps(GridSteps):
    """Steps of one size from the start. A step that would pass a stop, or the end, is cut there."""

    step_size: float
    stops: tuple[float, ...] = ()
    max_steps: int = 10_000  # only for a solve that has no end but an event
    most_unchecked: int = _UNCHECKED_STEPS

    def grid(self, clock: Clock, output_times: list[float]) -> Iterator[float]:
        refuse_too_many_steps(self.step_size, clock.start, clock.end)
        return self._ends(clock)

    def _ends(self, clock: Clock) -> Iterator[float]:
        stops = [clock.end, *reversed(clock.between_ends(self.stops))]
        for i in count(1):
            t = clock.start + clock.direction * i * self.step_size
            # Times that were rounded to float32 must not leave a sliver of a step.
            sliver = min(1e-4 + 2e-7 * i, 0.01) * self.step_size
            gap = math.inf
            while clock.direction * (float(stops[-1]) - float(t)) <= sliver:
                gap = abs(float(stops[-1]) - float(t))
                yield stops.pop()
                if not stops:
                    return
            if gap > sliver:
                yield t
            if i >= self.max_steps and math.isinf(clock.end):
                raise MaxStepsError(
                    f"No event had occurred at t={t:.6g}, after {i} steps. Check that the event function "
                    "crosses zero, give a finite end time, or raise max_steps.",
                    float(t),
                )


def refuse_too_many_steps(step_size: float, start: float, end: float) -> None:
    if _MAX_FIXED_STEPS < abs(float(end) - float(start)) / step_size < math.inf:
        raise ValueError(
            f"step_size={step_size:g} needs more than {_MAX_FIXED_STEPS:,} steps to cross "
            f"[{start:g}, {end:g}]. Take longer steps, or rescale time."
        )


class GridController:
    """Accepts every step, and waits for the device only when the solve is over.

    NaN and infinity last, so the number of finite states tells where a fault began.
    """

    warm_step: float | None = None

    def __init__(self, settings: GridSteps, context: SolveContext) -> None:
        self._clock, self._batch = context.clock, context.tolerance.layout.batch
        self._grid = self._clock.grid(lambda interval: settings.grid(interval, context.times))
        self._most_unchecked = settings.most_unchecked
        self._times = [self._clock.start]
        self._finite_steps: Tensor | int = 0
        self._unchecked: list[Tensor] = []
        self._latest: Step | None = None  # until its state is among the unchecked ones

    def propose(self, t: Time, z: Tensor, slope: Tensor) -> Time:
        if self._latest is not None:
            self._latest = None
            # This is that step's state, without a graph that the gradient method may have dropped.
            self._unchecked.append(z)
            if is_batch_full(len(self._unchecked), z, self._most_unchecked, _UNCHECKED_ELEMENTS):
                self._count_finite()
        try:
            return next(self._grid)
        except MaxStepsError:
            self.finish()  # a NaN state never meets its event, so report that first
            raise

    def accepts(self, step: Step) -> bool:
        self._times.append(step.t1)
        self._latest = step
        return True

    def finish(self) -> None:
        self._unchecked += [] if self._latest is None else [self._latest.z1]
        self._count_finite()
        finite, steps = self._finite_steps, len(self._times) - 1
        if isinstance(finite, Tensor) and is_true(finite < steps):
            # Under vmap each count is a batch of them.
            counts = np.reshape([as_array(count).min() for count in finite.flatten()], self._batch)
            # A sample that takes no step holds a copy of another, whose failure is the one to report.
            failed = (counts < steps) & (self._clock.start != self._clock.end)
            if failed.any():
                raise first_failure(failed, _non_finite_after, counts, np.array(self._times).T)

    def _count_finite(self) -> None:
        states, self._unchecked = self._unchecked, []
        if not states or _is_plainly_finite(states[-1]):
            self._finite_steps = self._finite_steps + len(states)
            return
        with torch.no_grad():
            stacked = torch.stack(states) if states[1:] else states[0].unsqueeze(0)
            sums = stacked.unsqueeze(-1).sum(tuple(range(1 + len(self._batch), stacked.dim() + 1)))
            self._finite_steps = self._finite_steps + sums.isfinite().sum(0)


def _non_finite_after(finite_steps: int, times: np.ndarray) -> SolverError:
    return non_finite_fixed_step(finite_steps, times[finite_steps], times[finite_steps + 1])


def _is_plainly_finite(z: Tensor) -> bool:
    """False also where it would take a wait to find out."""
    return type(z) is Tensor and z.is_cpu and not is_transformed() and cmath.isfinite(z.detach().sum().item())
