"""Handing a problem and its plan to an engine."""

from dataclasses import replace
from typing import Any

import torch

from nodeflow.ode.field.inference import needs_autograd, with_autograd
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.python_engine import PythonSolve
from nodeflow.ode.solution import Solution
from nodeflow.ode.torch_internals import in_func_transform, uncompiled


@uncompiled
def run(problem: Problem, plan: Plan) -> tuple[Solution[Any], float | None]:
    """The solution, and a good first step for the next similar problem."""
    if in_func_transform():
        raise TypeError("A solve cannot run under a torch.func transform. Use torch.autograd.grad instead.")
    if torch.is_grad_enabled():
        return PythonSolve(problem, plan).solve()
    with torch.inference_mode(False), torch.no_grad():
        try:
            return PythonSolve(problem, plan).solve()
        except RuntimeError as error:
            if not needs_autograd(error):
                raise
        return PythonSolve(replace(problem, f=with_autograd(problem.f)), replace(plan, compile=False)).solve()
