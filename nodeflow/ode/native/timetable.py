"""The output times and the fixed steps of a native solve, and the errors that say where it failed."""

from itertools import zip_longest

import numpy as np
from torch import Tensor

from nodeflow.ode.control import failures
from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.control.fixed import GridSteps
from nodeflow.ode.errors import SolverError, in_sample
from nodeflow.ode.native.refusal import NotWorthCompiling, Refusal
from nodeflow.ode.native.runtime.structures import Status
from nodeflow.ode.plan import Plan
from nodeflow.ode.time.clock import Clock, warn_if_unresolved
from nodeflow.ode.time.output_times import Times, read_sample_times, read_time_array
from nodeflow.ode.time.traced import Traced


class Timetable:
    """Each table has one column, or with `per_sample` a column for each row of the state.

    Attributes:
        outputs: The output times.
        grid: The ends of fixed steps, or None.
    """

    def __init__(self, t: Times, plan: Plan, start: Tensor) -> None:
        self._plan = plan
        if plan.per_sample:
            self.outputs, differentiable = read_sample_times(t, len(start), open_ended=False)
        else:
            self.outputs, differentiable = read_time_array(t)
        if differentiable is not None:
            raise Refusal("its times need a gradient")
        self._intervals = list(zip(self.outputs[0].tolist(), self.outputs[-1].tolist(), strict=True))
        if all(first == last for first, last in self._intervals):
            raise NotWorthCompiling("its interval has no length")
        warn_if_unresolved(*self._intervals[0], start.dtype)
        control = plan.stepping.control
        if isinstance(control, AdaptiveSteps) and Traced in map(type, control.stops):
            raise Refusal("its steps need a gradient")
        self.grid = self._fixed_grid(control, start) if isinstance(control, GridSteps) else None

    def failure(self, status: int, row: int, own: np.void, z: Tensor) -> SolverError:
        """`own` is the `Progress` of the row that failed, and `z` the state that was reached."""
        t, size, _, accepted, rejected, stiff = own.item()
        control, per_sample = self._plan.stepping.control, self._plan.per_sample
        if self.grid is not None:
            error = failures.non_finite_fixed_step(accepted, t, float(self.grid[accepted, row]))
        else:
            assert isinstance(control, AdaptiveSteps)
            state = z[row] if per_sample else z
            progress = failures.Progress(
                *self._intervals[row], t, state, size, accepted, rejected, bool(stiff)
            )
            if status == Status.TOO_SHORT:
                error = progress.too_short(control.min_step)
            elif status == Status.OUT_OF_STEPS:
                error = progress.out_of_steps(control.max_steps)
            else:
                error = progress.non_finite()
        return in_sample(row, error) if per_sample else error

    def _fixed_grid(self, control: GridSteps, like: Tensor) -> np.ndarray:
        grids = {}
        for first, last in set(self._intervals):
            clock = Clock(first, last, like, self._plan.stepping.jumps)
            grid = grids[first, last] = list(control.grid(clock, self.outputs[:, 0].tolist()))
            if Traced in map(type, grid):
                raise Refusal("its steps need a gradient")
            if first != last and len({first, *grid}) <= len(grid):
                raise NotWorthCompiling("its steps are too short for the times to tell apart")
        return np.array([*zip_longest(*map(grids.__getitem__, self._intervals), fillvalue=np.nan)])
