"""Finding a term that the state's error cannot show, because its weight is near zero.

The derivative by a weight w is the effect of its term divided by w, and so is that derivative's error.
"""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

from nodeflow.ode.control.gradient_control import FEW_ELEMENTS
from nodeflow.ode.torch_internals import own_parameters


@torch.no_grad()
def weight_sizes(
    tensors: Iterable[Tensor], surroundings: Sequence[object], batch: torch.Size
) -> list[Tensor]:
    """For each of `tensors` that may weight a term, its smallest part: one number, or one for each sample."""
    modules = (found for found in surroundings if isinstance(found, nn.Module))
    # A bias is added and not multiplied, so it hides nothing.
    biases = {id(x) for module in modules for name, x in own_parameters(module).items() if "bias" in name}
    weights = (x.detach() for x in tensors if id(x) not in biases and x.numel())
    # A short vector may well be a list of coefficients, even if it is as long as the batch.
    return [
        _smallest_part(
            x, int(bool(batch) and x.shape[:1] == batch and (x.dim() > 1 or len(x) > FEW_ELEMENTS))
        )
        for x in weights
    ]


def _smallest_part(x: Tensor, first: int) -> Tensor:
    """Over the dimensions from `first` on. The parts of a small tensor are its rows and its columns."""
    dims = range(first, x.dim())
    if not dims:
        return x.abs()
    if math.prod(x.shape[first:]) > FEW_ELEMENTS:
        return torch.linalg.vector_norm(x, dim=tuple(dims))
    if len(dims) == 1:
        return x.abs().amin(-1)
    parts = [torch.linalg.vector_norm(x, dim=tuple(d for d in dims if d != kept)) for kept in dims]
    return torch.cat(parts, -1).amin(-1)
