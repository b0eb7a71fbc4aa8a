"""What the callbacks that draw a task's results share."""

from collections.abc import Callable
from pathlib import Path

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import rank_zero_info
from matplotlib.figure import Figure

from nodeflow.tasks.base import evaluating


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
    with evaluating(task):
        figure = draw()
    if isinstance(logger, TensorBoardLogger):
        logger.experiment.add_figure(f"{stage}/{name}", figure, trainer.global_step, close=False)
    Path(logger.log_dir).mkdir(parents=True, exist_ok=True)
    figure.savefig(path := Path(logger.log_dir, f"{stage}.png"), dpi=110)
    if not (trainer.state.fn == "fit" and trainer.evaluating):  # in training, this would print every epoch
        rank_zero_info(f"Figure: {path}")
