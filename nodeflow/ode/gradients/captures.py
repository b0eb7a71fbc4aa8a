"""The tensors that a field uses and that need a gradient, found in its graph rather than listed by hand."""

import gc
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any
from weakref import WeakValueDictionary

from torch import Tensor

from nodeflow.ode.errors import GradientError
from nodeflow.ode.gradients.graph import Edge, edge_of, leaf_of, walk


class Captures:
    """Collects what the graphs of a solve's steps lead to: parameters, `args`, and tensors in closures.

    Args:
        surroundings: What the field can reach.
        since: The number of the first autograd node that belongs to the solve.
    """

    def __init__(self, surroundings: list[Any], since: int) -> None:
        self._surroundings, self._since = surroundings, since
        # Leaves that the field makes for its own use die with the step's graph, and so drop out.
        self._leaves: WeakValueDictionary[int, Tensor] = WeakValueDictionary()
        self._computed: dict[Edge, Tensor] = {}

    def note(self, results: Iterable[Tensor], inputs: Sequence[Tensor]) -> None:
        """Add whatever `results` depend on, other than through `inputs`."""
        known = {edge_of(tensor) for tensor in inputs if tensor.requires_grad}
        _, boundary = walk(results, lambda edge: edge in known or edge[0]._sequence_nr() < self._since)
        for edge in boundary:
            if edge in known or edge in self._computed:
                continue
            if (leaf := leaf_of(edge[0])) is not None:
                self._leaves[id(leaf)] = leaf
            else:
                self._computed[edge] = self._tensor_at(edge)

    def tensors(self) -> list[Tensor]:
        return [*self._leaves.values(), *self._computed.values()]

    def _tensor_at(self, edge: Edge) -> Tensor:
        # A graph leads to a computed tensor's node, but not back to the tensor.
        for found in chain(self._surroundings, _every_object()):
            if issubclass(type(found), Tensor) and (found.grad_fn, found.output_nr) == edge:
                return found
        raise GradientError(
            f"The field used a tensor (made by {edge[0].name()}) that no longer exists, so its steps cannot "
            "be replayed. Pass the tensor in `args`, or use gradient='aca' with graph_budget_mb=inf."
        )


class Unchanged:
    """Checks in the backward pass that the field still uses the tensors that it used in the solve."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self._tensors = tensors
        self._versions = [tensor._version for tensor in tensors]

    def check_versions(self) -> None:
        for tensor, version in zip(self._tensors, self._versions, strict=True):
            if tensor._version != version:
                raise field_changed(f"a tensor of shape {tuple(tensor.shape)} was modified in place")

    def unknown_leaves(
        self, results: Iterable[Tensor], inputs: Sequence[Tensor]
    ) -> WeakValueDictionary[int, Tensor]:
        """The leaves behind `results` that the solve did not use. Any that outlive the graph are new."""
        known = {edge_of(tensor) for tensor in (*inputs, *self._tensors) if tensor.requires_grad}
        _, boundary = walk(results, known.__contains__)
        leaves = [leaf_of(edge[0]) for edge in boundary if edge not in known]
        return WeakValueDictionary({id(leaf): leaf for leaf in leaves if leaf is not None})


def field_changed(evidence: str) -> GradientError:
    return GradientError(
        f"The field changed between the solve and its backward pass: {evidence}. Call backward before "
        "changing weights, attributes or inputs of the field, and pass what differs between solves in "
        "`args`. A field that cannot repeat itself needs gradient='aca' with graph_budget_mb=inf."
    )


def _every_object() -> Iterator[Any]:
    yield from gc.get_objects()
