"""Fields that call autograd themselves, where the caller has switched it off."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nodeflow.ode.torch_internals import map_tensors


def with_autograd(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(t, z, *args)` with autograd on, as in training. Under `no_grad` its result has no graph."""

    def differentiable(t: Tensor, z: Any, *args: Any) -> Any:
        with torch.enable_grad(), _OrdinaryTensors():
            result = function(t, map_tensors(_in_a_graph, z), *args)
        # Unlike `detach`, a copy keeps the tangent of forward mode.
        return result if torch.is_grad_enabled() else map_tensors(Tensor.clone, result)

    return differentiable


def _in_a_graph(x: Tensor) -> Tensor:
    return x if x.requires_grad else x.clone().requires_grad_().clone()


class _OrdinaryTensors(TorchFunctionMode):
    """Hands autograd copies of tensors that were made in inference mode, which it cannot save."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_tensors(lambda x: x.clone() if x.is_inference() else x, (args, kwargs))
        return func(*args, **kwargs or {})
