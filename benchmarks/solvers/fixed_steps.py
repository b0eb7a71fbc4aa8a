"""A few fixed steps of a small field through `odeint`, where the solver's own cost shows most."""

from collections.abc import Callable
from functools import partial
from itertools import product
from statistics import median

import torch
import torchdiffeq
from torch import Tensor, nn

import nodeflow
from benchmarks.measure import median_seconds, print_table

STEPS = 40
ROUNDS = 10
GRIDS = {
    "an output at each step": (torch.linspace(0, 1, STEPS + 1), None),
    "step_size": (torch.tensor([0.0, 1.0]), {"step_size": 1 / STEPS}),
}


class Velocity(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2))

    def forward(self, t: Tensor, y: Tensor) -> Tensor:
        return self.net(y)


def _run(odeint: Callable[..., Tensor], field: nn.Module, y0: Tensor, method: str, grid: str, backward: bool):
    """The outputs, or with `backward` the gradient of their mean square."""
    t, options = GRIDS[grid]
    with torch.set_grad_enabled(backward):
        y = odeint(field, y0, t, method=method, options=options)
    return torch.autograd.grad(y.square().mean(), [y0, *field.parameters()]) if backward else [y]


def measure(seconds_each: float) -> None:
    torch.manual_seed(0)
    field, y0, rows = Velocity(), torch.randn(64, 2, requires_grad=True), []
    for method, grid, backward in product(("euler", "midpoint"), GRIDS, (False, True)):
        jobs = {
            library.__name__: partial(_run, library.odeint, field, y0, method, grid, backward)
            for library in (nodeflow, torchdiffeq)
        }
        pairs = zip(*(job() for job in jobs.values()), strict=True)
        difference = max(float((ours - theirs).norm() / theirs.norm()) for ours, theirs in pairs)
        # The margins are small, so each ratio comes from runs that lie close together.
        rounds = [tuple(median_seconds(jobs, seconds_each / ROUNDS).values()) for _ in range(ROUNDS)]
        times = [f"{1e3 * median(seconds):.2f}" for seconds in zip(*rounds, strict=True)]
        times.append(f"{median(theirs / ours for ours, theirs in rounds):.2f}")
        rows.append([method, grid, "yes" if backward else "no", *times, f"{difference:.0e}"])
    header = ["method", "grid", "backward", "nodeflow, ms", "torchdiffeq, ms", "speed-up", "difference"]
    print_table(f"### {STEPS} fixed steps (a 2-32-2 MLP on 64 rows)", header, rows)
