"""How nodeflow's time and memory grow with the steps, the output times and the batch."""

import math
from dataclasses import replace

import torch

from benchmarks.measure import median_seconds, peak_mb, print_table
from benchmarks.solvers import contenders
from benchmarks.solvers.workloads import Workload, build


def _resized(workload: Workload, batch: int, outputs: int) -> Workload:
    z0 = torch.randn(batch, *workload.z0.shape[1:], requires_grad=True)
    return replace(workload, z0=z0, t=torch.linspace(0, float(workload.t[-1]), outputs))


def growth(seconds_each: float) -> None:
    """Fixed steps, so that each factor changes alone."""
    small, rows = build("small"), []
    sizes = {
        "base": (20, 50, 512),
        "steps": (200, 50, 512),
        "outputs": (20, 500, 512),
        "batch": (20, 50, 5120),
    }
    for budget in (math.inf, 0):
        jobs = {
            name: contenders.nodeflow(
                _resized(small, batch, outputs), step_size=5 / steps, graph_budget_mb=budget
            ).run
            for name, (steps, outputs, batch) in sizes.items()
        }
        seconds = median_seconds(jobs, seconds_each)
        memory = {name: peak_mb(job) for name, job in jobs.items()}
        for label, values, unit in (("time", seconds, 1e3), ("peak memory", memory, 1)):
            base = f"{unit * values['base']:.1f} {'ms' if values is seconds else 'MiB'}"
            factors = [f"x {values[name] / values['base']:.1f}" for name in list(sizes)[1:]]
            rows.append([f"{label}, budget {budget}", base, *factors])
    header = ["", "20 steps, 50 outputs, batch 512", "10 x steps", "10 x outputs", "10 x batch"]
    print_table("### Growth (the field of small)", header, rows)


def memory_per_step() -> None:
    conv = build("conv")

    def peak(steps: int, budget: float) -> float:
        return peak_mb(contenders.nodeflow(conv, step_size=1 / steps, graph_budget_mb=budget).run)

    peak(2, 0)  # the first convolutions allocate for good
    state_mb, few, many = conv.z0.nbytes / 2**20, peak(4, 0), peak(104, 0)
    rows = [["peak growth per step at budget 0", f"{(many - few) / 100 / state_mb:.2f} states"]]
    replayed = peak(20, 0)
    for budget in (64, 256):
        rows.append(
            [
                f"extra peak at budget {budget}, 20 steps",
                f"{(peak(20, budget) - replayed) / budget:.2f} budgets",
            ]
        )
    print_table("### Memory (conv)", ["", "measured"], rows)
