"""The tensors around a field that need a gradient, and whether one of them is a weight near zero.

The derivative by a weight w is the effect of its term divided by w, and so is that derivative's error. So a
term with a small weight hardly shows in the state's error, although it may dominate the gradient's. In a
scalar or a short vector, each entry may weight a term of its own. A network's matrix has small entries by
chance, whose terms its other entries show, so there only an exact zero or the size of the whole counts.
"""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor, nn

from nodeflow.ode.control.gradient_control import FEW_ELEMENTS, TRUSTED_RATIO
from nodeflow.ode.gradients.graph import sources_of
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.torch_internals import (
    as_floats,
    has_derivative,
    in_forward_mode,
    in_func_transform,
    own_parameters,
)

_SMALL = 1 / TRUSTED_RATIO


def has_small_weight(
    stepper: Stepper, reachable_objects: list[object], t: Tensor | None, step: Step
) -> Tensor:
    """For each row, whether the field uses such a weight. `t` is the output times, which are no weights."""
    used: Iterable[Tensor] = ranks_of(reachable_objects)
    # One evaluation's graph shows what the field uses, unless another evaluation may take another branch.
    if not (in_func_transform() or in_forward_mode() or stepper.branches):
        used = reached([step.start_slope], [*used, step.z0], step.z0)
    batch = stepper.tolerance.layout.batch
    found = torch.zeros(batch, dtype=torch.bool, device=step.z0.device)
    for is_small in small_weights((x for x in used if x is not t), reachable_objects, batch):
        found = found | (is_small.to(found.device) if isinstance(is_small, Tensor) else is_small)
    return found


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


def reached(results: Sequence[Tensor], known: Iterable[Tensor], z0: Tensor) -> list[Tensor]:
    """The dense tensors besides `z0` on which `results` depend."""
    return [x for x in sources_of(results, known) if x is not z0 and x.layout == torch.strided]


def ranks_of(reachable_objects: Sequence[object]) -> dict[Tensor, int]:
    """A number for each tensor around a field that needs a gradient, which is the same in every engine."""

    def tensors() -> Iterator[object]:
        for found in reachable_objects:
            yield from own_parameters(found).values() if isinstance(found, nn.Module) else (found,)

    wanted = (
        x
        for x in tensors()
        if isinstance(x, Tensor)
        and has_derivative(x)
        and x.is_floating_point() | x.is_complex()
        and x.layout == torch.strided
    )
    return {tensor: rank for rank, tensor in enumerate(dict.fromkeys(wanted), 1)}
