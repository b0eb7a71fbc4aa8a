"""The tensors that a field uses and that need a gradient, found in its graph rather than listed by hand."""

import gc
from collections.abc import Iterable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from nodeflow.ode.errors import GradientError
from nodeflow.ode.gradients.captured_tensors import CapturedTensors
from nodeflow.ode.gradients.graph import Edge, edge_of, leaf_of, walk
from nodeflow.ode.step.stepper import Step
from nodeflow.ode.torch_internals import next_node_number, node_number


class TensorFinder:
    """Collects what the graphs of a solve's steps lead to: parameters, `args`, and tensors in closures.

    Args:
        reachable_objects: What the field can reach.
        args: The list that the field takes its further arguments from.
        start: The solve's first state.
        since: The number of the first autograd node that belongs to the solve.
    """

    def __init__(self, reachable_objects: list[Any], args: list[Any], start: Tensor, since: int) -> None:
        self._args, self._start = args, start
        self._since = self._last_step_ended = since
        self.inspect(reachable_objects)
        # Leaves that the field makes for its own use die with the step's graph, and so drop out.
        self._leaves: WeakValueDictionary[int, Tensor] = WeakValueDictionary()
        self._computed: dict[Edge, Tensor] = {}
        self._steps_share_nodes = False

    def inspect(self, reachable_objects: list[Any]) -> None:
        self._reachable_objects = reachable_objects
        self._nearby = {id(found): found for found in reachable_objects if isinstance(found, Tensor)}
        # Each thread numbers its own nodes, so a tensor from another thread can seem newer than it is.
        self._older = {edge_of(tensor) for tensor in self._nearby.values() if tensor.grad_fn is not None}

    def note(self, results: Iterable[Tensor], z0: Tensor | None = None) -> list[Tensor]:
        """Add whatever `results` depend on, other than through `z0`. Return those that outlast the solve."""
        own = edge_of(z0) if z0 is not None and z0.requires_grad else None

        def ends_at(edge: Edge) -> bool:
            return edge == own or edge in self._older or node_number(edge[0]) < self._since

        nodes, boundary = walk(results, ends_at)
        self._steps_share_nodes |= any(node_number(node) < self._last_step_ended for node in nodes)
        lasting = []
        for edge in boundary:
            if edge == own:
                continue
            if (leaf := leaf_of(edge[0])) is not None:
                self._leaves[id(leaf)] = leaf
                lasting += [leaf] if isinstance(leaf, nn.Parameter) or id(leaf) in self._nearby else []
            else:
                if edge not in self._computed:
                    self._computed[edge] = self._tensor_at(edge)
                lasting.append(self._computed[edge])
        return lasting

    def field_stores_results(self) -> bool:
        """Whether the field has stored a tensor of this solve's graph, which a loss may later use."""
        return any(node_number(node) >= self._since for node, _ in self._older)

    def cut_graph(self, step: Step, sources: Sequence[Tensor]) -> Step:
        """`step` without its graph, but with a state that still requires a gradient, as the field expects."""
        self._last_step_ended = next_node_number()
        step = step.detached()
        step.z1 = _DroppedGraph.apply(step.z1, self._start, *sources)
        return step

    def captured(
        self, required: Iterable[Tensor], listed: Sequence[Tensor] = (), searched: bool = True
    ) -> CapturedTensors:
        """The tensors that were found. A backward pass fails unless the field uses the `required` ones."""
        tensors = list(dict.fromkeys([*listed, *self._leaves.values(), *self._computed.values()]))
        shared = self._steps_share_nodes or not searched
        return CapturedTensors(
            tensors, set(required), self._reachable_objects, self._args, shared, self._since
        )

    def _tensor_at(self, edge: Edge) -> Tensor:
        # A graph leads to a computed tensor's node, but not back to the tensor.
        # A generator here would appear in `gc.get_objects`, and that cycle would keep every object alive.
        for candidates in (self._nearby.values, gc.get_objects):
            for found in candidates():
                if issubclass(type(found), Tensor) and (found.grad_fn, found.output_nr) == edge:
                    return found
        raise GradientError(
            f"The field used a tensor (made by {edge[0].name()}) that no longer exists, so its steps cannot "
            "be replayed. Pass the tensor in `args`, or use gradient='aca' with graph_budget_mb=inf."
        )


class _DroppedGraph(torch.autograd.Function):
    """Stands where a dropped graph was, so that a gradient which needs that graph cannot go missing."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, *sources: Tensor) -> Tensor:
        return z.detach()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise GradientError(
            "The loss uses a tensor that the field computed and stored, in a step whose graph was not kept. "
            "Integrate that term as a member of a tuple state, or use gradient='aca' with "
            "graph_budget_mb=inf."
        )
