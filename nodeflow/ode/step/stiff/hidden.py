"""Detecting that a field uses the time or the state in a way that autograd misses, as math.sin(t) does.

A Rosenbrock method loses its order with an incomplete Jacobian, and its error estimate does not show that.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

from nodeflow.ode.field.comparisons import STATE, TIME
from nodeflow.ode.field.state import nested_tensors
from nodeflow.ode.torch_internals import base_of, next_node_number, nodes_since

_READING = frozenset((Tensor.item, Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__float__))
_DESCRIPTIONS = frozenset((bool, int, torch.Size, torch.dtype, torch.device))
# The results of these functions are piecewise constant, so they hide no derivative.
_CONSTANT = frozenset(
    ("floor", "ceil", "round", "trunc", "sign", "new_zeros", "new_ones", "new_full", "new_empty")
)


def rounding_correction(x: Tensor) -> Tensor:
    """`x.detach()`, for a term that only corrects rounding, and so hides nothing from the Jacobian."""
    return handle_torch_function(rounding_correction, (x,), x) if has_torch_function((x,)) else x.detach()


class HiddenInputs(TorchFunctionMode):
    """Tracks which inputs autograd misses in one evaluation. Both `t` and `z` must require a gradient."""

    def __init__(self, t: Tensor, z: Tensor) -> None:
        super().__init__()
        self._inputs = {_node(t): TIME, _node(z): STATE}
        self._since, self._left_torch = next_node_number(), 0
        self._hidden: dict[int, tuple[Tensor, int]] = {}  # the tensor is kept, so that its id is not reused

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.compiler.is_compiling():
            return function(*args, **kwargs or {})
        # torch refuses to read a tensor that requires a gradient, which here it does only for the Jacobian.
        given = (args[0].detach(), *args[1:]) if function in _READING else args
        result = function(*given, **kwargs) if kwargs else function(*given)
        kind = type(result)
        if kind not in _DESCRIPTIONS and (self._hidden or not (kind is Tensor and result.requires_grad)):
            self.note(function, args, kwargs, result)
        return result

    def note(self, function: Any, args: Any, kwargs: Any, result: Any) -> None:
        """Record one of the field's calls to torch."""
        name = getattr(function, "__name__", "")
        if name in _CONSTANT or name.endswith("_like") or function is rounding_correction:
            return
        leaves_torch = name == "tolist" or isinstance(result, float | complex | np.ndarray)
        written = args[0] if name == "__setitem__" else result
        results = [x for x in nested_tensors([written]) if x.is_floating_point() or x.is_complex()]
        if not (results or leaves_torch):
            return
        sources = list(nested_tensors([args, list((kwargs or {}).values())]))
        hidden = self._carried_by(sources)
        if not any(x.requires_grad for x in results):
            hidden |= self.behind(x.grad_fn for x in sources)
        if leaves_torch:
            self._left_torch |= hidden
        for x in results if hidden else ():
            # What is written into a view reaches its base.
            for changed in (x, base_of(x)) if x is sources[0] else (x,):
                if changed is not None:
                    self._hidden[id(changed)] = changed, hidden

    def of(self, result: Any) -> int:
        """The inputs on which `result` may depend in a way that its graph does not show."""
        return self._left_torch | self._carried_by(nested_tensors([result]))

    def behind(self, nodes: Iterable[Node | None]) -> int:
        """The inputs that autograd reaches from `nodes`, as the bits `TIME` and `STATE`."""
        reached = {*nodes}
        reached.update(
            [edge[0] for node in nodes_since(reached, self._since) for edge in node.next_functions]
        )
        return sum(flag for node, flag in self._inputs.items() if node in reached)

    def _carried_by(self, tensors: Iterable[Tensor]) -> int:
        hidden = 0
        for x in tensors if self._hidden else ():
            for key in (id(x), id(base_of(x))):
                hidden |= self._hidden.get(key, (x, 0))[1]
        return hidden


def _node(x: Tensor) -> Node:
    return x.grad_fn or get_gradient_edge(x).node
