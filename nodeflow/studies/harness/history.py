"""A run's score and cost, epoch by epoch."""

import math
import sys
import time
from collections import Counter
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from nodeflow import ODEBlock
from nodeflow.block import named_blocks
from nodeflow.ode import Stats

MEGABYTE = 2**20


class History(Callback):
    """Keeps one row for each epoch in the checkpoints, so that an interrupted run's curve stays whole.

    The saved config of each run names this class by its module, so it must stay importable from here.
    """

    def __init__(self) -> None:
        self.epochs: list[dict[str, float]] = []
        self._solves: list[Stats] = []
        self._sums: Counter[str] = Counter()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._hooks = [block.register_solve_hook(self._record) for block in named_blocks(pl_module).values()]

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for hook in self._hooks:
            hook.remove()

    def _record(self, block: ODEBlock, stats: Stats, step_times: torch.Tensor) -> None:
        self._solves.append(stats)

    def on_train_batch_start(self, *args: Any, **kwargs: Any) -> None:
        self._solves, self._start = [], time.perf_counter()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        if pl_module.device.type == "cuda":
            torch.cuda.synchronize(pl_module.device)
        self._sums.update({"batches": 1, "seconds": time.perf_counter() - self._start})
        for stats in self._solves:
            self._sums.update(forward=stats.nfe_forward, backward=stats.nfe_backward, saved=stats.saved_bytes)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        sums, self._sums = self._sums, Counter()
        if batches := sums["batches"]:
            row = {
                "epoch": trainer.current_epoch + 1,
                "score": float(trainer.callback_metrics.get(str(pl_module.monitor), math.nan)),
                "seconds": sums["seconds"] + (self.epochs[-1]["seconds"] if self.epochs else 0),
                "nfe_forward": sums["forward"] / batches,
                "nfe_backward": sums["backward"] / batches,
                "saved_mb": sums["saved"] / batches / MEGABYTE,
                "peak_mb": _peak_bytes(pl_module.device) / MEGABYTE,
            }
            self.epochs.append(row)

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
