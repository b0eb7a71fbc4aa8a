"""The paper's Table 4 at a small budget: `python -m benchmarks.hopper`.

Every model gets the same updates, optimiser and data, and no residual network.
 Further arguments go to each `fit`.
"""

import argparse
import contextlib
import logging
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise, product
from multiprocessing import get_context

import torch
from lightning.pytorch import Callback

from nodeflow import cli

PAPER_SOLVER = "{method: dopri5, rtol: 1.0e-3, atol: 1.0e-4, step_size: null, warm_start: true}"
MODELS = {
    **{
        gradient: [f"--model.solver={PAPER_SOLVER}", f"--model.solver.gradient={gradient}"]
        for gradient in ("adjoint", "naive", "aca")
    },
    **{
        name: [f"--config={name}.yaml", "--model.network.hidden_size=128"]
        for name in ("ode_rnn", "gru_d", "rnn")
    },
}
QUIET = [
    f"--trainer.{option}=false"
    for option in ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
]


class Stopwatch(Callback):
    """Times whole updates, from one batch's end to the next one's."""

    def __init__(self):
        self.ends = []

    def on_train_batch_end(self, *args):
        self.ends.append(time.perf_counter())

    def median_ms(self):
        return 1000 * statistics.median(end - start for start, end in pairwise(self.ends))


def start_worker():
    torch.set_num_threads(1)  # tensors this small gain more from runs side by side than from threads
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)


def measure(args):
    """Train, then test the last weights. Returns the test's metrics and the milliseconds per update."""
    with tempfile.TemporaryDirectory() as root:
        run = cli.build(
            ["fit", *args, *QUIET, "--trainer.limit_val_batches=0", f"--trainer.default_root_dir={root}"]
        )
        stopwatch = Stopwatch()
        run.trainer.callbacks.append(stopwatch)
        run.execute()
        with contextlib.redirect_stdout(None):
            (metrics,) = run.trainer.test(run.model, datamodule=run.datamodule, verbose=False)
    return metrics, stopwatch.median_ms()


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--recipe", default="hopper_quick.yaml")
    parser.add_argument("--updates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2, help="runs side by side, on one thread each")
    parser.add_argument("--observed", type=float, nargs="+", default=[0.1, 0.2, 0.5])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options, further = parser.parse_known_args()
    if options.updates < 2:
        parser.error("timing needs at least 2 updates")

    cells = list(product(options.observed, options.models))
    shared = [f"--trainer.max_steps={options.updates}", "--model.residual_width=0", *further]
    commands = [
        [f"--config={options.recipe}", *MODELS[model], f"--data.observed={observed}", *shared]
        for observed, model in cells
    ]
    print("| Observed | Model | MSE x 100 | Linear | Mean | ms per update |\n|---|---|---|---|---|---|")
    with ProcessPoolExecutor(options.jobs, get_context("spawn"), start_worker) as pool:
        for (observed, model), (metrics, ms) in zip(cells, pool.map(measure, commands), strict=True):
            errors = " | ".join(
                f"{100 * metrics[f'test/mse{part}']:.3g}" for part in ("", "_linear", "_constant")
            )
            print(f"| {observed:.0%} | {model} | {errors} | {ms:.0f} |", flush=True)


if __name__ == "__main__":
    main()
