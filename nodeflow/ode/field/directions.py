"""Fixed directions without a pattern, which stand in for random ones and are the same in every engine."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.field.state import Layout


def first_direction(layout: Layout) -> Tensor:
    """The direction in which one row of the packed state is perturbed."""
    shape = torch.Size([sum(layout.sizes)]) if layout.has_members else layout.row_shapes[0]
    return direction(shape, layout.dtype, 0, torch.Size())


def direction(shape: torch.Size, dtype: torch.dtype, rank: int, batch: torch.Size) -> Tensor:
    """Entries of about 1 without a pattern. A tensor with a row for each sample has the same in every row."""
    own = shape[1:] if batch and shape[:1] == batch else shape
    return torch.from_numpy(_entries(own, rank)).to(dtype).expand(shape).contiguous()


@lru_cache(maxsize=256)
def _entries(shape: torch.Size, rank: int) -> np.ndarray:
    k = np.arange(shape.numel()).reshape(shape)
    # The golden ratio keeps the tensors' sizes well apart, or their effects could cancel, as in goal - z.
    sizes = 0.5 + (k * math.sqrt(2) + rank * (math.sqrt(5) - 1) / 2) % 1
    return np.asarray(sizes * np.where((k + rank) ** 2 * math.sqrt(3) % 1 < 0.5, 1, -1))
