"""The paper's Tables 2, 6 and 7: one checkpoint under many solvers."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import pandas as pd

from nodeflow import SolverError
from nodeflow.studies.harness.evaluation import build, evaluate, require_blocks
from nodeflow.studies.harness.report import Report, new_figure, progress


def solver_robustness(
    recipe: Sequence[str],
    fixed_methods: tuple[str, ...] = ("euler", "rk2", "rk4"),
    step_sizes: tuple[float, ...] = (1.0, 0.5, 0.2, 0.1),
    adaptive_methods: tuple[str, ...] = ("heun_euler", "rk23", "rk45"),
    tolerances: tuple[float, ...] = (1e-1, 1e-2, 1e-3),
) -> Report:
    """Test one checkpoint, without retraining, over a grid of methods, step sizes and tolerances.

    Args:
        fixed_methods: Methods to run with each step size.
        step_sizes: Sizes of the fixed steps.
        adaptive_methods: Methods to run with each tolerance.
        tolerances: Values of both rtol and atol.
    """
    built = build("test", recipe)
    trained = {block: block.solver for block in require_blocks(built.model).values()}
    grid: list[dict[str, Any]] = [{}]  # the first trial keeps the trained solvers
    for method, step_size in product(fixed_methods, step_sizes):
        grid.append({"method": method, "step_size": step_size})
    for method, tolerance in product(adaptive_methods, tolerances):
        grid.append({"method": method, "step_size": None, "rtol": tolerance, "atol": tolerance})
    # Making every solver first reports a misspelt method before any work is done.
    trials = [(changes, [replace(solver, **changes) for solver in trained.values()]) for changes in grid]

    rows = []
    for changes, solvers in progress(trials, "Testing"):
        for block, solver in zip(trained, solvers, strict=True):
            block.solver = solver
        row = {
            "method": changes.get("method", "as trained"),
            "step_size": changes.get("step_size"),
            "tolerance": changes.get("rtol"),
        }
        try:
            row |= evaluate(built)
        except SolverError as error:
            if not changes:
                raise
            warnings.warn(f"{solvers[0]} failed: {error}", stacklevel=2)
        rows.append(row)
    table = pd.DataFrame(rows)
    score = table.columns[3]
    table.insert(4, "increase", table[score] - table[score][0])

    figure, axes = new_figure(1, 1)
    panel = axes[0, 0]
    for (fixed, name), part in table[1:].groupby([table["step_size"].notna(), "method"], sort=False):
        panel.plot(part["nfe"], part[score], "o-" if fixed else "s--", label=name, markersize=4)
    panel.plot(table["nfe"][0], table[score][0], "k*", markersize=12, label="as trained")
    panel.set(xscale="log", xlabel="evaluations per batch", ylabel=f"test {score.replace('_', ' ')}")
    panel.legend(ncols=2, title="solid: fixed steps; dashed: adaptive")
    return Report(table, figure)
