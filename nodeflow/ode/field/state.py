"""The user's state, a tensor or tuples and dicts of them, as the one tensor that the loop works on."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.torch_internals import unwrapped

State = Tensor | tuple[Any, ...] | dict[Any, Any]
Outline = Any  # a state with each member replaced by its number


class Layout:
    """How a state is packed: a tensor stays as it is, and the members of any other are laid end to end.

    The packed state is at least float32, so that many small steps add up in half-precision models too.

    Attributes:
        has_members: Whether the state has members, in a tuple or a dict.
        batch: The shape of what takes its own steps: empty, or with `per_sample` the number of rows. Each row
            is then packed by itself.
        sizes: The number of elements of each member, in one such row.
    """

    def __init__(self, state: State, per_sample: bool = False) -> None:
        members: list[Tensor] = []

        def number(member: Tensor) -> int:
            members.append(member)
            return len(members) - 1

        self._outline = _map_members(number, state)
        self.has_members = not isinstance(state, Tensor)
        self._is_plain_tuple = self._outline == tuple(range(len(members))) and not hasattr(state, "_fields")
        if not members or not all(isinstance(member, Tensor) for member in members):
            raise TypeError(f"The state must be a tensor or a tuple or dict of them, not {describe(state)}.")
        for member in members:
            if member.layout != torch.strided:
                raise TypeError(
                    f"The state must be dense, not {member.layout}. Pass a sparse matrix to the field as an "
                    "argument, in `args` or in its closure. If it changes in time, make its values the state."
                )
            if not (member.is_floating_point() or member.is_complex()):
                raise TypeError(f"The state must be floating point, not {member.dtype}. Call .float() on it.")
            if member.device != members[0].device:
                raise ValueError(f"The state is on both {members[0].device} and {member.device}; choose one.")
        self.shapes = [member.shape for member in members]
        self.batch = self.shapes[0][: int(per_sample)]
        if per_sample and not (self.batch and all(shape[:1] == self.batch for shape in self.shapes)):
            raise ValueError(
                "With per_sample=True, dimension 0 of every member of the state is the batch, but the state "
                f"is {describe(state)}. Give each member that dimension, with one length."
            )
        self.row_shapes = [shape[1:] for shape in self.shapes] if per_sample else self.shapes
        self.sizes = [math.prod(shape) for shape in self.row_shapes]  # `numel` would fix an export's batch
        self.dtypes = [member.dtype for member in members]
        self.dtype = reduce(torch.promote_types, self.dtypes, torch.float32)

    def pack(self, state: Any) -> Tensor:
        """One tensor from a state, or from a derivative of the same structure."""
        if not self.has_members:
            return state if state.dtype == self.dtype else state.to(self.dtype)
        parts = zip(self.leaves(state), self.sizes, strict=True)
        return torch.cat([member.reshape(*self.batch, size).to(self.dtype) for member, size in parts], dim=-1)

    def members(self, packed: Tensor) -> list[Tensor]:
        """Views of the members, each with any leading dimensions of `packed`."""
        if not self.has_members:
            return [packed]
        parts = zip(packed.split(self.sizes, dim=-1), self.row_shapes, strict=True)
        return [part.view((*packed.shape[:-1], *shape)) for part, shape in parts]

    def flat(self, packed: Tensor) -> Tensor:
        """As `[*batch, elements]`."""
        return packed.reshape(*self.batch, sum(self.sizes))

    def spread(self, values: Tensor) -> Tensor:
        """A value for each row, in a shape that broadcasts against the packed state."""
        dimensions = 1 if self.has_members else len(self.row_shapes[0])
        return values.view(*values.shape, *[1] * dimensions) if self.batch else values

    def where(self, rows: Any, first: Tensor, second: Tensor) -> Tensor:
        """Take `first` in `rows` and `second` elsewhere. `rows` is one flag, or an array of flags."""
        if not isinstance(rows, np.ndarray):
            return first if rows else second
        return torch.where(self.spread(torch.from_numpy(rows).to(second.device)), first, second)

    def length(self, packed: Tensor) -> Tensor:
        """The Euclidean length of each row."""
        if not self.batch:  # flattening would copy a channels-last state
            return torch.linalg.vector_norm(packed)
        return torch.linalg.vector_norm(self.flat(packed), dim=-1)

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        """The real scalar product of each row."""
        products = (first.conj() * second).real
        return self.flat(products).sum(-1) if self.batch else products.sum()

    def leaves(self, state: Any) -> list[Tensor]:
        """The members, from the user's structure."""
        return list(state) if self._is_plain_tuple else members_of(self._outline, state)

    def assemble(self, members: list[Tensor]) -> Any:
        """The user's structure, from its members."""
        return tuple(members) if self._is_plain_tuple else _map_members(members.__getitem__, self._outline)

    def unpack(self, packed: Tensor) -> Any:
        """The user's structure and dtypes. Members are copies, so that each can be changed in place."""
        if not self.has_members and packed.dtype == self.dtypes[0]:
            return packed
        parts = zip(self.members(packed), self.dtypes, strict=True)
        return self.assemble(
            [
                (part if dtype.is_complex else part.real).to(dtype, copy=self.has_members)
                for part, dtype in parts
            ]
        )

    def matches(self, value: object) -> bool:
        """Whether `value` has the structure and the shapes of the state."""
        members = value if self._is_plain_tuple else members_of(self._outline, value)
        return (
            isinstance(members, tuple | list)
            and [member.shape if isinstance(member, Tensor) else None for member in members] == self.shapes
            and (self.dtype.is_complex or not any(member.is_complex() for member in members))
        )


def is_batch_full(count: int, z: Tensor, most_states: int, most_elements: int) -> bool:
    """Whether `count` states like `z` reach a limit. A symbolic size, as in an export, always does."""
    size = z.numel()
    return count >= most_states or not isinstance(size, int) or count * size >= most_elements


def finite(x: Tensor) -> Tensor:
    """Replace NaN and infinity by zero, which stands for a derivative that does not exist."""
    return x.where(x.isfinite(), 0) if x.is_complex() else x.nan_to_num(0.0, 0.0, 0.0)


def is_true(flag: Tensor) -> bool:
    """Read a flag that signals a fault. Meta and fake tensors have no values, and so no faults."""
    flag = unwrapped(flag)
    return flag.untyped_storage().device.type != "meta" and bool((flag.any() if flag.dim() else flag).item())


def _map_members(function: Callable[[Any], Any], state: Any) -> Any:
    """The same tuples and dicts, with `function` applied to each member in the order written."""
    if isinstance(state, tuple):
        parts = [_map_members(function, part) for part in state]
        return type(state)(*parts) if hasattr(state, "_fields") else tuple(parts)
    if isinstance(state, dict):
        mapped = {key: _map_members(function, part) for key, part in state.items()}
        return OrderedDict(mapped) if isinstance(state, OrderedDict) else mapped
    return function(state)


def members_of(outline: Outline, value: Any) -> list[Any]:
    """The members of `value`, in the outline's order. A part that does not match the outline gives None."""
    if isinstance(outline, int):
        return [value]
    if isinstance(outline, dict):
        if not (isinstance(value, dict) and value.keys() == outline.keys()):
            return [None]
        return [member for key, part in outline.items() for member in members_of(part, value[key])]
    if not (isinstance(value, tuple | list) and len(value) == len(outline)):
        return [None]
    return [member for part, given in zip(outline, value, strict=True) for member in members_of(part, given)]


def describe(value: object) -> str:
    """The structure of `value`, for an error message."""
    if isinstance(value, Tensor):
        return f"a {'complex ' * value.is_complex()}tensor of shape {tuple(value.shape)}"
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)} ({', '.join(map(describe, value[:8]))})"
    if isinstance(value, dict):
        return f"a dict ({', '.join(f'{key!r}: {describe(part)}' for key, part in value.items())})"
    return "None" if value is None else f"a {type(value).__name__}"


def nested_tensors(items: Iterable[Any]) -> Iterator[Tensor]:
    """The tensors among `items`, and in any tuples and lists among them."""
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, (tuple, list)):
            yield from nested_tensors(item)
