"""Batching a function of one trajectory, and propagating forward sensitivities through it.

Each row holds an augmented state `[1 + directions, size]`: the state, then its derivative along each
direction. The parameters `theta` are shared, and the directions `d_theta` are `[rows, directions,
parameters]`.
"""

import logging
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap
from torch.overrides import TorchFunctionMode

from nodeflow.ode.torch_internals import trace_to_operations

Single = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # of theta, t, z and u
Augmented = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]  # of theta, d_theta, t, states and u

_log = logging.getLogger("nodeflow")
_warned: set[str] = set()


class Batched:
    """Traces `single` once for each shape. One that cannot be traced is called for each row in turn."""

    def __init__(self, name: str, single: Single, example: tuple[Tensor, ...]) -> None:
        self._single = single
        self._vectorisable = _vectorisable(name, single, example)
        self._traces: dict[torch.Size, Augmented] = {}

    @property
    def is_traced(self) -> bool:
        return self._vectorisable is not None

    def __call__(self, *arguments: Tensor) -> Tensor:
        return self.made_for(*arguments)(*arguments)

    def row_by_row(self) -> Augmented:
        return partial(_row_by_row, self._single)

    def made_for(self, *arguments: Tensor) -> Augmented:
        """The fastest form for arguments of these shapes."""
        shape = arguments[3].shape
        if self._vectorisable is None or shape[1] > 2:
            return self.row_by_row()
        if shape not in self._traces:
            examples = [x.detach().clone(memory_format=torch.contiguous_format) for x in arguments]
            vectorised = partial(_vectorised, self._vectorisable)
            with torch.enable_grad():
                self._traces[shape] = trace_to_operations(vectorised, examples, keep_detach=shape[1] == 1)
        return self._traces[shape]


def _vectorisable(name: str, single: Single, example: tuple[Tensor, ...]) -> Single | None:
    """A form of `single` that is safe to trace, if any: vmap refuses code that reads a tensor's value."""
    theta, t, z, u = (x.detach().expand(2, *x.shape).clone() for x in example)
    reason = ""
    for candidate in (single, partial(_with_batched_factories, single)):
        try:
            with torch.enable_grad():
                vmap(candidate)(theta, t, z, u)
                _vectorised(candidate, theta[0], theta[:, None], t, torch.stack([z, z], 1), u)
            return candidate
        except Exception as error:  # the function has already run unbatched, so vmap is the cause
            reason = reason or str(error).partition("\n")[0].partition(". ")[0]
    if name not in _warned:
        _warned.add(name)
        _log.warning(
            "%s cannot be batched (%s), so it runs in Python for one trajectory at a time, which is far "
            "slower. Use torch.where for a branch, and torch.stack to join values. What passes through "
            "float(), math, NumPy or torch.tensor([...]) has no derivative: keep parameters and states out.",
            name,
            reason,
        )
    return None


class _BatchedFactories(TorchFunctionMode):
    """Lets a method fill in `torch.zeros(n)`, or list its results in `torch.tensor`, as NumPy's users do."""

    def __init__(self, z: Tensor) -> None:
        super().__init__()
        self._zero = z.new_zeros(())  # which is batched if z is

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        listed = function is torch.tensor and args and isinstance(args[0], list | tuple)
        if listed and any(map(torch.is_tensor, args[0])):
            return torch.stack([self._zero + x for x in args[0]])
        result = function(*args, **kwargs or {})
        if function in (torch.zeros, torch.ones, torch.empty) and result.is_floating_point():
            return (torch.zeros_like(result) if function is torch.empty else result).double() + self._zero
        return result


def _with_batched_factories(single: Single, theta: Tensor, t: Tensor, z: Tensor, u: Tensor) -> Tensor:
    with _BatchedFactories(z):
        return single(theta, t, z, u)


def _vectorised(
    single: Single, theta: Tensor, d_theta: Tensor, t: Tensor, states: Tensor, u: Tensor
) -> Tensor:
    """Evaluate all rows at once. Each row has at most one sensitivity direction."""
    if states.shape[1] == 1:
        return vmap(single, (None, 0, 0, 0))(theta, t, states[:, 0], u)[:, None]
    point = theta.expand(len(t), -1).clone().requires_grad_(), states[:, 0].clone().requires_grad_()
    value = vmap(single)(point[0], t, point[1], u)
    derivative = torch.zeros_like(value)
    if value.requires_grad:
        # A vector-Jacobian product is linear in its vector, so differentiating it gives the Jacobian-vector
        # product.
        cotangent = torch.zeros_like(value).requires_grad_()
        gradients = torch.autograd.grad(value, point, cotangent, create_graph=True, allow_unused=True)
        pairs = zip(gradients, (d_theta[:, 0], states[:, 1]), strict=True)
        if used := [(g, along) for g, along in pairs if g is not None and g.requires_grad]:
            outputs, directions = zip(*used, strict=True)
            (derivative,) = torch.autograd.grad(outputs, cotangent, directions, materialize_grads=True)
    return torch.stack([value, _finite(derivative)], 1)


def _row_by_row(
    single: Single, theta: Tensor, d_theta: Tensor, t: Tensor, states: Tensor, u: Tensor
) -> Tensor:
    if states.shape[1] == 1:
        return torch.stack([single(theta, *row) for row in zip(t, states[:, 0], u, strict=True)])[:, None]
    # A stiff method differentiates the sensitivities once more, for its Jacobian.
    nested, results = torch.is_grad_enabled() and states.requires_grad, []
    for directions, time, state, inputs in zip(d_theta, t, states, u, strict=True):
        with torch.enable_grad():
            point = torch.cat([theta, state[0]]).requires_grad_()
            value = single(point[: len(theta)], time, point[len(theta) :], inputs) + 0 * point[-1]
            rows = [torch.autograd.grad(y, point, retain_graph=True, create_graph=nested)[0] for y in value]
        derivatives = torch.cat([directions, state[1:]], 1) @ _finite(torch.stack(rows)).T
        results.append(torch.cat([value[None], derivatives]))
    return torch.stack(results)


def _finite(derivative: Tensor) -> Tensor:
    """Replace non-finite slopes by 0. A root has one at 0, but a single instant adds nothing to a solve."""
    return torch.where(derivative.abs() < torch.inf, derivative, 0.0)
