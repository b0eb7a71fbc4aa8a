"""Time and memory of one NODE18 training step, for each gradient method and budget, and on torchdiffeq."""

import argparse
import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator
from torch import Tensor, nn

from benchmarks.measure import median_seconds, peak_mb, print_machine, print_table
from nodeflow import ODEBlock, Solver
from nodeflow.block import named_blocks
from nodeflow.networks import NODE18

RECIPE = Solver("heun_euler", rtol=1e-2, atol=1e-2, warm_start=True)
BUDGETS_MB = (0, 16, 48, math.inf)


class OnTorchdiffeq(nn.Module):
    """The same block, solved by torchdiffeq."""

    def __init__(self, block: ODEBlock, adjoint: bool, **settings: Any) -> None:
        import torchdiffeq

        super().__init__()
        self.block = block
        if adjoint:
            settings |= {"adjoint_params": tuple(block.parameters()), "adjoint_options": {"norm": "seminorm"}}
        self.odeint = partial(torchdiffeq.odeint_adjoint if adjoint else torchdiffeq.odeint, **settings)

    def forward(self, z: Tensor) -> Tensor:
        return self.odeint(self.block.dynamics, z, torch.tensor([0.0, 1.0]))[-1]


class Result(NamedTuple):
    seconds: float
    peak_mb: float
    evaluations: int


def _with_solver(network: nn.Module, **changes: Any) -> None:
    for block in named_blocks(network).values():
        block.solver = replace(RECIPE, **changes)


def _on_torchdiffeq(network: nn.Module, **settings: Any) -> None:
    for name, block in named_blocks(network).items():
        network.set_submodule(name, OnTorchdiffeq(block, **settings))


def _contenders() -> dict[str, Callable[[nn.Module], None]]:
    equal = {"method": "adaptive_heun", "rtol": 1e-2, "atol": 1e-2}
    papers = {"method": "dopri5", "rtol": 1e-5, "atol": 1e-5}
    return {
        **{f"ACA, budget {budget}": partial(_with_solver, graph_budget_mb=budget) for budget in BUDGETS_MB},
        "ACA, cold start": partial(_with_solver, graph_budget_mb=math.inf, warm_start=False),
        "adjoint": partial(_with_solver, gradient="adjoint"),
        "naive": partial(_with_solver, gradient="naive"),
        "torchdiffeq": partial(_on_torchdiffeq, adjoint=False, **equal),
        "torchdiffeq, adjoint": partial(_on_torchdiffeq, adjoint=True, **equal),
        "torchdiffeq, paper's settings": partial(_on_torchdiffeq, adjoint=False, **papers),
        "torchdiffeq, adjoint, paper's settings": partial(_on_torchdiffeq, adjoint=True, **papers),
    }


def _training_step(network: nn.Module, batch_size: int) -> Callable[[], None]:
    generator = torch.Generator().manual_seed(0)
    images = torch.randn(batch_size, 3, 32, 32, generator=generator)
    labels = torch.randint(10, (batch_size,), generator=generator)
    optimizer = torch.optim.SGD(network.parameters(), lr=0.0, momentum=0.9)  # the weights stay comparable

    def step() -> None:
        nn.functional.cross_entropy(network(images), labels).backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def measure(width: int, batch_size: int, skip: list[str], seconds_each: float) -> dict[str, Result]:
    torch.manual_seed(0)
    original, jobs, footprints = NODE18(width=width), {}, {}
    for name, configure in _contenders().items():
        if any(word in name for word in skip):
            continue
        network, calls = copy.deepcopy(original), []
        for block in named_blocks(network).values():
            block.layers.register_forward_pre_hook(lambda *_, calls=calls: calls.append(None))
        try:
            configure(network)
        except ModuleNotFoundError as reason:
            print(f"Skipped {name}: {reason}.")
            continue
        jobs[name] = _training_step(network, batch_size)
        for _ in range(2 * ("torchdiffeq" not in name)):  # lets a warm start settle
            jobs[name]()
        calls.clear()
        footprints[name] = peak_mb(jobs[name]), len(calls)
    return {
        name: Result(seconds, *footprints[name])
        for name, seconds in median_seconds(jobs, seconds_each).items()
    }


def plot(results: dict[str, dict[str, Result]], path: Path) -> None:
    figure = Figure(figsize=(5 * len(results) + 2.5, 4), layout="constrained")
    for axes, (title, rows) in zip(
        figure.subplots(1, len(results), squeeze=False)[0], results.items(), strict=True
    ):
        budgets = {name.split()[-1]: row for name, row in rows.items() if "budget" in name}
        memory, seconds = [row.peak_mb for row in budgets.values()], [row.seconds for row in budgets.values()]
        axes.plot(memory, seconds, "o-", label="ACA, at a budget in MiB")
        for budget, row in budgets.items():
            place, offset = (row.peak_mb, row.seconds), (0, 7 if budget == "0" else -14)
            axes.annotate(budget, place, offset, textcoords="offset points", ha="center", color="C0")
        for name, row in rows.items():
            if not name.startswith("ACA"):
                axes.plot(row.peak_mb, row.seconds, "^" if "torchdiffeq" in name else "s", label=name)
        axes.set(
            title=title, xlabel="peak memory (MiB)", ylabel="seconds per step", xscale="log", yscale="log"
        )
        for axis in (axes.xaxis, axes.yaxis):
            axis.set(
                major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_locator=NullLocator()
            )
        axes.margins(0.12)
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.node18_step", description=__doc__)
    parser.add_argument("--widths", nargs="+", type=int, default=[16, 64])
    parser.add_argument("--batch-sizes", nargs="+", type=int, default=[32, 8], help="one for each width")
    parser.add_argument("--skip", nargs="+", default=[], help="leave out rows whose name holds one of these")
    parser.add_argument("--seconds", type=float, default=1.5, help="how long to time each row")
    parser.add_argument("--figure", type=Path, default=Path("time_against_memory.png"))
    options = parser.parse_args()
    if len(options.widths) != len(options.batch_sizes):
        parser.error("give one batch size for each width")

    print_machine()
    results = {}
    for width, batch_size in zip(options.widths, options.batch_sizes, strict=True):
        title = f"NODE18, width {width}, batch {batch_size}"
        results[title] = rows = measure(width, batch_size, options.skip, options.seconds)
        cells = [
            [name, f"{row.seconds:.2f}", f"{row.peak_mb:.0f}", row.evaluations] for name, row in rows.items()
        ]
        print_table(f"### {title}", ["", "seconds", "peak MiB", "evaluations"], cells)
    plot(results, options.figure)


if __name__ == "__main__":
    main()
