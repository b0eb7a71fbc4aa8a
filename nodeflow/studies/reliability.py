"""The paper's Table 3 and Figure 7c and d: how far runs from different seeds agree."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from nodeflow.metrics import icc
from nodeflow.studies.harness.evaluation import build, classify, require_classifier
from nodeflow.studies.harness.report import Report, new_figure, progress
from nodeflow.studies.harness.training import Run, announced

# For each model, each run's predicted and true classes under the run's name.
Predictions = dict[str, dict[str, tuple[list[int], list[int]]]]
COEFFICIENTS = ("icc1", "icc1_low", "icc1_high", "icc1k", "icc1k_low", "icc1k_high")


def reliability(
    recipe: Sequence[str],
    output: Path,
    seeds: int = 10,
    baseline: str | None = "resnet18.yaml",
    checkpoints: Path | None = None,
) -> Report:
    """Train or load several seeds of a classifier, and report the spread of accuracy and the runs' agreement.

    Args:
        seeds: Runs of each model, with the seeds 0, 1, ...
        baseline: An overlay that turns the recipe into the model to compare it with. Null: no comparison.
        checkpoints: Train nothing, but load every best.ckpt below this folder (or, if there is none, every
            *.ckpt), grouped by the network's class.
    """
    predictions = (
        _load(recipe, checkpoints.expanduser()) if checkpoints else _train(recipe, output, seeds, baseline)
    )
    rows, accuracies = [], []
    for model, runs in predictions.items():
        if len(runs) < 2:
            raise ValueError(f"Agreement takes at least two runs, but {model} has only {next(iter(runs))}.")
        labels = [truth for _, truth in runs.values()]
        if any(truth != labels[0] for truth in labels):
            raise ValueError(
                f"The runs of {model} have different test sets. Name one with --config or --data.*."
            )
        predicted = np.array([guesses for guesses, _ in runs.values()]).T
        correct = predicted == np.array(labels).T
        accuracy = 100 * correct.mean(0)
        accuracies.append(pd.DataFrame({"model": model, "run": list(runs), "accuracy": accuracy}))
        spread = {"model": model, "runs": len(runs)}
        spread |= {"accuracy_mean": accuracy.mean(), "accuracy_std": accuracy.std(ddof=1)}
        for rating, ratings in {"class": predicted, "correct": correct}.items():
            for subset, chosen in {"all": ratings, "missed": ratings[~correct.all(1)]}.items():
                labelled = spread | {"rating": rating, "subset": subset, "samples": len(chosen)}
                rows.append(labelled | _icc(chosen))
    table, by_run = pd.DataFrame(rows), pd.concat(accuracies)
    return Report(table, _draw(table, by_run), {"runs": by_run})


def _train(recipe: Sequence[str], output: Path, seeds: int, baseline: str | None) -> Predictions:
    if seeds < 2:
        raise ValueError(f"Agreement takes at least two seeds, got {seeds}.")
    variants = {"recipe": recipe} | ({"baseline": [*recipe, f"--config={baseline}"]} if baseline else {})
    names, runs = {}, {}
    for seed in range(seeds):
        for variant, args in variants.items():
            run = Run(f"{variant}-seed{seed}", [*args, f"--seed_everything={seed}"], output)
            require_classifier(run.task)
            names[variant] = type(run.task.network).__name__
            runs[variant, seed] = run
    if baseline and names["baseline"] == names["recipe"]:
        names["baseline"] += f" + {Path(baseline).stem}"
    predictions: Predictions = defaultdict(dict)
    for (variant, _), run in announced(runs):
        predictions[names[variant]][run.folder.name] = run.result(classify)
    return predictions


def _load(recipe: Sequence[str], folder: Path) -> Predictions:
    paths = sorted(folder.rglob("best.ckpt")) or sorted(folder.rglob("*.ckpt"))
    if not paths:
        raise FileNotFoundError(
            f"--checkpoints must be a folder with *.ckpt files below it; {folder} has none."
        )
    predictions: Predictions = defaultdict(dict)
    for path in progress(paths, "Testing"):
        built = build("test", [*recipe, f"--ckpt_path={path}"])
        predictions[type(built.model.network).__name__][str(path)] = classify(built)
    return predictions


def _icc(ratings: np.ndarray) -> dict[str, Any]:
    if len(ratings) < 2:
        return dict.fromkeys(COEFFICIENTS, math.nan)
    result = icc(ratings)
    values = (result.icc1, *result.icc1_interval, result.icc1k, *result.icc1k_interval)
    return dict(zip(COEFFICIENTS, values, strict=True))


def _draw(table: pd.DataFrame, by_run: pd.DataFrame) -> Figure:
    figure, axes = new_figure(1, 2)
    spread, agreement = axes[0]
    models = list(table["model"].unique())
    for index, model in enumerate(models):
        accuracy, rows = by_run[by_run["model"] == model]["accuracy"], table[table["model"] == model]
        spread.boxplot(
            accuracy, positions=[index], widths=0.5, showfliers=False, medianprops={"color": "black"}
        )
        spread.plot(index + np.linspace(-0.15, 0.15, len(accuracy)), accuracy, "o", color=f"C{index}")
        places = np.arange(len(rows)) + 0.2 * (index - (len(models) - 1) / 2)
        agreement.vlines(places, rows["icc1_low"], rows["icc1_high"], color=f"C{index}")
        agreement.plot(places, rows["icc1"], ".", color=f"C{index}", label=model)
    spread.set_xticks(range(len(models)), models)
    spread.set(ylabel="test accuracy of each run, %")
    agreement.set_xticks(range(len(rows)), rows["rating"] + ",\n" + rows["subset"])
    agreement.set(ylabel="ICC1 with its 95% interval")
    agreement.legend()
    return figure
