"""The derivative of the Jacobian, which the gradient of a Rosenbrock step needs.

A field such as z**1.5 or v * norm(v) has a first derivative at zero, but no second. The exact solution's
gradient depends on the first alone. The second enters only through the step's matrix, as a correction that
vanishes with the step size, and is multiplied by zero in an element that rests. So a term of it that is not
finite is left out, where it would otherwise turn every gradient into NaN.
"""

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.autograd.graph import Node

from nodeflow.ode.field.state import finite
from nodeflow.ode.torch_internals import has_tangent, in_func_transform, node_number, nodes_since

Gradients = tuple[Tensor | None, ...]

# Operations whose derivatives of every order are finite wherever their inputs are. They make up most of a
# graph, and are passed over only to save time.
_SMOOTH = frozenset(
    f"{name}Backward{variant}"
    for name in (
        *("Add", "Sub", "Rsub", "Neg", "Mul", "Mm", "Mv", "Bmm", "Addmm", "Sum", "Where", "MaskedFill"),
        *("Cat", "Stack", "Select", "SelectBackward", "Slice", "SliceBackward", "Unbind", "SplitWithSizes"),
        *("View", "UnsafeView", "Expand", "Squeeze", "Unsqueeze", "T", "Transpose", "Permute", "Clone"),
        *("ReshapeAlias", "ToCopy", "Tanh", "Sigmoid", "Sin", "Cos", "Relu"),
    )
    for variant in (0, 1)
)
_implemented: set[str] = set()  # the names of the nodes whose derivative has been seen to run


def possibly_singular(result: Tensor, since: int, smooth: frozenset[str] = _SMOOTH) -> list[Node]:
    """The autograd nodes of `result`, from sequence number `since` on, that are not known to be smooth."""
    nodes = nodes_since([result.grad_fn], since)
    return [node for node in nodes if node.next_functions and type(node).__name__ not in smooth]


def has_derivative_by(point: Tensor, jacobian: Tensor, nodes: list[Node]) -> bool:
    """Whether torch implements the derivatives of `nodes`. Only a trial backward pass can tell."""
    names = {node.name() for node in nodes}
    if names <= _implemented or in_func_transform():
        return True
    try:
        torch.autograd.grad(jacobian, point, torch.zeros_like(jacobian), retain_graph=True, allow_unused=True)
    except RuntimeError:
        return False
    _implemented.update(names)
    return True


def with_finite_derivative(jacobian: Tensor, nodes: list[Node]) -> Tensor:
    """`jacobian` without the terms of its derivative that are not finite. They can arise only in `nodes`."""
    for node in nodes:
        node.register_hook(_finite_gradients)
    if not has_tangent(jacobian):
        return jacobian
    # Forward mode has no hooks, but a non-finite entry has not yet spread to the others, so zero it here.
    value, tangent = forward_ad.unpack_dual(jacobian)
    assert tangent is not None
    return forward_ad.make_dual(value, finite(tangent))


def _finite_gradients(grads: Gradients, incoming: Gradients) -> Gradients:
    # Measuring the gradient's error differentiates this backward pass, so its new nodes need the hook too.
    if numbers := [node_number(x.grad_fn) for x in incoming if x is not None and x.grad_fn is not None]:
        for grad in grads:
            for node in [] if grad is None else possibly_singular(grad, max(numbers) + 1, frozenset()):
                node.register_hook(_finite_gradients)
    return tuple(grad if grad is None or grad.layout != torch.strided else finite(grad) for grad in grads)
