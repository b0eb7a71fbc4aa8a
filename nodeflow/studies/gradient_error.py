"""The paper's Figure 6: gradients of z(T)^2 for z' = kz, against the closed form."""

import math
from dataclasses import replace
from itertools import product

import pandas as pd
import torch

from nodeflow import Solver, solve
from nodeflow.studies.harness.report import COLOURS, GRADIENTS, Report, new_figure, progress

PAPER_SOLVER = Solver("dopri5", rtol=1e-5, atol=1e-5)


def gradient_error(
    rates: tuple[float, ...] = (1.0, -1.0),
    end_times: tuple[float, ...] = (1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 9.0, 10.0),
    solver: Solver = PAPER_SOLVER,
) -> Report:
    """Compare each gradient method with the closed form on z' = kz, as the end time grows.

    Args:
        rates: The values of k.
        end_times: The values of T.
        solver: The solver, whose gradient method is varied.
    """
    if not rates or not end_times or min(end_times) <= 0:
        raise ValueError(f"Give at least one rate and end times above 0; got {rates} and {end_times}.")
    rows = []
    for rate, end in progress(list(product(rates, end_times)), "Solving"):
        errors = {name: _errors(rate, end, replace(solver, gradient=name)) for name in GRADIENTS}
        columns = {f"{name}_{wrt}": errors[name][wrt] for wrt in ("z0", "k") for name in GRADIENTS}
        rows.append({"k": rate, "T": end} | columns)
    table = pd.DataFrame(rows)

    figure, axes = new_figure(2, len(rates), sharex=True)
    for (row, wrt), (column, rate) in product(enumerate(("z0", "k")), enumerate(rates)):
        panel, part = axes[row, column], table[table["k"] == rate]
        for name, style in zip(GRADIENTS, ("o-", "s-", "x--"), strict=True):
            curve = part[f"{name}_{wrt}"]
            panel.semilogy(part["T"], curve, style, color=COLOURS[name], label=name, markersize=4)
        panel.set(title=f"k = {rate:g}", xlabel="end time T", ylabel=f"absolute error of dL/d{wrt}")
    axes[0, 0].legend()
    return Report(table, figure)


def _errors(rate: float, end: float, solver: Solver) -> dict[str, float]:
    z0, k = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (1.0, rate))
    loss = solve(lambda t, z: k * z, z0, [0.0, end], solver).z[-1].square()
    by_z0, by_k = torch.autograd.grad(loss, (z0, k))
    exact = 2 * math.exp(2 * rate * end)
    return {"z0": abs(by_z0.item() - exact), "k": abs(by_k.item() - end * exact)}
