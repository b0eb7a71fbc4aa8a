"""Putting a field back as it was in the solve, for the backward pass."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple

from torch import Tensor, nn

from nodeflow.ode.errors import GradientError
from nodeflow.ode.gradients.graph import edge_of, pull_back, sealed, walk
from nodeflow.ode.torch_internals import own_modules, own_parameters, version_of


class _Place(NamedTuple):
    """A variable, with the value that it had in the solve."""

    read: Callable[[], Any]
    write: Callable[[Any], None]
    value: Any


class Uses:
    """The tensors that a solve's field used, and the variables that held them.

    Args:
        tensors: Those that get a gradient.
        required: Those of them that the backward pass must meet, or the field has changed.
        surroundings: What the field can reach.
        args: The list that the field takes its further arguments from.
        shared: Whether different evaluations have nodes in common, which must then outlive each one.
    """

    def __init__(
        self,
        tensors: list[Tensor],
        required: set[Tensor],
        surroundings: list[object],
        args: list[Any],
        shared: bool,
    ) -> None:
        self.tensors, self._required = tensors, required
        self._retain = shared or not all(tensor.is_leaf for tensor in tensors)
        watched = [*tensors, *(arg for arg in args if isinstance(arg, Tensor) and not arg.is_inference())]
        self._versions = [(tensor, version_of(tensor)) for tensor in watched]
        # Other tensors with a graph are left alone: holding them would chain each solve to the last.
        used = set(tensors)
        self._places = [
            place
            for place in _places(surroundings, args)
            if isinstance(place.value, nn.Module)
            or (isinstance(place.value, Tensor) and (place.value in used or not place.value.requires_grad))
        ]
        self._stand_ins: dict[Tensor, Tensor] = {}
        self._unmet: set[Tensor] = set()

    @contextmanager
    def restored(self, create_graph: bool = False) -> Iterator[None]:
        """The field holds the tensors of the solve again, whatever has been assigned since."""
        for tensor, version in self._versions:
            if version_of(tensor) != version:
                raise field_changed(f"a tensor of shape {tuple(tensor.shape)} was modified in place")
        # A leaf in the place of a computed tensor spares autograd a visit to all the history behind it.
        computed = [] if create_graph else [tensor for tensor in self.tensors if not tensor.is_leaf]
        self._stand_ins = {tensor: tensor.detach().requires_grad_() for tensor in computed}
        self._unmet = set(self._required)
        with ExitStack() as undo:
            for read, write, value in self._places:
                wanted = self._stand_ins.get(value, value)
                if (current := read()) is not wanted:
                    undo.callback(write, current)
                    write(wanted)
            for tensor in self.tensors:
                if not tensor.requires_grad:
                    undo.callback(tensor.requires_grad_().requires_grad_, False)
            undo.enter_context(sealed(self.tensors))
            yield
        if self._unmet:
            raise field_changed(f"it no longer uses a tensor of shape {tuple(self._unmet.pop().shape)}")

    def note_met(self, outputs: Sequence[Tensor], z: Tensor) -> None:
        """Tick off the required tensors that `outputs` depend on, other than through `z`."""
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


def added(a: Tensor | None, b: Tensor | None) -> Tensor | None:
    return a if b is None else b if a is None else a + b


def field_changed(evidence: str) -> GradientError:
    return GradientError(
        f"The field changed between the solve and its backward pass: {evidence}. Call backward before "
        "changing weights, attributes or inputs of the field, and pass what differs between solves in "
        "`args`. A field that cannot repeat itself needs gradient='aca' with graph_budget_mb=inf."
    )


def _places(surroundings: list[object], args: list[Any]) -> Iterator[_Place]:
    for i, value in enumerate(args):
        yield _Place(partial(args.__getitem__, i), partial(args.__setitem__, i), value)
    for found in surroundings:
        if isinstance(found, nn.Module):
            spaces: list[Any] = [own_parameters(found), own_modules(found), vars(found)]
            for space in filter(lambda space: isinstance(space, dict), spaces):  # TorchScript's are not
                for name, value in space.items():
                    if isinstance(value, Tensor | nn.Module):
                        yield _Place(partial(space.get, name), partial(space.__setitem__, name), value)
        elif isinstance(found, FunctionType):
            for cell in found.__closure__ or ():
                read = partial(getattr, cell, "cell_contents")
                with suppress(ValueError):  # a variable that has no value yet
                    yield _Place(read, partial(setattr, cell, "cell_contents"), read())
