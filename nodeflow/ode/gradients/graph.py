"""Reading and steering autograd's graph."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge

from nodeflow.ode.errors import GradientError

Edge = tuple[Node, int]

_NODE_BYTES = 600  # a node's own size, which is what counts for a very small state


def next_node_number() -> int:
    """Autograd numbers its nodes in order, so this marks a moment in the life of the graph."""
    return torch.autograd._get_sequence_nr()


def edge_of(tensor: Tensor) -> Edge:
    edge = get_gradient_edge(tensor)
    return edge.node, edge.output_nr


def leaf_of(node: Node) -> Tensor | None:
    return getattr(node, "variable", None) if type(node).__name__ == "AccumulateGrad" else None


def walk(roots: Iterable[Tensor], ends_at: Callable[[Edge], bool]) -> tuple[list[Node], list[Edge]]:
    """The nodes behind `roots`, and the edges at which the walk ended: at leaves and where `ends_at` says."""
    stack = [edge_of(root) for root in roots if root.requires_grad]
    inside: dict[Node, None] = {}
    boundary: dict[Edge, None] = {}
    while stack:
        edge = stack.pop()
        node = edge[0]
        if node is None or edge in boundary:
            continue
        if ends_at(edge) or leaf_of(node) is not None:
            boundary[edge] = None
        elif node not in inside:
            inside[node] = None
            stack.extend(node.next_functions)  # type: ignore[arg-type]
    return list(inside), list(boundary)


def graph_bytes(roots: Iterable[Tensor], since: int) -> int:
    """The memory held by the nodes behind `roots`, from node number `since` on. Parameters are free."""
    nodes, boundary = walk(roots, lambda edge: edge[0]._sequence_nr() < since)
    sizes = {}
    for node in nodes:
        for name in _saved_attributes(type(node)):
            saved = getattr(node, name)
            for item in saved if isinstance(saved, tuple) else (saved,):
                tensor = None if item is None else item.data
                if isinstance(tensor, Tensor) and tensor.layout == torch.strided:
                    storage = tensor.untyped_storage()
                    sizes[storage._cdata] = storage.nbytes()
    for node, _ in boundary:
        if isinstance(leaf := leaf_of(node), torch.nn.Parameter) and leaf.layout == torch.strided:
            sizes.pop(leaf.untyped_storage()._cdata, None)
    return sum(sizes.values()) + _NODE_BYTES * len(nodes)


@cache
def _saved_attributes(node_type: type) -> list[str]:
    return [name for name in dir(node_type) if name.startswith("_raw_saved_")]


@contextmanager
def sealed(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Make `autograd.grad` for `tensors` give partial derivatives and have no side effects.

    One of them may have been computed from another, or carry a hook. The outer backward pass follows that
    path and calls that hook once it has our result, so doing it here would count it twice.
    """
    with ExitStack() as undo:
        for tensor in tensors:
            if tensor.grad_fn is not None:
                undo.enter_context(tensor.grad_fn.register_prehook(lambda grads: (None,) * len(grads)))
            if hooks := tensor._backward_hooks:
                undo.callback(hooks.update, dict(hooks))
                hooks.clear()
            if tensor.retains_grad:
                undo.callback(setattr, tensor, "grad", tensor.grad)
                tensor.grad = None
        yield


def pull_back(
    outputs: Sequence[Tensor], grads: Sequence[Tensor], inputs: Sequence[Tensor], create_graph: bool = False
) -> Sequence[Tensor | None]:
    """The vector-Jacobian product, with None for an input that the outputs do not depend on."""
    pairs = [(output, grad) for output, grad in zip(outputs, grads, strict=True) if output.requires_grad]
    if not pairs:
        return [None] * len(inputs)
    outputs, grads = zip(*pairs, strict=True)
    # The graph may pass through nodes that other steps share, so it is freed by scope rather than here.
    return torch.autograd.grad(
        outputs, inputs, grads, retain_graph=True, create_graph=create_graph, allow_unused=True
    )


def refuse_second_order(tensor: Tensor, message: str) -> None:
    """Raise if a backward pass with `create_graph=True` reaches `tensor`, rather than let it drop a term."""

    def check(_: object) -> None:
        if torch.is_grad_enabled():
            raise GradientError(message)

    if tensor.grad_fn is not None:
        tensor.grad_fn.register_prehook(check)
