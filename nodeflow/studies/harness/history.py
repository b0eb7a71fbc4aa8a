"""A run's score and cost, epoch by epoch."""

import math
import sys
import time
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from nodeflow import ODEBlock
from nodeflow.block import named_blocks
from nodeflow.callbacks.monitor.tally import Solve, Summary, Tally
from nodeflow.ode import Stats


class History(Callback):
    """Keeps one row for each epoch in the checkpoints, so that an interrupted run's curve stays whole.

    The saved config of each run names this class by its module, so it must stay importable from here.
    """

    def __init__(self) -> None:
        self.epochs: list[dict[str, float]] = []
        self._solves: list[Solve] = []
        self._tally, self._seconds = Tally(), 0.0

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._hooks = [block.register_solve_hook(self._record) for block in named_blocks(pl_module).values()]

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for hook in self._hooks:
            hook.remove()

    def _record(self, block: ODEBlock, stats: Stats, step_times: torch.Tensor) -> None:
        self._solves.append(Solve("", stats, step_times))

    def on_train_batch_start(self, *args: Any, **kwargs: Any) -> None:
        self._solves, self._start = [], time.perf_counter()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        if pl_module.device.type == "cuda":
            torch.cuda.synchronize(pl_module.device)
        self._seconds += time.perf_counter() - self._start
        self._tally.add_batch(self._solves)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._tally.batches:
            means = Summary([self._tally], backward=True).totals
            row = {
                "epoch": trainer.current_epoch + 1,
                "score": float(trainer.callback_metrics.get(str(pl_module.monitor), math.nan)),
                "seconds": self._seconds + (self.epochs[-1]["seconds"] if self.epochs else 0),
                "nfe_forward": means["nfe/forward"],
                "nfe_backward": means["nfe/backward"],
                "saved_mb": means["memory/saved_mb"],
                "peak_mb": _peak_bytes(pl_module.device) / 2**20,
            }
            self.epochs.append(row)
            self._tally, self._seconds = Tally(), 0.0

    def state_dict(self) -> dict[str, Any]:
        return {"epochs": self.epochs}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.epochs = state_dict["epochs"]


def _peak_bytes(device: torch.device) -> float:
    """The most that tensors have taken on a GPU, or else the most that the whole process has taken."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    if sys.platform == "win32":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
