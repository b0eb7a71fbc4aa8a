"""Collecting Python values from all the processes of a run."""

from typing import Any, TypeVar

import torch.distributed as dist
from lightning.pytorch import Trainer

T = TypeVar("T")


def from_all_ranks(trainer: Trainer, value: T) -> list[T]:
    """Every rank's ``value``, in rank order. All ranks must call this together."""
    if trainer.world_size == 1:
        return [value]
    values: list[Any] = [None] * trainer.world_size
    dist.all_gather_object(values, value)
    return values


def reduce_logged_metrics(trainer: Trainer) -> None:
    """Call this on every rank before a collective at the end of a training epoch.

    Lightning reduces an epoch's metrics when they are first read, and a progress bar reads them on rank 0
    alone. Unless the other ranks read them too, they enter different collectives and hang.
    """
    _ = trainer.callback_metrics
