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
