"""Tracing torch's ATen operations into a graph, in which every element of every tensor has an address."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.field.state import nested_tensors
from nodeflow.ode.native.codegen.composites import COMPOSITES
from nodeflow.ode.native.codegen.graph import Graph, Value, c_type, check_size
from nodeflow.ode.native.codegen.lowering import RULES, Call
from nodeflow.ode.native.refusal import Refusal
from nodeflow.ode.native.trace.calls import is_ordinary
from nodeflow.ode.torch_internals import (
    OperationMode,
    arguments_by_name,
    name_of,
    storage_identity,
    writes_in_place,
)

READS_A_VALUE = "it reads a tensor's value in Python, for example to branch on it"

_ONE_AT_A_TIME = threading.RLock()  # torch records in global variables whether a mode is active


class OperationTracer(OperationMode):
    """Keeps an address for each element of each storage, so views and writes in place need no rules."""

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        self._memory: dict[int, tuple[Tensor, Any]] = {}  # by storage: a tensor of it, and the addresses
        self._read_only: set[int] = set()
        self._copied_views: dict[int, list[int]] = defaultdict(list)  # keyed by the original's storage

    @contextmanager
    def tracing(self) -> Iterator[None]:
        with _ONE_AT_A_TIME, self:
            yield

    def input(self, like: Tensor, requires_grad: bool = False) -> tuple[Tensor, Value]:
        """Return a proxy tensor for `like`, and the new buffer of the graph that holds its elements."""
        value = self.graph.buffer(like.dtype, like.shape)
        tensor = like.detach().clone(memory_format=torch.contiguous_format)
        self._write(tensor, value)
        self._read_only.add(_storage(tensor))
        return tensor.requires_grad_(requires_grad), value

    def copy_as_view(self, copy: Tensor, of: Tensor) -> Tensor:
        """Let `copy` serve as a view of `of`. It is read-only, and becomes invalid once `of` is written."""
        self._read_only.add(_storage(copy))
        self._copied_views[_storage(of)].append(_storage(copy))
        return copy

    def read(self, tensor: Tensor) -> Value:
        return Value(self._addresses(tensor).copy(), tensor.dtype)

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, name_of(operation)
        if torch.Tag.nondeterministic_seeded in operation.tags:
            raise Refusal("it draws random numbers")
        if name == "_efficientzerotensor":  # it has no storage
            return self._constant(lambda: torch.zeros(*args, **kwargs))
        if name == "lift_fresh" and _storage(args[0]) not in self._memory:
            return self._constant(lambda: args[0])
        if operation.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in operation.tags:
            return self._view(name, operation, args, kwargs)

        tensors = nested_tensors([*args, *kwargs.values()])
        targets = [kwargs.get("out", args[0])] if writes_in_place(operation) else []
        written = [_storage(x) for x in nested_tensors(targets)]
        if self._read_only.intersection(written):
            raise Refusal("it changes a buffer, another tensor from outside or a looked-up row in place")
        shape_only = name.endswith("_like") or name.startswith("new_")
        if shape_only or all(self.graph.is_constant(self.read(x)) for x in tensors):
            result = self._constant(lambda: operation(*args, **kwargs), uninitialised="empty" in name)
        else:
            result = self._compute(name, operation, args, kwargs)
        self._forget_copies(written)
        return result

    def _forget_copies(self, storages: list[int]) -> None:
        for copies in (self._copied_views.pop(storage, []) for storage in storages):
            self._memory |= {copy: (self._memory[copy][0], None) for copy in copies}
            self._forget_copies(copies)

    def _view(self, name: str, operation: Any, args: Any, kwargs: Any) -> Any:
        if name.startswith(("as_strided", "resize", "set")) and _storage(args[0]) in self._read_only:
            raise Refusal(f"it uses {name}")
        with self:  # some views, such as reshape, may have to copy, and that must be traced
            result = operation.decompose(*args, **kwargs)
        return operation(*args, **kwargs) if result is NotImplemented else result

    def _constant(self, make: Callable[[], Any], uninitialised: bool = False) -> Any:
        for tensor in nested_tensors([result := make()]):
            check_size(tensor.numel())
            if not is_ordinary(tensor):
                raise Refusal("it makes a tensor that is sparse or not on the CPU")
            if tensor.numel():
                self._write(tensor, self.graph.constant(tensor.zero_() if uninitialised else tensor))
        return result

    def _compute(self, name: str, operation: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        if name in ("index_put", "_index_put_impl") and _sets_a_number_under_a_mask(*args):
            with self:
                x, (mask,), value = args[:3]
                fill = x.masked_fill_ if writes_in_place(operation) else x.masked_fill
                result = fill(mask.view(*mask.shape, *[1] * (x.dim() - mask.dim())), value.view(()))
        elif name in RULES:
            result = operation(*args, **kwargs)
            check_size(result.numel())
            arguments = arguments_by_name(operation, args, kwargs)
            call = Call(self.graph, name, arguments, result, self.read, operation)
            self._write(result, RULES[name](call))
        elif name in COMPOSITES:
            with self:
                parts = COMPOSITES[name](*args, **{key: x for key, x in kwargs.items() if key != "out"})
            result = operation(*args, **kwargs)
            results, parts = (x if isinstance(x, tuple) else (x,) for x in (result, parts))
            for tensor, part in zip(results, parts, strict=True):
                if tensor is not None:
                    traced = self.graph.number(0, tensor.dtype) if part is None else self.read(part)
                    self._write(tensor, traced)
        else:
            with self:
                result = operation.decompose(*args, **kwargs)
            if result is NotImplemented:
                reads = name in ("_local_scalar_dense", "equal", "is_nonzero")
                raise Refusal(READS_A_VALUE if reads else f"it uses {name}, which the engine does not have")
        return result

    def _write(self, tensor: Tensor, value: Value) -> None:
        if tensor.numel() == 0:
            return
        c_type(tensor.dtype)
        if not is_ordinary(tensor):
            raise Refusal("it moves a tensor off the CPU")
        size = tensor.untyped_storage().nbytes() // tensor.element_size()
        if _storage(tensor) not in self._memory or len(self._memory[_storage(tensor)][1]) < size:
            self._memory[_storage(tensor)] = tensor, torch.from_numpy(np.zeros(size, dtype=np.int64))
        at = self.graph.cast(value, tensor.dtype).at
        self._addresses(tensor)[...] = at.reshape(tensor.shape) if at.size == tensor.numel() else at

    def _addresses(self, tensor: Tensor) -> np.ndarray:
        if tensor.numel() == 0:
            return np.zeros(tensor.shape, dtype=np.int64)
        owner, addresses = self._memory.get(_storage(tensor), (None, None))
        if owner is None or addresses is None or owner.dtype != tensor.dtype:
            raise Refusal("it uses a tensor's memory in a way that cannot be followed")
        return addresses.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset()).numpy()


def _sets_a_number_under_a_mask(
    x: Tensor, indices: Any, value: Tensor, adding: bool = False, *_: Any
) -> bool:
    return len(indices) == 1 and indices[0].dtype == torch.bool and value.numel() == 1 and not adding


def _storage(tensor: Tensor) -> int:
    return storage_identity(tensor.untyped_storage())
