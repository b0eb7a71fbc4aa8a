"""Finding a term that the state's error cannot show, because its weight is near zero.

The derivative by a weight w is the effect of its term divided by w, and so is that derivative's error. In a
scalar or a short vector, each entry may weight a term of its own. A network's matrix has small entries by
chance, whose terms its other entries show, so there only an exact zero or the size of the whole counts.
"""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn

from nodeflow.ode.control.gradient_control import FEW_ELEMENTS, TRUSTED_RATIO
from nodeflow.ode.torch_internals import as_floats, own_parameters

_SMALL = 1 / TRUSTED_RATIO


def small_weights(
    tensors: Iterable[Tensor], reachable_objects: Sequence[object], batch: torch.Size
) -> Iterator[Tensor | bool]:
    """For each of `tensors` that may weight a term, whether it is near zero: in all, or for each sample."""
    modules = [found for found in reachable_objects if isinstance(found, nn.Module)]
    biases = {
        id(x) for module in modules for name, x in own_parameters(module).items() if _is_bias(module, name)
    }
    for x in tensors:
        if id(x) in biases or not x.numel():
            continue
        # A short vector may well be a list of coefficients, even if it is as long as the batch.
        is_short = x.dim() == 1 and len(x) <= FEW_ELEMENTS
        if is_short and x.is_cpu:
            yield min(map(abs, as_floats(x))) < _SMALL  # in a tenth of the time that torch takes
        else:
            yield _size(x.detach(), int(bool(batch) and x.shape[:1] == batch and not is_short)) < _SMALL


def _is_bias(module: nn.Module, name: str) -> bool:
    """A bias is added and not multiplied, so it hides nothing."""
    return name == "bias" or ("bias" in name and type(module).__module__.startswith("torch."))


def _size(x: Tensor, first: int) -> Tensor:
    """Over the dimensions from `first` on."""
    dims = tuple(range(first, x.dim()))
    if not dims:
        return x.abs()
    smallest = x.abs().amin(dims)
    if len(dims) == 1 and x.shape[-1] <= FEW_ELEMENTS:
        return smallest
    return torch.linalg.vector_norm(x, dim=dims) * smallest.sign()
