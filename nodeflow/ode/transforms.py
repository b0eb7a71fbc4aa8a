"""A solve under forward mode, a `torch.func` transform, a trace or an export.

All of them follow the forward pass's own operations. They would miss a replay and the adjoint's second solve,
and cannot see into compiled code. So the solve is plain operations, with all their graphs.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.torch_internals import in_func_transform, is_vmapped, map_tensors

_FIXED_STEPS = "fixed steps, such as Solver('rk4', step_size=0.1)"
_ROWS = "Stack the samples along dimension 0 of the state and set per_sample=True"


def in_plain_operations(plan: Plan) -> Plan:
    gradient = "naive" if plan.gradient == "naive" else "aca"
    return replace(
        plan, gradient=gradient, adjoint=None, graph_budget_mb=math.inf, max_checkpoints=None, compile=False
    )


def checked_for_transform(problem: Problem, plan: Plan) -> Problem:
    """`problem`, with checks that raise if its steps depend on values that the transform cannot read."""
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        _check_recordable(problem, plan)
    if not in_func_transform():
        return problem
    _refuse_vmapped(problem.t, f"vmap cannot give each sample its own times. {_ROWS}.")
    if problem.event is not None:
        message = f"vmap cannot stop each sample at its own event. {_ROWS}."
        problem = replace(problem, event=_not_vmapped(problem.event, message))
    elif plan.stepping.adaptive:
        message = f"vmap cannot give each sample its own adaptive steps. {_ROWS}, or take {_FIXED_STEPS}."
    else:
        return problem
    return replace(problem, f=_not_vmapped(problem.f, message))


@contextmanager
def without_tracer_warnings() -> Iterator[None]:
    """Silence the warnings about the solver's own checks, which a trace is right to leave out."""
    if not torch.jit.is_tracing():
        yield
        return
    with warnings.catch_warnings():
        own = r"nodeflow\.(?!ode\.time\.output_times)"
        warnings.filterwarnings("ignore", category=torch.jit.TracerWarning, module=own)
        yield


def _check_recordable(problem: Problem, plan: Plan) -> None:
    tool = "torch.jit.trace" if torch.jit.is_tracing() else "torch.export"
    if plan.stepping.adaptive or problem.event is not None:
        cause = "adaptive steps depend" if problem.event is None else "an event depends"
        raise ValueError(
            f"{tool} records the same steps for every input, but {cause} on the input. "
            f"Take {_FIXED_STEPS}{'' if problem.event is None else ', to a fixed end'}."
        )
    if plan.stepping.stiff_name:
        raise ValueError(
            f"{tool} cannot record the Jacobian that {plan.stepping.stiff_name} takes from autograd. "
            f"Use an explicit method with {_FIXED_STEPS}."
        )
    times = problem.t if isinstance(problem.t, tuple | list) else [problem.t]
    if torch.compiler.is_exporting() and any(isinstance(time, Tensor) for time in times):
        raise ValueError(
            "torch.export hides the values of tensors, but the times decide which fixed steps are recorded. "
            "Give them as Python numbers, such as t.tolist() taken before the export."
        )


def _not_vmapped(function: Callable[..., Any], message: str) -> Callable[..., Any]:
    """Only a call shows whether vmap reaches `function`, since any of its weights may be mapped."""

    def checked(t: Tensor, z: Any, *args: Any) -> Any:
        result = function(t, z, *args)
        _refuse_vmapped((z, result), message)
        return result

    return checked


def _refuse_vmapped(nested: Any, message: str) -> None:
    def check(tensor: Tensor) -> None:
        if is_vmapped(tensor):
            raise ValueError(message)

    map_tensors(check, nested)
