"""A case as a user would write it, for each entry point."""

import math

import torch

from nodeflow import ODEBlock, Solver, odeint, odeint_adjoint, odeint_event, solve
from tests.ode.combinations.accuracy import step_size, tolerance
from tests.ode.combinations.problem import Result
from tests.ode.combinations.table import ADJOINTS, TORCHDIFFEQ, Outcome, expected_of

_TORCHDIFFEQ_NAMES = {
    ("rk23", "adaptive"): "bosh3",
    ("heun_euler", "adaptive"): "adaptive_heun",
    ("heun_euler", "fixed"): "heun2",
    ("rk38", "fixed"): "rk4",
}


def solved(case, problem):
    with torch.set_grad_enabled(case.gradient != "no_grad"):
        return (_as_torchdiffeq if case.entry in TORCHDIFFEQ else _with_a_solver)(case, problem)


def _budget(case):
    is_native = case.engine == "native" and expected_of(case)[0] == Outcome.RUNS
    part = 0.002 if is_native else 0.2  # a native step's record is far smaller than a graph
    return {"partly_kept": part, "replayed": 0}.get(case.memory, math.inf)


def _cautious(attempt):
    factor = 0.8 * max(attempt.error_ratio, 1e-12) ** (-1 / attempt.order)
    return attempt.error_ratio <= 1, attempt.size * min(max(factor, 0.1), 4)


def solver_for(case):
    return Solver(
        case.method,
        rtol=tolerance(case),
        atol=tolerance(case),
        gradient={"no_grad": "aca", "adjoint_by_dopri5": "adjoint"}.get(case.gradient, case.gradient),
        adjoint_method="dopri5" if case.gradient == "adjoint_by_dopri5" else None,
        step_size=step_size(case) if case.steps == "fixed" else None,
        graph_budget_mb=_budget(case),
        max_checkpoints=4 if case.memory == "max_checkpoints" else None,
        compile=case.engine != "python",
        per_sample=case.per_sample,
        control_gradient=case.control_gradient,
        controller=_cautious if case.controller == "own_controller" else case.controller,
    )


def _with_a_solver(case, problem):
    solver, field, z0, t, args = solver_for(case), problem.field, problem.z0, problem.t, problem.args
    if case.entry == "solve":
        solution = solve(field, z0, t, solver, args, event=problem.event)
    elif case.times == "ends" and problem.event is None:  # `forward` has a path of its own for the last state
        end = ODEBlock(field, solver, t.tolist())(z0, *args)
        return Result(torch.stack([problem.as_array(z0), problem.as_array(end)]))
    else:
        solution = ODEBlock(field, solver).solve(z0, t, *args, event=problem.event)
    outputs, event = problem.as_array(solution.z), solution.event
    return Result(outputs) if event is None else Result(outputs, event.t, problem.as_array(event.z))


def _as_torchdiffeq(case, problem):
    options = {"compile": case.engine != "python", "graph_budget_mb": _budget(case)}
    if case.steps == "fixed":  # the default, a straight line, is as accurate as Euler's steps only
        options |= {"step_size": step_size(case), "interp": "linear" if case.method == "euler" else "cubic"}
    method = _TORCHDIFFEQ_NAMES.get((case.method, case.steps), case.method)
    settings = {"method": method, "rtol": tolerance(case), "atol": tolerance(case), "options": options}
    if case.gradient == "adjoint_by_dopri5":
        settings |= {"adjoint_method": "dopri5", "adjoint_options": {}}
    function = odeint_adjoint if case.entry == "odeint_adjoint" or case.gradient in ADJOINTS else odeint
    field, z0, t = problem.field, problem.z0, problem.t
    if problem.event is None:
        return Result(problem.as_array(function(field, z0, t, **settings)))
    if case.entry == "odeint_event":
        settings |= {"odeint_interface": function, "reverse_time": case.times == "decreasing"}
        function, t = odeint_event, t[0]
    time, states = function(field, z0, t, event_fn=problem.event, **settings)
    outputs = problem.as_array(states)
    return Result(outputs, time, outputs[-1])
