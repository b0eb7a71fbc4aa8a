"""Handing a problem to the fastest engine that its plan allows."""

import logging
import traceback
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.errors import MaxStepsError, NonFiniteError, StepSizeError, error_context, is_marked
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


def run(problem: Problem, plan: Plan, enables_autograd: bool = False) -> Result:
    """The solution, and a good first step for the next similar problem. A caller must be `uncompiled`.

    Args:
        enables_autograd: Call the field with autograd on, although the caller has switched it off.
    """
    try:
        return _on_fastest_engine(problem, plan, enables_autograd)
    except Exception as error:
        if not (isinstance(error, RuntimeError) and _lacks_autograd(error, enables_autograd)):
            with error_context(problem.block):
                if (result := _start_again(problem, plan, enables_autograd, error)) is None:
                    raise
            return result
    # The field has tried to differentiate its state, as a Hamiltonian network does.
    return run(problem, plan, enables_autograd=True)


def _on_fastest_engine(given: Problem, plan: Plan, enables_autograd: bool) -> Result:
    problem, wants_native, refusal = given, plan.compile, None
    with ExitStack() as modes:
        if is_transformed():
            problem, plan = checked_for_transform(problem, plan), in_plain_operations(plan)
            modes.enter_context(without_tracer_warnings())
            refusal = "forward mode, torch.func or a tracer needs to see its operations"
        if enables_autograd:
            problem = replace(problem, f=with_autograd(problem.f))
        if enables_autograd or _must_leave_inference_mode(plan):
            modes.enter_context(torch.inference_mode(False))
            modes.enter_context(torch.no_grad())

        if plan.compile:
            from nodeflow.ode import native  # those who never compile are spared its import

            native.refuse_outer_field()
            try:
                return native.NativeSolve(problem, plan).solve()
            except native.Refusal as error:
                refusal = str(error)
                if _lacks_autograd(error, enables_autograd):
                    raise RuntimeError(refusal) from None
                # The Python engine then compiles each step with Inductor, if that can gain anything.
                tries_inductor = not (enables_autograd or isinstance(error, native.NotWorthCompiling))
                plan = replace(plan, compile=tries_inductor)

        result = (SampleIntegrator if plan.per_sample else Integrator)(problem, plan).solve()
    if wants_native and refusal and _is_new(given, refusal):
        message = "The native engine cannot run %s, because %s. It runs on the %s engine."
        _log.warning(message, _name(given), refusal.rstrip("."), result[0].stats.engine)
    return result


def _lacks_autograd(error: BaseException, enables_autograd: bool) -> bool:
    """Whether the field failed only because the caller has switched autograd off."""
    return not (enables_autograd or torch.is_grad_enabled()) and needs_autograd(error)


def _must_leave_inference_mode(plan: Plan) -> bool:
    """That mode hides changes in place, and records no graph from which to take a Jacobian or a trace."""
    if torch.is_grad_enabled() or not torch.is_inference_mode_enabled():
        return False
    return bool(plan.semantics.copies_state or plan.compile or plan.stepping.stiff_name)


def _start_again(problem: Problem, plan: Plan, enables_autograd: bool, error: Exception) -> Result | None:
    """The result with other settings, if `error` may come from a choice that the solver made by itself."""

    def again(**changes: Any) -> Result:
        traceback.clear_frames(error.__traceback__)  # they hold the graph of the solve that failed
        return run(problem, replace(plan, stepping=replace(plan.stepping, **changes)), enables_autograd)

    control, switch = plan.stepping.control, plan.stepping.switch
    is_at_limit = isinstance(error, MaxStepsError | StepSizeError) and is_marked(error, "tighter tolerances")
    if is_at_limit and isinstance(control, AdaptiveSteps) and control.tightens:
        result = again(control=replace(control, tightens=False))
        if _is_new(problem, "tighter tolerances"):
            message = (
                "The solver had tightened the tolerances for the gradient of %s, but met a limit and started "
                "again without that, so the gradient may be less accurate. Allow more steps or shorter ones."
            )
            _log.warning(message, _name(problem))
        return result
    if switch is None:
        return None
    # Where the tolerances hide a fast mode, an unstable step can pass before the stiffness has shown.
    if isinstance(error, NonFiniteError | StepSizeError):
        with suppress(Exception):
            return again(tableau=switch.stiff, switch=None)
    # The stiff method asks more of a field than the explicit one, which may well succeed where it has failed.
    if is_marked(error, "stiff method"):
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
    field = getattr(problem.block, "func", None) or problem.block or problem.f
    return field.func if isinstance(field, partial) else field
