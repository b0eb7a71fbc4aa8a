"""Any model's gradient under each gradient method, against a much tighter solve."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from torch import Tensor, nn

from nodeflow import Solver, SolverError
from nodeflow.checkpoint import read_checkpoint
from nodeflow.studies.harness.evaluation import build, require_blocks
from nodeflow.studies.harness.report import COLOURS, GRADIENTS, Report, new_figure, progress


def gradient_check(recipe: Sequence[str], tolerance: float | None = None) -> Report:
    """Check a model's gradient on one training batch, for each gradient method, against a much tighter solve.

    Args:
        tolerance: rtol and atol of the reference solve. Null: a thousandth of the model's own.
    """
    built = build("fit", [*recipe, "--trainer.fast_dev_run=1"])
    if not built.model.automatic_optimization:
        raise ValueError("This task steps its own optimiser. Call nodeflow.studies.check_gradients instead.")
    task, tables = built.model, []

    def load_weights(*_: Any) -> None:
        if built.command.checkpoint:  # Resuming would not do: a finished run has no batch left.
            stored = read_checkpoint(built.command.checkpoint)
            task.on_load_checkpoint(stored)
            task.load_state_dict(stored["state_dict"])

    def check(trainer: Trainer, _: Any, batch: Any, batch_idx: int) -> None:
        def loss() -> Tensor:
            with trainer.precision_plugin.train_step_context():
                output = task.training_step(batch, batch_idx)
            return output if isinstance(output, Tensor) else output["loss"]

        tables.append(check_gradients(task, loss, tolerance))

    # The check runs inside a fit, since `training_step` needs a Trainer and a prepared batch.
    callback = LambdaCallback(on_fit_start=load_weights, on_train_batch_start=check)
    built.trainer.callbacks.append(callback)  # type: ignore[attr-defined]
    built.trainer.fit(task, datamodule=built.datamodule)
    (table,) = tables

    figure, axes = new_figure(1, 1)
    names, errors = table["gradient"], table["relative_error"]
    bars = axes[0, 0].bar(names, errors, color=[COLOURS.get(name, "grey") for name in names])
    axes[0, 0].bar_label(bars, fmt="%.2g")
    axes[0, 0].margins(y=0.15)
    axes[0, 0].set(ylabel="relative error of the gradient")
    return Report(table, figure)


def check_gradients(
    model: nn.Module, loss: Callable[[], Tensor], tolerance: float | None = None
) -> pd.DataFrame:
    """Compare the gradient under each gradient method with that of a much tighter solve.

    The model's solvers, buffers and `.grad`s, and the random stream, are left as they were.

    Args:
        model: Any module with ODEBlocks.
        loss: Runs the model on one fixed batch and returns a scalar.
        tolerance: rtol and atol of the reference, which is Dopri5 with ACA. None: a thousandth of the model's
            own, as far as its precision allows.

    Returns:
        For each method, the relative error and cosine of the whole gradient, and the evaluations
        spent. A last row, at ten times the reference's tolerance, shows how far the reference can be trusted.
    """
    solvers = [block.solver for block in require_blocks(model).values()]
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError("The model has no trainable parameters to take a gradient for.")
    if tolerance is None:
        tolerance = _tighter_tolerance(model, solvers)

    def tight(tolerance: float) -> list[Solver]:
        return [
            replace(solver, method="dopri5", step_size=None, gradient="aca", rtol=tolerance, atol=tolerance)
            for solver in solvers
        ]

    # The adjoint method does not support `auto`, which may switch to a stiff method.
    explicit = [replace(solver, method="dopri5") if solver.method == "auto" else solver for solver in solvers]
    trials = {name: [replace(solver, gradient=name) for solver in explicit] for name in GRADIENTS}
    trials[f"aca at {10 * tolerance:.0e}"] = tight(10 * tolerance)
    reference, _ = _gradient(model, loss, tight(tolerance))
    rows = []
    for name in progress(list(trials), "Differentiating"):
        try:
            gradient, counts = _gradient(model, loss, trials[name])
        except SolverError as error:
            warnings.warn(f"{name} failed: {error}", stacklevel=2)
            rows.append({"gradient": name})
            continue
        error_norm = ((gradient - reference).norm() / reference.norm()).item()
        cosine = (gradient @ reference / (gradient.norm() * reference.norm())).item()
        rows.append({"gradient": name, "relative_error": error_norm, "cosine": cosine} | counts)
    return pd.DataFrame(rows)


def _tighter_tolerance(model: nn.Module, solvers: Sequence[Solver]) -> float:
    own = min(float(np.hstack([solver.rtol, solver.atol]).max()) for solver in solvers)
    floor = 8 * torch.finfo(next(model.parameters()).dtype).eps
    if floor > own / 100 and any(solver.adaptive for solver in solvers):
        warnings.warn(
            f"Rounding limits the reference to a tolerance of {floor:.0e}, against the model's {own:.0e}. "
            "Check in float64: model.double(), or --trainer.precision 64-true.",
            stacklevel=3,
        )
    return max(own / 1000, floor)


def _gradient(
    model: nn.Module, loss: Callable[[], Tensor], solvers: Sequence[Solver]
) -> tuple[Tensor, dict[str, Any]]:
    """The flat gradient under `solvers`, one for each block, and the evaluations that it took."""
    blocks = list(require_blocks(model).values())
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    settings = [(block.solver, block.warm_step) for block in blocks]
    buffers = [buffer.clone() for buffer in model.buffers()]
    solves: list[Any] = []
    hooks = [block.register_solve_hook(lambda _, stats, __: solves.append(stats)) for block in blocks]
    device = parameters[0].device
    try:
        for block, solver in zip(blocks, solvers, strict=True):
            block.solver, block.warm_step = solver, None
        with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
            parts = torch.autograd.grad(loss(), parameters, materialize_grads=True)
    finally:
        for block, hook, setting in zip(blocks, hooks, settings, strict=True):
            hook.remove()
            block.solver, block.warm_step = setting
        for buffer, saved in zip(model.buffers(), buffers, strict=True):
            buffer.copy_(saved)
    counts = {name: sum(getattr(stats, name) for stats in solves) for name in ("nfe_forward", "nfe_backward")}
    return torch.cat([part.flatten() for part in parts]).cpu().double(), counts
