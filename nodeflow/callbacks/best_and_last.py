"""A run's two checkpoints: the best and the last."""

import math
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.utilities import rank_zero_info

from nodeflow.callbacks.ranks import reduce_logged_metrics

BEST, LAST = "best.ckpt", "last.ckpt"


class BestAndLast(Checkpoint):
    """Keeps ``best.ckpt`` by a metric, and ``last.ckpt`` from the end of the latest epoch.

    Lightning's ModelCheckpoint does not serve, because it renews last.ckpt only along with its best file, and
    forgets the best score when a run's folder has moved.
    """

    def __init__(self, dirpath: Path, monitor: str, mode: Literal["min", "max"]) -> None:
        self.dirpath = dirpath
        self.monitor = monitor
        self.mode = mode
        self.best_model_score: float | None = None
        self.best_model_path = ""  # Lightning's name, through which it resolves ckpt_path="best"

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.dirpath = trainer.strategy.broadcast(self.dirpath)
        if trainer.strategy.broadcast((self.dirpath / BEST).exists()):
            self.best_model_path = str(self.dirpath / BEST)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking and self.monitor.startswith("val"):
            self._save_if_best(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        reduce_logged_metrics(trainer)
        if not self.monitor.startswith("val"):
            self._save_if_best(trainer)
        trainer.save_checkpoint(self.dirpath / LAST, weights_only=False)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.best_model_score is not None:
            rank_zero_info(f"Best {self.monitor}: {self.best_model_score:.4g}, in {self.best_model_path}")

    def _save_if_best(self, trainer: Trainer) -> None:
        if self.monitor not in trainer.callback_metrics:
            raise ValueError(
                f"best.ckpt is chosen by {self.monitor!r}, but the task logs only "
                f"{sorted(trainer.callback_metrics)}. Log it, or change the task's `monitor` attribute."
            )
        score = trainer.strategy.broadcast(float(trainer.callback_metrics[self.monitor]))
        best, sign = self.best_model_score, 1 if self.mode == "min" else -1
        # Of two equal scores the later wins, since it has trained for longer.
        if math.isfinite(score) and (best is None or sign * score <= sign * best):
            self.best_model_score, self.best_model_path = score, str(self.dirpath / BEST)
            trainer.save_checkpoint(self.best_model_path, weights_only=False)
            for logger in trainer.loggers:  # TensorBoard's HParams tab shows each scalar's last value
                logger.log_metrics({f"best/{self.monitor}": score}, trainer.global_step)

    def state_dict(self) -> dict[str, Any]:
        return {"monitor": self.monitor, "best_model_score": self.best_model_score}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["monitor"] == self.monitor and self.best_model_path:
            self.best_model_score = state_dict["best_model_score"]
