"""Finding a term that the state's error cannot show, because its weight is near zero.

The derivative by a weight w is the effect of its term divided by w, and so is that derivative's error.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn

from nodeflow.ode.control.gradient_control import FEW_ELEMENTS
from nodeflow.ode.torch_internals import as_floats, own_parameters


def weight_sizes(
    tensors: Iterable[Tensor], surroundings: Sequence[object], batch: torch.Size
) -> Iterator[Tensor | float]:
    """For each of `tensors` that may weight a term, its smallest part: one number, or one for each sample."""
    # A bias is added and not multiplied, so it hides nothing.
    modules = [found for found in surroundings if isinstance(found, nn.Module)]
    biases = {id(x) for module in modules for name, x in own_parameters(module).items() if "bias" in name}
    for x in tensors:
        if id(x) in biases or not x.numel():
            continue
        if x.dim() != 1 or len(x) > FEW_ELEMENTS:
            yield _smallest_part(x.detach(), int(bool(batch) and x.shape[:1] == batch))
        # A short vector may well be a list of coefficients, even if it is as long as the batch.
        elif x.is_cpu:
            yield min(map(abs, as_floats(x)))  # in a tenth of the time that torch takes
        else:
            yield _smallest_part(x.detach(), 0)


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
