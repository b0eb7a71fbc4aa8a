"""What the callbacks that draw a task's results share."""

from collections.abc import Callable
from pathlib import Path

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure


def require_task(callback: Callback, task: LightningModule, kind: type, names: str) -> None:
    """Refuse the wrong task before training, and not at the first figure."""
    if not isinstance(task, kind):
        raise ValueError(
            f"{type(callback).__name__} draws the results of {names}, not those of {type(task).__name__}. "
            "Remove it from trainer.callbacks."
        )


def publish(trainer: Trainer, stage: str, name: str, draw: Callable[[], Figure]) -> None:
    """Save a figure as STAGE.png in the logger's folder, and send it to TensorBoard as STAGE/NAME."""
    logger, task = trainer.logger, trainer.lightning_module
    if not trainer.is_global_zero or logger is None or logger.log_dir is None:
        return
    # In training mode, a solve on this rank alone could wait for the others.
    modes = {module: module.training for module in task.modules()}
    task.eval()
    try:
        with torch.no_grad():
            figure = draw()
    finally:
        for module, training in modes.items():
            module.training = training
    if isinstance(logger, TensorBoardLogger):
        logger.experiment.add_figure(f"{stage}/{name}", figure, trainer.global_step, close=False)
    Path(logger.log_dir).mkdir(parents=True, exist_ok=True)
    figure.savefig(Path(logger.log_dir) / f"{stage}.png", dpi=110)
