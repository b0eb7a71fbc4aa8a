"""Each library on a workload, as a function that returns the gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from benchmarks.solvers.workloads import Workload
from nodeflow import ODEBlock, Solver


@dataclass(frozen=True)
class Contender:
    run: Callable[[], Tensor]
    evaluations: Callable[[], int]  # of the field in one run, forward and backward


class UnsupportedError(Exception):
    """The library cannot run this workload."""


def nodeflow(workload: Workload, **settings: Any) -> Contender:
    defaults = {"method": workload.method, "rtol": workload.rtol, "atol": workload.atol, "warm_start": True}
    block = ODEBlock(workload.field, Solver(**defaults | settings), t_span=(0.0, float(workload.t[-1])))

    def run() -> Tensor:
        z = block(workload.z0) if workload.end_only else block.trajectory(workload.z0, workload.t)
        return workload.gradient(z)

    return Contender(run, lambda: block.stats.nfe_forward + block.stats.nfe_backward)


def torchdiffeq(workload: Workload, adjoint: bool = False) -> Contender:
    import torchdiffeq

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

    # The whole batch is one sample: that is the error norm of the others, and torchode's quickest way.
    shape, t = workload.z0.shape, workload.t[None]
    term = torchode.ODETerm(lambda time, z: workload.field(time[0], z.view(shape)).reshape(1, -1))
    method = {"dopri5": torchode.Dopri5, "heun_euler": torchode.Heun}[workload.method](term)
    controller = torchode.IntegralController(workload.atol, workload.rtol, term=term)
    solver = torchode.AutoDiffAdjoint(method, controller, backprop_through_step_size_control=False)
    times = {"t_start": t[:, 0], "t_end": t[:, -1]} if workload.end_only else {"t_eval": t}
    return _counted(
        workload, lambda: solver.solve(torchode.InitialValueProblem(workload.z0.view(1, -1), **times)).ys
    )


def authors_aca(workload: Workload) -> Contender:
    from TorchDiffEqPack import odesolve_adjoint

    if not workload.end_only:
        raise UnsupportedError("it gives the end time only")
    method = {"heun_euler": "rk12"}.get(workload.method, workload.method)
    options = {"method": method, "h": None, "t0": 0.0, "t1": float(workload.t[-1]), "t_eval": None}
    options |= {"rtol": workload.rtol, "atol": workload.atol}
    return _counted(workload, lambda: odesolve_adjoint(workload.field, workload.z0, dict(options)))


def _counted(workload: Workload, solve: Callable[[], Tensor]) -> Contender:
    def run() -> Tensor:
        return workload.gradient(solve())

    def evaluations() -> int:
        calls = []
        with workload.field.register_forward_pre_hook(lambda *_: calls.append(None)):
            run()
        return len(calls)

    return Contender(run, evaluations)
