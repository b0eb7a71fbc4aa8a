"""Fields that call autograd themselves, where the caller has switched it off."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.torch_internals import TensorMapping, map_tensors


def with_autograd(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(t, z, *args)` with autograd on, as in training. Under `no_grad` its result has no graph."""

    def differentiable(t: Tensor, z: Any, *args: Any) -> Any:
        with torch.enable_grad(), TensorMapping(_ordinary):
            result = function(t, map_tensors(_in_a_graph, z), *args)
        # Unlike `detach`, a copy keeps the tangent of forward mode.
        return result if torch.is_grad_enabled() else map_tensors(Tensor.clone, result)

    return differentiable


def _in_a_graph(x: Tensor) -> Tensor:
    return x if x.requires_grad else x.clone().requires_grad_().clone()


def _ordinary(x: Tensor) -> Tensor:
    """A copy of a tensor that was made in inference mode, which autograd cannot save."""
    return x.clone() if x.is_inference() else x
