"""A function and its vector-Jacobian product as two graphs of plain operations."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from nodeflow.ode.field.function import without_autocast
from nodeflow.ode.torch_internals import trace_with_fake_tensors


class Split(NamedTuple):
    forward: fx.GraphModule  # inputs -> (*outputs, *intermediates)
    backward: fx.GraphModule  # (*saved inputs and results, *cotangents) -> gradients
    output_count: int
    differentiable: list[int]  # the outputs that have a cotangent
    saved: list[int]  # what `backward` reads, among the inputs followed by the results of `forward`
    with_gradient: list[int]  # the inputs that get a gradient


def split(function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> Split:
    """Trace `function`, which is differentiated for the inputs that require it."""
    leaves = [x.detach().requires_grad_(x.requires_grad and torch.is_grad_enabled()) for x in inputs]
    differentiable: list[int] = []
    with_gradient: list[int] = []

    def joint(*xs: Tensor) -> list[Tensor]:
        outputs = function(*xs)
        differentiable[:] = [i for i, output in enumerate(outputs) if output.requires_grad]
        if not differentiable:
            return list(outputs)
        cotangents = [torch.empty_like(outputs[i]) for i in differentiable]
        wanted = [i for i, x in enumerate(xs) if x.requires_grad]
        with without_autocast(xs[0].device.type):
            roots = [outputs[i] for i in differentiable]
            grads = torch.autograd.grad(roots, [xs[i] for i in wanted], cotangents, allow_unused=True)
        with_gradient[:] = [i for i, grad in zip(wanted, grads, strict=True) if grad is not None]
        return [*outputs, *cotangents, *(grad for grad in grads if grad is not None)]

    module = trace_with_fake_tensors(joint, leaves)
    *nodes, end = module.graph.nodes
    results = list(end.all_input_nodes and end.args[0])
    count = len(results) - len(differentiable) - len(with_gradient)
    outputs, cotangents = results[:count], results[count : count + len(differentiable)]
    placeholders = nodes[: len(leaves)]

    # Tracing is in program order, so the backward pass is whatever follows the first cotangent.
    boundary = nodes.index(cotangents[0]) if cotangents else len(nodes)
    backward_nodes = [node for node in nodes[boundary:] if node not in cotangents]
    grads = results[count + len(cotangents) :]
    saved, remade = _needed_from_forward(set(nodes[:boundary]), backward_nodes, grads)
    returned = [*outputs, *(node for node in saved if node not in outputs and node not in placeholders)]
    return Split(
        _extract(module, placeholders, nodes[len(leaves) : boundary], returned),
        _extract(module, [*saved, *cotangents], [*(n for n in nodes if n in remade), *backward_nodes], grads),
        count,
        differentiable,
        [[*placeholders, *returned].index(node) for node in saved],
        with_gradient,
    )


def _needed_from_forward(
    forward: set[fx.Node], backward: list[fx.Node], grads: list[fx.Node]
) -> tuple[list[fx.Node], set[fx.Node]]:
    """The forward values to save, and the views and constants that the backward graph can recreate."""
    saved: dict[fx.Node, None] = {}
    remade: set[fx.Node] = set()
    stack = [*grads, *(source for node in backward for source in node.all_input_nodes)]
    while stack:
        node = stack.pop()
        if node in forward and _is_free(node):
            remade.add(node)
            stack.extend(node.all_input_nodes)
        elif node in forward:
            saved[node] = None
    return list(saved), remade


def _is_free(node: fx.Node) -> bool:
    if node.target is operator.getitem:
        return _is_free(node.all_input_nodes[0])
    return node.op == "get_attr" or getattr(node.target, "is_view", False)


def _extract(
    module: fx.GraphModule, inputs: list[fx.Node], body: list[fx.Node], outputs: list[fx.Node]
) -> Any:
    graph, copies = fx.Graph(), {}
    for i, node in enumerate(inputs):
        copies[node] = graph.placeholder(f"input_{i}")
        copies[node].meta["val"] = node.meta["val"]
    for node in body:
        copies[node] = graph.node_copy(node, copies.__getitem__)
    graph.output(tuple(copies[node] for node in outputs))
    return fx.GraphModule(module, graph)
