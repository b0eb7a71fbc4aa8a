"""Handing a problem to the fastest engine that its plan allows."""

import logging
import traceback
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from nodeflow.ode.errors import MaxStepsError, NonFiniteError, SolverError, StepSizeError
from nodeflow.ode.field.inference import needs_autograd, with_autograd
from nodeflow.ode.methods.stiff import RosenbrockTableau
from nodeflow.ode.methods.tableau import Tableau
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.python_engine import PythonSolve
from nodeflow.ode.solution import Solution
from nodeflow.ode.step import stiff
from nodeflow.ode.torch_internals import is_transformed, uncompiled
from nodeflow.ode.transforms import followable, in_plain_operations, without_tracer_warnings

Result = tuple[Solution[Any], float | None]

_log = logging.getLogger("nodeflow")
_explained: set[tuple[object, str]] = set()


@uncompiled
def run(problem: Problem, plan: Plan) -> Result:
    """The solution, and a good first step for the next similar problem."""
    try:
        return _plainly_if_transformed(problem, plan)
    except Exception as error:
        if plan.stepping.switch is None or (result := _with_each_method_alone(problem, plan, error)) is None:
            raise
        return result


def _with_each_method_alone(problem: Problem, plan: Plan, error: Exception) -> Result | None:
    """Start again after `error` has ended a solve that chooses its own method. None if that is no remedy."""
    switch = plan.stepping.switch
    assert switch is not None

    def alone(tableau: Tableau | RosenbrockTableau) -> Result:
        traceback.clear_frames(error.__traceback__)  # they hold the graph of the solve that failed
        stepping = replace(plan.stepping, tableau=tableau, switch=None)
        return _plainly_if_transformed(problem, replace(plan, stepping=stepping))

    # Where the tolerances hide a fast mode, an unstable step can pass before the stiffness has shown.
    if isinstance(error, NonFiniteError | StepSizeError):
        with suppress(Exception):
            return alone(switch.stiff)
    # The stiff method asks more of a field than the explicit one, which may well succeed where it has failed.
    if _is_from_stiff_method(error):
        if _is_new(problem, f"{switch.name} after {type(error).__name__}"):
            message = "%s cannot use %s on %s, and starts again with %s alone. %s"
            _log.warning(message, switch.name, switch.stiff.name, _name(problem), switch.explicit.name, error)
        with suppress(MaxStepsError):  # the problem does need the stiff method, so `error` is the cause
            return alone(switch.explicit)
    return None


def _is_from_stiff_method(error: Exception) -> bool:
    """Whether no step of that method would do, or its Jacobian or one of its stages has raised `error`."""
    packages = (frame.f_globals.get("__package__") for frame, _ in traceback.walk_tb(error.__traceback__))
    return (isinstance(error, SolverError) and error.in_stiff_step) or stiff.__name__ in packages


def _plainly_if_transformed(problem: Problem, plan: Plan) -> Result:
    if not is_transformed():
        return _with_autograd_if_needed(problem, plan)
    with without_tracer_warnings():
        result = _with_autograd_if_needed(followable(problem, plan), in_plain_operations(plan))
    if plan.compile:
        _explain_once(problem, "forward mode, torch.func or a tracer needs to see its operations", "python")
    return result


def _with_autograd_if_needed(problem: Problem, plan: Plan) -> Result:
    if torch.is_grad_enabled():
        return _on_fastest_engine(problem, plan, problem)
    # Inference mode records no graph, from which a stiff method would take a Jacobian of zero.
    can_stay = plan.as_written and not (plan.compile or plan.stepping.stiff_name)
    leaves_inference = torch.is_inference_mode_enabled() and not can_stay
    try:
        if not leaves_inference:
            return _on_fastest_engine(problem, plan, problem)
        with torch.inference_mode(False), torch.no_grad():
            return _on_fastest_engine(problem, plan, problem)
    except RuntimeError as error:
        if not needs_autograd(error):
            raise
    with torch.inference_mode(False), torch.no_grad():
        return _on_fastest_engine(replace(problem, f=with_autograd(problem.f)), plan, problem)


def _on_fastest_engine(problem: Problem, plan: Plan, given: Problem) -> Result:
    """`given` is the problem as the user stated it."""
    if not plan.compile:
        return PythonSolve(problem, plan).solve()
    from nodeflow.ode import native  # those who never compile are spared its import

    native.refuse_outer_field()
    try:
        return native.NativeSolve(problem, plan).solve()
    except native.Refusal as refusal:
        reason = str(refusal)
        if not torch.is_grad_enabled() and problem is given and needs_autograd(refusal):
            raise RuntimeError(reason) from None
        plan = replace(plan, compile=problem is given and not isinstance(refusal, native.NotWorthCompiling))
    result = PythonSolve(problem, plan).solve()
    _explain_once(given, reason, result[0].stats.engine)
    return result


def _explain_once(problem: Problem, reason: str, engine: str) -> None:
    if _is_new(problem, reason):
        message = "The native engine cannot run %s, because %s. It runs on the %s engine."
        _log.warning(message, _name(problem), reason.rstrip("."), engine)  # torch's reasons are sentences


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
