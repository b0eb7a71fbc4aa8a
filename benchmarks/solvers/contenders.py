"""Each library on a workload, as a function that returns the gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from benchmarks.solvers.workloads import Workload, robertson_slopes
from nodeflow import ODEBlock, Solver


@dataclass(frozen=True)
class Contender:
    run: Callable[[], Tensor]
    evaluations: Callable[[], int]  # of the field in one run, forward and backward; 0 if unknown
    engine: Callable[[], str] = lambda: ""


class UnsupportedError(Exception):
    """The library cannot run this workload."""


def nodeflow(workload: Workload, **settings: Any) -> Contender:
    defaults = {
        "method": workload.method,
        "rtol": workload.rtol,
        "atol": workload.atol,
    }
    defaults |= {"per_sample": True} if workload.per_sample else {}
    block = ODEBlock(workload.field, Solver(**defaults | settings), t_span=(0.0, float(workload.t[-1])))

    def run() -> Tensor:
        z = block(workload.z0) if workload.end_only else block.trajectory(workload.z0, workload.t)
        return workload.gradient(z)

    return Contender(
        run, lambda: block.stats.nfe_forward + block.stats.nfe_backward, lambda: block.stats.engine
    )


def torchdiffeq(workload: Workload, adjoint: bool = False) -> Contender:
    import torchdiffeq

    if workload.stiff or workload.per_sample:
        raise UnsupportedError("it has neither per-sample steps nor a stiff method with gradients")
    method = {"heun_euler": "adaptive_heun"}.get(workload.method, workload.method)
    settings: dict[str, Any] = {"method": method, "rtol": workload.rtol, "atol": workload.atol}
    odeint = torchdiffeq.odeint_adjoint if adjoint else torchdiffeq.odeint
    if adjoint:
        settings["adjoint_options"] = {"norm": "seminorm"}

    def solve() -> Tensor:
        z = odeint(workload.field, workload.z0, workload.t, **settings)
        return z[-1] if workload.end_only else z

    return _counted(workload, solve)


def torchode(workload: Workload) -> Contender:
    import torchode

    if workload.stiff:
        raise UnsupportedError("it has no stiff method")
    # With shared steps the whole batch is one sample: that is the others' error norm, and the quickest way.
    shape, samples = workload.z0.shape, len(workload.z0) if workload.per_sample else 1
    t = workload.t.expand(samples, -1)
    term = torchode.ODETerm(lambda time, z: workload.field(time[0], z.view(shape)).reshape(samples, -1))
    method = {"dopri5": torchode.Dopri5, "heun_euler": torchode.Heun}[workload.method](term)
    controller = torchode.IntegralController(workload.atol, workload.rtol, term=term)
    solver = torchode.AutoDiffAdjoint(method, controller, backprop_through_step_size_control=False)
    times = {"t_start": t[:, 0], "t_end": t[:, -1]} if workload.end_only else {"t_eval": t}
    return _counted(
        workload,
        lambda: solver.solve(torchode.InitialValueProblem(workload.z0.view(samples, -1), **times)).ys,
    )


def authors_aca(workload: Workload) -> Contender:
    from TorchDiffEqPack import odesolve_adjoint

    if not workload.end_only:
        raise UnsupportedError("it gives the end time only")
    method = {"heun_euler": "rk12"}.get(workload.method, workload.method)
    options = {"method": method, "h": None, "t0": 0.0, "t1": float(workload.t[-1]), "t_eval": None}
    options |= {"rtol": workload.rtol, "atol": workload.atol}
    return _counted(workload, lambda: odesolve_adjoint(workload.field, workload.z0, dict(options)))


def cvodes(workload: Workload) -> Contender:
    """SUNDIALS' BDF through CasADi, with forward sensitivities."""
    import casadi

    if workload.name != "robertson":
        raise UnsupportedError("it is here for the stiff problem")
    z, log_rates, inputs = casadi.SX.sym("z", 3), casadi.SX.sym("p", 3), casadi.MX.sym("inputs", 6)
    slopes = robertson_slopes(casadi.vertsplit(z), casadi.vertsplit(casadi.exp(log_rates)))
    system, t = {"x": z, "p": log_rates, "ode": casadi.vertcat(*slopes)}, workload.t.tolist()
    options = {"reltol": workload.rtol, "abstol": workload.atol, "enable_reverse": False}
    states = casadi.integrator("solve", "cvodes", system, t[0], t, options)(x0=inputs[:3], p=inputs[3:])["xf"]
    loss = casadi.sumsqr(states) / states.numel()
    gradient = casadi.Function("gradient", [inputs], [casadi.jtimes(loss, inputs, casadi.DM.eye(6))])
    values = torch.cat([workload.z0, *workload.field.parameters()]).tolist()
    return Contender(lambda: torch.from_numpy(gradient(values).full()[0]), lambda: 0)


def _counted(workload: Workload, solve: Callable[[], Tensor]) -> Contender:
    def run() -> Tensor:
        return workload.gradient(solve())

    def evaluations() -> int:
        calls = []
        with workload.field.register_forward_pre_hook(lambda *_: calls.append(None)):
            run()
        return len(calls)

    return Contender(run, evaluations)
