"""The paper's Figure 7a and b and Table 1: one recipe trained with each gradient method."""

import json
import warnings
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nodeflow.studies.harness.evaluation import evaluate, require_blocks
from nodeflow.studies.harness.report import COLOURS, Report, new_figure
from nodeflow.studies.harness.training import Run, announced

Method = Literal["aca", "adjoint", "naive", "anode"]
Setting = Literal["equal", "paper"]

LOOSE = {"method": "heun_euler", "rtol": 1e-2, "atol": 1e-2, "step_size": None}
TIGHT = {"method": "dopri5", "rtol": 1e-5, "atol": 1e-5, "step_size": None}
PAPER_SOLVERS = {"aca": LOOSE, "adjoint": TIGHT, "naive": TIGHT, "anode": LOOSE}
TITLES = {"equal": "equal solvers", "paper": "the paper's solvers"}


def gradient_methods(
    recipe: Sequence[str],
    output: Path,
    methods: tuple[Method, ...] = ("aca", "adjoint", "naive", "anode"),
    settings: tuple[Setting, ...] = ("equal", "paper"),
    seeds: int = 1,
    anode_step_size: float = 0.25,
) -> Report:
    """Train one recipe with each gradient method, and compare error, time, evaluations and memory.

    Args:
        methods: The gradient methods; anode is ACA with fixed steps.
        settings: With "equal", every method uses the recipe's solver. With "paper", ACA uses HeunEuler at a
            tolerance of 1e-2, and adjoint and naive use Dopri5 at 1e-5.
        seeds: Runs of each method, with the seeds 0, 1, ...; the table gives their means.
        anode_step_size: Size of anode's steps.
    """
    if seeds < 1 or not methods or not settings:
        raise ValueError("Give at least one seed, one method and one setting.")
    runs = {}
    for seed, setting, method in product(range(seeds), settings, methods):
        solver: dict[str, Any] = dict(PAPER_SOLVERS[method]) if setting == "paper" else {}
        anode = {"gradient": "aca", "step_size": anode_step_size}
        solver |= anode if method == "anode" else {"gradient": method}
        flags = [f"--model.solver={json.dumps(solver)}", f"--seed_everything={seed}"]
        run = Run(f"{method}-seed{seed}", [*recipe, *flags], output)
        require_blocks(run.task)
        runs[setting, method, seed] = run

    rows: list[dict[Any, Any]] = []
    curves = []
    for (setting, method, seed), run in announced(runs):
        try:
            name, score = next(iter(run.result(evaluate).items()))
        except ChildProcessError as error:
            # A later method that diverges or runs out of memory is a result. If the first fails, suspect the
            # settings.
            if not rows:
                raise
            warnings.warn(
                f"{method} with {TITLES[setting]} and seed {seed} is left out. {error}", stacklevel=2
            )
            rows.append({"setting": setting, "method": method, "runs": 0})
            continue
        history = run.history()
        curves.append(history.assign(setting=setting, method=method, seed=seed))
        rows.append(
            {"setting": setting, "method": method, "runs": 1, f"test_{name}": score}
            | {"seconds": history["seconds"].iloc[-1]}
            | history[["nfe_forward", "nfe_backward", "saved_mb"]].mean().to_dict()
            | {"peak_mb": history["peak_mb"].max()}
        )
    groups = pd.DataFrame(rows).groupby(["setting", "method"], sort=False)
    table = groups.mean().assign(runs=groups["runs"].sum()).reset_index()
    epochs = pd.concat(curves)
    figure = _draw(epochs, run.task.monitor)
    return Report(table, figure, {"epochs": epochs.rename(columns={"score": run.task.monitor})})


def _draw(epochs: pd.DataFrame, score: str) -> Figure:
    figure, axes = new_figure(epochs["setting"].nunique(), 2, sharey=True)
    for (by_epoch, by_time), (setting, part) in zip(axes, epochs.groupby("setting", sort=False), strict=True):
        for (method, seed), curve in part.dropna(subset="score").groupby(["method", "seed"], sort=False):
            style = {"color": COLOURS[str(method)], "label": method if seed == 0 else None, "marker": "."}
            by_epoch.plot(curve["epoch"], curve["score"], **style)
            by_time.plot(curve["seconds"], curve["score"], **style)
        by_epoch.set(title=TITLES[str(setting)], xlabel="epoch", ylabel=score)
        by_epoch.xaxis.set_major_locator(MaxNLocator(integer=True))
        by_time.set(title=TITLES[str(setting)], xlabel="seconds of training", xlim=(0, None))
        by_epoch.legend()
    return figure
