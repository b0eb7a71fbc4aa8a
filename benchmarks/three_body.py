"""The paper's Table 5 and Figure 8: `python -m benchmarks.three_body`.

Finished runs are kept under --output, so an interrupted benchmark does not repeat them.
"""

import argparse
import logging
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from nodeflow import cli
from nodeflow.callbacks.plots.trajectories import draw_orbit
from nodeflow.data import ThreeBody

GRADIENTS = ("adjoint", "naive", "aca")
# The adjoint restarts its solver at every observation, and three masses need no more than these.
FEWER_POINTS = "--data.points=100"
LBFGS = "--model.optimizer=nodeflow.tasks.BacktrackingLBFGS"  # Gauss-Newton would use none of the gradients
SHORT_LSTM = ["--trainer.max_epochs=6", "--model.scheduler.gamma=0.997"]
MODELS = {
    **{f"NODE {g}": ["--config=three_body_node.yaml", f"--model.solver.gradient={g}"] for g in GRADIENTS},
    **{
        f"ODE {g}": ["--config=three_body.yaml", f"--model.solver.gradient={g}", FEWER_POINTS, LBFGS]
        for g in GRADIENTS
    },
    "LSTM": ["--config=three_body_lstm.yaml", *SHORT_LSTM],
    "LSTM augmented": ["--config=three_body_lstm_aug.yaml", *SHORT_LSTM],
}
DRAWN = ("LSTM", "LSTM augmented", "NODE aca", "ODE aca")
QUIET = [f"--trainer.{option}=false" for option in ("logger", "enable_progress_bar", "enable_model_summary")]


def measure(model, seed, folder):
    """Fit, then test the best checkpoint on the whole of the paper's orbit."""
    path = folder / f"{model} {seed}.pt"
    if path.exists():
        return torch.load(path)
    torch.set_num_threads(1)  # tensors this small gain more from runs side by side than from threads
    logging.disable(logging.INFO)
    args = [*MODELS[model], *QUIET, f"--seed_everything={seed}"]
    if model.startswith("ODE"):
        guess = 3 ** np.random.default_rng(seed).uniform(-1, 1, 3)
        args.append(f"--model.network.masses={guess.tolist()}")
    run, data = cli.build(["fit", *args, f"--trainer.default_root_dir={path.with_suffix('')}"]), ThreeBody()
    start = time.perf_counter()
    run.execute()
    seconds = time.perf_counter() - start
    (metrics,) = run.trainer.test(run.model, data, "best", verbose=False)
    with torch.no_grad():
        result = metrics | {"seconds": seconds, "states": run.model.rollout(data.testing[0])}
    print(f"{model}, seed {seed}: {metrics['test/mse']:.2g} after {seconds:.0f} s", file=sys.stderr)
    torch.save(result, path)
    return result


def draw(results, path):
    data = ThreeBody()
    data.setup("test")
    figure = Figure(figsize=(3.4 * len(results), 3.7), layout="constrained")
    for index, (model, result) in enumerate(results.items(), 1):
        panel = figure.add_subplot(1, len(results), index, projection="3d", title=model)
        draw_orbit(panel, data.testing[0], result["states"], 0, data.points)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--workers", type=int, default=2, help="runs side by side, with one thread each")
    parser.add_argument("--output", type=Path, default=Path("runs/table5"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        jobs = {
            (model, seed): pool.submit(measure, model, seed, options.output)
            for seed in options.seeds
            for model in options.models
        }
    results = {model: [jobs[model, seed].result() for seed in options.seeds] for model in options.models}

    print("| Model | Mean test MSE | By seed | Seconds to fit, first seed |\n|---|---|---|---|")
    for model, runs in results.items():
        errors = [run["test/mse"] for run in runs]
        by_seed = ", ".join(f"{error:.2g}" for error in errors)
        print(f"| {model} | {statistics.mean(errors):.2g} | {by_seed} | {runs[0]['seconds']:.0f} |")
    print(f"| Constant | {runs[0]['test/mse_constant']:.2g} | | |")
    if drawn := {model: results[model][0] for model in DRAWN if model in results}:
        draw(drawn, options.output / "orbits.png")


if __name__ == "__main__":
    main()
