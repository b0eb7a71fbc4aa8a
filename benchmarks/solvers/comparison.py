"""All libraries on one workload."""

import copy
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from benchmarks.measure import median_seconds, peak_mb, print_table
from benchmarks.solvers import contenders, jax_contender
from benchmarks.solvers.contenders import Contender, UnsupportedError
from benchmarks.solvers.workloads import Workload

_KEPT = partial(contenders.nodeflow, graph_budget_mb=math.inf)
OURS: dict[str, Callable[[Workload], Contender]] = {
    "nodeflow": _KEPT,
    "nodeflow, warm start": partial(_KEPT, warm_start=True),
    "nodeflow, tolerances / 10": lambda workload: _KEPT(
        workload, rtol=workload.rtol / 10, atol=workload.atol / 10
    ),
    "nodeflow, budget 0": partial(contenders.nodeflow, graph_budget_mb=0),
    "nodeflow, compiled": partial(_KEPT, compile=True),
}
TORCH_PEERS: dict[str, Callable[[Workload], Contender]] = {
    "torchdiffeq": contenders.torchdiffeq,
    "torchdiffeq, adjoint": partial(contenders.torchdiffeq, adjoint=True),
    "torchode": contenders.torchode,
    "authors' ACA": contenders.authors_aca,
}
ALL = OURS | TORCH_PEERS | {"diffrax": jax_contender.diffrax, "CVODES": contenders.cvodes}


def compare(workload: Workload, names: list[str], seconds_each: float) -> None:
    entrants, notes = {}, []
    for name in names:
        began = time.perf_counter()
        try:
            entrant = ALL[name](workload)
        except (ModuleNotFoundError, UnsupportedError) as reason:
            notes.append(f"Skipped {name}: {reason}.")
            continue
        entrant.run()
        entrants[name] = entrant
        if entrant.engine() in ("inductor", "XLA"):
            notes.append(f"First call of {name}: {time.perf_counter() - began:.0f} s.")
        for _ in range(3 * (name in OURS)):  # lets a warm start settle
            entrant.run()

    jobs = {name: entrant.run for name, entrant in entrants.items()}
    seconds = median_seconds(jobs | {"field": _field_and_its_vjp(workload)}, seconds_each)
    in_torch = [seconds[name] for name in entrants if name in TORCH_PEERS]
    peers = {"fastest PyTorch peer": min(in_torch)} if in_torch else {}
    peers |= {name: seconds[name] for name in ("diffrax", "CVODES") if name in entrants}
    reference, rows = reference_gradient(workload), []
    for name, entrant in entrants.items():
        results: list[Tensor] = []
        memory = peak_mb(lambda: results.append(entrant.run()))  # noqa: B023
        error, evaluations = relative_error(results[0], reference), entrant.evaluations()
        limit = evaluations * seconds["field"] / _CALLS_PER_GRAPH
        rows.append(
            [
                f"{name} ({entrant.engine()})" if "compiled" in name else name,
                f"{1e3 * seconds[name]:.{2 if seconds[name] < 0.01 else 1}f}",
                *(f"{peer / seconds[name]:.2f}" for peer in peers.values()),
                f"{error:.1e}",
                evaluations or "",
                f"{memory:.1f}",
                f"{seconds[name] / limit:.2f}" if limit else "",
            ]
        )
    header = [
        "",
        "ms",
        *(f"{peer} / this" for peer in peers),
        "gradient error",
        "evaluations",
        "peak MiB",
        "time / limit",
    ]
    print_table(f"### {workload.name}", header, rows)
    print("", *notes, sep="\n")


_CALLS_PER_GRAPH = 6  # so that starting autograd's engine, which a solve does once, hardly counts


def _field_and_its_vjp(workload: Workload) -> Callable[[], object]:
    inputs = [workload.z0, *workload.field.parameters()]

    def job() -> object:
        slopes = [workload.field(workload.t[0], workload.z0) for _ in range(_CALLS_PER_GRAPH)]
        return torch.autograd.grad(slopes, inputs, [workload.z0.detach()] * _CALLS_PER_GRAPH)

    return job


def relative_error(gradient: Tensor, reference: Tensor) -> float:
    return float((gradient - reference).norm() / reference.norm())


def reference_gradient(workload: Workload) -> Tensor:
    if workload.name == "conv":
        # ReLU's kinks keep any error estimate from falling fast, and many fixed steps are cheaper.
        return contenders.nodeflow(workload, method="rk4", step_size=1 / 24).run()
    z0 = workload.z0.detach().double().requires_grad_()
    precise = replace(workload, field=copy.deepcopy(workload.field).double(), z0=z0)
    return contenders.nodeflow(precise, rtol=workload.rtol * 1e-4, atol=workload.atol * 1e-4).run()
