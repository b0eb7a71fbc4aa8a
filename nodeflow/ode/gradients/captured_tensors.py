"""Putting a field back as it was in the solve, for the backward pass."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from nodeflow.ode.errors import GradientError
from nodeflow.ode.gradients.bindings import Binding, caches_of, inputs_of
from nodeflow.ode.gradients.graph import edge_of, pull_back, stop_gradient_at, walk
from nodeflow.ode.torch_internals import node_number, version_of


class CapturedTensors:
    """The tensors that a solve's field used, and the variables that held them.

    Args:
        tensors: Those that get a gradient.
        required: Those of them that the backward pass must meet, or the field has changed.
        reachable_objects: What the field can reach.
        args: The list that the field takes its further arguments from.
        shared: Whether different evaluations have nodes in common, which must then outlive each one.
        since: The number of the first autograd node that belongs to the solve.
    """

    def __init__(
        self,
        tensors: list[Tensor],
        required: set[Tensor],
        reachable_objects: list[object],
        args: list[Any],
        shared: bool,
        since: int,
    ) -> None:
        self.tensors, self._required = tensors, required
        watched = [*tensors, *(arg for arg in args if isinstance(arg, Tensor) and not arg.is_inference())]
        self._versions = [(tensor, version_of(tensor)) for tensor in watched]
        # Other tensors with a graph are not held, or each solve would keep the previous one's graph alive.
        used = set(tensors)
        self._bindings = [
            binding
            for binding in inputs_of(reachable_objects, args)
            if isinstance(binding.value, nn.Module)
            or (
                isinstance(binding.value, Tensor)
                and (binding.value in used or not binding.value.requires_grad)
            )
        ]

        def is_new(x: Any) -> bool:
            return isinstance(x, Tensor) and x.grad_fn is not None and node_number(x.grad_fn) >= since

        self._caches = list(caches_of(reachable_objects, lambda x: x.is_leaf or x in used or is_new(x)))
        shared = shared or any(is_new(binding.value) for cache in self._caches for binding in cache.entries)
        self._retain = shared or not all(tensor.is_leaf for tensor in tensors)
        self._stand_ins: dict[Tensor, Tensor] = {}
        self._unmet: set[Tensor] = set()

    @contextmanager
    def restored(self, create_graph: bool = False) -> Iterator[None]:
        """Give the field the tensors that it had in the solve, whatever has been assigned to it since."""
        for tensor, version in self._versions:
            if version_of(tensor) != version:
                raise field_changed(f"a tensor of shape {tuple(tensor.shape)} was modified in place")
        # A leaf in the place of a computed tensor spares autograd a visit to all the history behind it.
        computed = [] if create_graph else [tensor for tensor in self.tensors if not tensor.is_leaf]
        self._stand_ins = {tensor: tensor.detach().requires_grad_() for tensor in computed}
        self._unmet = set(self._required)
        with ExitStack() as undo:
            for read, write, value in (*self._of_ended_contexts(), *self._bindings):
                wanted = self._stand_ins.get(value, value) if isinstance(value, Tensor) else value
                if (current := read()) is not wanted:
                    undo.callback(write, current)
                    write(wanted)
            for tensor in self.tensors:
                if not tensor.requires_grad:
                    undo.callback(tensor.requires_grad_().requires_grad_, False)
            undo.enter_context(stop_gradient_at(self.tensors))
            yield
        if self._unmet:
            raise field_changed(f"it no longer uses a tensor of shape {tuple(self._unmet.pop().shape)}")

    def note_met(self, outputs: Sequence[Tensor], z: Tensor) -> None:
        """Note which of the required tensors `outputs` depend on, other than through `z`."""
        if self._unmet:
            ends = {edge_of(tensor): tensor for tensor in (z, *self.tensors, *self._stand_ins.values())}
            met = {ends.get(edge) for edge in walk(outputs, ends.__contains__)[1]}
            self._unmet = {x for x in self._unmet if x not in met and self._stand_ins.get(x, x) not in met}

    def pull_back(
        self, outputs: Sequence[Tensor], grads: Sequence[Tensor], z: Tensor, create_graph: bool = False
    ) -> tuple[Tensor | None, list[Tensor | None]]:
        """The vector-Jacobian product for `z`, and for each of the tensors."""
        inputs = [z, *self.tensors, *self._stand_ins.values()]
        self.note_met(outputs, z)
        results = pull_back(outputs, grads, inputs, self._retain or create_graph, create_graph)
        by_input = dict(zip(inputs, results, strict=True))
        return results[0], [
            added(by_input[tensor], by_input[self._stand_ins[tensor]] if tensor in self._stand_ins else None)
            for tensor in self.tensors
        ]

    def _of_ended_contexts(self) -> list[Binding]:
        dropped = [cache for cache in self._caches if cache.was_dropped()]
        return [binding for cache in dropped for binding in (*cache.entries, *cache.flags)]


def added(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    if a is None or b is None:
        return b if a is None else a
    return a + b if a.layout == torch.strided else b + a  # torch adds sparse to dense, not the reverse


def field_changed(evidence: str) -> GradientError:
    return GradientError(
        f"The field changed between the solve and its backward pass: {evidence}. Call backward before "
        "changing weights, attributes or inputs of the field, and pass what differs between solves in "
        "`args`. A field that cannot repeat itself needs gradient='aca' with graph_budget_mb=inf."
    )
