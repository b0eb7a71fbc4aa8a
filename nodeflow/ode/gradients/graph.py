"""Reading and steering autograd's graph."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge
from torch.nn.parameter import Parameter, is_lazy

from nodeflow.ode.torch_internals import hooks_of, node_number, saved_by, storage_identity

Edge = tuple[Node, int]

_NODE_BYTES = 600  # a node's own size, which is what counts for a very small state


def edge_of(tensor: Tensor) -> Edge:
    if tensor.grad_fn is not None:
        return tensor.grad_fn, tensor.output_nr
    if tensor.layout != torch.strided:  # torch finds a leaf's node through a view, which a sparse one lacks
        with torch.enable_grad():
            copy = tensor.clone()
        return edge_of(copy)[0].next_functions[0]  # type: ignore[return-value]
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


def sources_of(roots: Iterable[Tensor], known: Iterable[Tensor]) -> list[Tensor]:
    """What `roots` depend on: the nearest of the `known` tensors, and any other leaves."""
    edges = {edge_of(tensor): tensor for tensor in known if tensor.grad_fn is not None}
    found = (edges.get(edge, leaf_of(edge[0])) for edge in walk(roots, edges.__contains__)[1])
    return [x for x in found if x is not None]


def graph_bytes(roots: Iterable[Tensor], since: int, counted: set[int]) -> int:
    """The memory held by the nodes behind `roots`, from node number `since` on.

    Parameters are free, and so are the storages in `counted`, to which those that are met here are added.
    """
    nodes, boundary = walk(roots, lambda edge: node_number(edge[0]) < since)
    counted |= storages(leaf for node, _ in boundary if isinstance(leaf := leaf_of(node), Parameter)).keys()
    sizes = storages(tensor for node in nodes for tensor in saved_by(node))
    total = sum(size for key, size in sizes.items() if key not in counted)
    counted |= sizes.keys()
    return total + _NODE_BYTES * len(nodes)


def storages(values: Iterable[object]) -> dict[int, int]:
    """The size in bytes of the memory behind each tensor among `values`, by its identity."""
    tensors = (x for x in values if isinstance(x, Tensor) and x.layout == torch.strided and not is_lazy(x))
    return {storage_identity(storage): storage.nbytes() for storage in map(Tensor.untyped_storage, tensors)}


@contextmanager
def stop_gradient_at(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Make `autograd.grad` for `tensors` give partial derivatives, and leave their hooks alone.

    One of them may have been computed from another, or carry a hook. The outer backward pass follows that
    path and calls that hook once it has our result, so doing it here would count it twice.
    """
    with ExitStack() as undo:
        for tensor in tensors:
            if tensor.grad_fn is not None:
                undo.enter_context(tensor.grad_fn.register_prehook(lambda grads: (None,) * len(grads)))
            if hooks := hooks_of(tensor):
                undo.callback(hooks.update, dict(hooks))
                hooks.clear()
            if tensor.retains_grad:
                undo.callback(setattr, tensor, "grad", tensor.grad)
                tensor.grad = None
        yield


def pull_back(
    outputs: Sequence[Tensor],
    grads: Sequence[Tensor],
    inputs: Sequence[Tensor],
    retain: bool,
    create_graph: bool,
) -> Sequence[Tensor | None]:
    """The vector-Jacobian product, with None for an input that the outputs do not depend on."""
    pairs = [(output, grad) for output, grad in zip(outputs, grads, strict=True) if output.requires_grad]
    if not pairs:
        return [None] * len(inputs)
    outputs, grads = zip(*pairs, strict=True)
    return torch.autograd.grad(outputs, inputs, grads, retain, create_graph, allow_unused=True)
