"""Handing a problem to the fastest engine that its plan allows."""

import logging
from dataclasses import replace
from typing import Any

import torch

from nodeflow.ode.errors import NonFiniteError, StepSizeError
from nodeflow.ode.field.inference import needs_autograd, with_autograd
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.python_engine import PythonSolve
from nodeflow.ode.solution import Solution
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
    except (NonFiniteError, StepSizeError):
        if (switch := plan.stepping.switch) is None:
            raise
    # Where the tolerances hide a fast mode, an unstable step can pass before the stiffness has shown.
    stiff = replace(plan.stepping, tableau=switch.stiff, switch=None)
    return _plainly_if_transformed(problem, replace(plan, stepping=stiff))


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
    field = getattr(problem.block, "func", None) or problem.block or problem.f
    kind = getattr(field, "__code__", type(field))
    if (kind, reason) not in _explained:
        _explained.add((kind, reason))
        name = getattr(field, "__qualname__", type(field).__qualname__)
        reason = reason.rstrip(".")  # it may be a whole sentence of torch's
        _log.warning(
            "The native engine cannot run %s, because %s. It runs on the %s engine.", name, reason, engine
        )
