"""Solving an initial value problem."""

from collections.abc import Callable, Sequence
from typing import Any

from nodeflow.ode.plan import Problem
from nodeflow.ode.run import run
from nodeflow.ode.solution import Solution, StateT
from nodeflow.ode.solver import Solver, plan_of, solver_or_default
from nodeflow.ode.step.events.function import EventFunction
from nodeflow.ode.time.output_times import Times
from nodeflow.ode.torch_internals import uncompiled


@uncompiled
def solve(
    f: Callable[..., Any],
    z0: StateT,
    t: Times,
    solver: Solver | None = None,
    args: Sequence[Any] = (),
    *,
    event: EventFunction | None = None,
) -> Solution[StateT]:
    """Solve dz/dt = f(t, z, *args) from z(t[0]) = z0.

    The solution is differentiable in `z0`, `t`, `args` and every tensor that `f` uses.

    Args:
        f: The field. It gets the time as a 0-d tensor on the state's device, never outside the interval.
            With `per_sample` the time has the shape `[batch]`.
        z0: A floating-point tensor of any shape, or tuples and dicts of them, nested or not.
        t: The output times, increasing or decreasing. Repeats are allowed. With `per_sample` they may be
            `[times, batch]`.
        solver: The settings. By default, `Solver()`.
        args: Further arguments of `f`.
        event: Stop where any element of `event(t, z)` crosses zero. The last time may then be infinite.

    Raises:
        SolverError: If the solve fails numerically.
    """
    if not isinstance(args, tuple | list):
        raise TypeError(f"`args` must be a tuple, not a {type(args).__name__}. Write args=(value,).")
    return run(Problem(f, z0, t, tuple(args), event), plan_of(solver_or_default(solver)))[0]
