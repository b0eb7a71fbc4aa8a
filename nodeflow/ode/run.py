"""Handing a problem to the fastest engine that its plan allows."""

import logging
import traceback
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import torch

from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.errors import MaxStepsError, NonFiniteError, SolverError, StepSizeError, is_marked_as_stiff
from nodeflow.ode.field.inference import with_autograd
from nodeflow.ode.integrator import Integrator
from nodeflow.ode.per_sample.integrator import SampleIntegrator
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.solution import Solution
from nodeflow.ode.torch_internals import is_transformed, needs_autograd
from nodeflow.ode.transforms import checked_for_transform, in_plain_operations, without_tracer_warnings

Result = tuple[Solution[Any], float | None]

_log = logging.getLogger("nodeflow")
_explained: set[tuple[object, str]] = set()


def run(given: Problem, given_plan: Plan, enables_autograd: bool = False) -> Result:
    """The solution, and a good first step for the next similar problem. A caller must be `uncompiled`.

    Args:
        enables_autograd: Call the field with autograd on, although the caller has switched it off.
    """
    problem, plan, refusal = given, given_plan, None
    may_enable_autograd = not (enables_autograd or torch.is_grad_enabled())
    try:
        with ExitStack() as modes:
            if is_transformed():
                problem, plan = checked_for_transform(problem, plan), in_plain_operations(plan)
                modes.enter_context(without_tracer_warnings())
                refusal = "forward mode, torch.func or a tracer needs to see its operations"
            if enables_autograd:
                problem = replace(problem, f=with_autograd(problem.f))
            if enables_autograd or (may_enable_autograd and _must_leave_inference_mode(plan)):
                modes.enter_context(torch.inference_mode(False))
                modes.enter_context(torch.no_grad())

            if plan.compile:
                from nodeflow.ode import native  # those who never compile are spared its import

                native.refuse_outer_field()
                try:
                    return native.NativeSolve(problem, plan).solve()
                except native.Refusal as error:
                    refusal = str(error)
                    if may_enable_autograd and needs_autograd(error):
                        raise RuntimeError(refusal) from None
                    # The Python engine then compiles each step with Inductor, if that can gain anything.
                    plan = replace(
                        plan, compile=not (enables_autograd or isinstance(error, native.NotWorthCompiling))
                    )

            result = (SampleIntegrator if plan.per_sample else Integrator)(problem, plan).solve()
    except Exception as error:
        if isinstance(error, SolverError) and error.block is None:
            error.block = given.block
        if not (may_enable_autograd and isinstance(error, RuntimeError) and needs_autograd(error)):
            if (result_again := _start_again(given, given_plan, enables_autograd, error)) is None:
                raise
            return result_again
    else:
        if given_plan.compile and refusal and _is_new(given, refusal):
            message = "The native engine cannot run %s, because %s. It runs on the %s engine."
            _log.warning(message, _name(given), refusal.rstrip("."), result[0].stats.engine)
        return result
    # The field has tried to differentiate its state, as a Hamiltonian network does.
    return run(given, given_plan, enables_autograd=True)


def _must_leave_inference_mode(plan: Plan) -> bool:
    """That mode hides changes in place, and records no graph from which to take a Jacobian or a trace."""
    return torch.is_inference_mode_enabled() and bool(
        plan.semantics.copies_state or plan.compile or plan.stepping.stiff_name
    )


def _start_again(problem: Problem, plan: Plan, enables_autograd: bool, error: Exception) -> Result | None:
    """The result with other settings, if `error` may come from a choice that the solver made by itself."""

    def again(**changes: Any) -> Result:
        traceback.clear_frames(error.__traceback__)  # they hold the graph of the solve that failed
        return run(problem, replace(plan, stepping=replace(plan.stepping, **changes)), enables_autograd)

    control, switch = plan.stepping.control, plan.stepping.switch
    is_at_limit = isinstance(error, MaxStepsError | StepSizeError) and error.after_tightening
    if is_at_limit and isinstance(control, AdaptiveSteps) and control.tightens:
        return again(control=replace(control, tightens=False))
    if switch is None:
        return None
    # Where the tolerances hide a fast mode, an unstable step can pass before the stiffness has shown.
    if isinstance(error, NonFiniteError | StepSizeError):
        with suppress(Exception):
            return again(tableau=switch.stiff, switch=None)
    # The stiff method asks more of a field than the explicit one, which may well succeed where it has failed.
    if is_marked_as_stiff(error):
        if _is_new(problem, f"{switch.name} after {type(error).__name__}"):
            message = "%s cannot use %s on %s, and starts again with %s alone. %s"
            _log.warning(message, switch.name, switch.stiff.name, _name(problem), switch.explicit.name, error)
        with suppress(MaxStepsError):  # the problem does need the stiff method, so `error` is the cause
            return again(tableau=switch.explicit, switch=None)
    return None


def _is_new(problem: Problem, remark: str) -> bool:
    """Whether `remark` is made for the first time about a field of this kind."""
    field = _field(problem)
    key = getattr(field, "__code__", type(field)), remark
    is_new = key not in _explained
    _explained.add(key)
    return is_new


def _name(problem: Problem) -> str:
    field = _field(problem)
    return getattr(field, "__qualname__", type(field).__qualname__)


def _field(problem: Problem) -> object:
    return getattr(problem.block, "func", None) or problem.block or problem.f
