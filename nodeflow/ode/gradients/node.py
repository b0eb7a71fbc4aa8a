"""Many steps as one node of autograd's graph, whose backward pass is ACA's or the adjoint's."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.torch_internals import graph_is_retained

# From the stored states and the gradients of the two results, those of the first state and the other inputs.
BackwardPass = Callable[[list[Tensor], Tensor, Tensor], Sequence[Tensor | None]]


class SolveNode(torch.autograd.Function):
    """Gives `results`, the outputs between the ends and the last state, a gradient.

    `slabs` are the states after `start` that the backward pass needs, stacked in pieces. Autograd holds them,
    so that it can free them, and hooks can move them.
    """

    @staticmethod
    def forward(
        ctx: Any,
        backward_pass: BackwardPass,
        results: tuple[Tensor, Tensor],
        slabs: list[Tensor],
        start: Tensor,
        *inputs: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        ctx.backward_pass, ctx.between_shape = backward_pass, results[0].shape
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(start, *slabs)
        return results

    @staticmethod
    def backward(
        ctx: Any, grad_between: Tensor | None, grad_last: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        if grad_between is None and grad_last is None:
            return (None,) * len(ctx.needs_input_grad)
        (start, *slabs), backward_pass = ctx.saved_tensors, ctx.backward_pass
        if not graph_is_retained():
            del ctx.backward_pass  # it holds the field, which may hold this node
        if grad_between is None:
            grad_between = start.new_zeros(()).expand(ctx.between_shape)
        if grad_last is None:
            grad_last = torch.zeros_like(start)
        states = [start, *(z for slab in slabs for z in slab)]
        return None, None, None, *backward_pass(states, grad_between, grad_last)
