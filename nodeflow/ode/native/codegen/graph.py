"""A field as statements on the elements of flat buffers.

A tensor is an array of addresses, one for each of its elements. Views, joins and constant indices only
rearrange addresses, so they cost no code, and no shape or stride can lead outside a buffer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.native.refusal import Refusal, too_large

Addresses = np.ndarray  # int64, with the buffer's number in the upper 32 bits and the offset in the lower

# The addresses that a statement writes, and arrays whose last axis lists the addresses that each depends on.
Flow = tuple[Addresses, Sequence[Addresses]]

ZERO, ONE = 0, 1  # the addresses of the literals 0 and 1, which form buffer 0 and fit every dtype
C_TYPES = {
    torch.float32: "float",
    torch.float64: "double",
    torch.int32: "int",
    torch.int64: "Index",
    torch.bool: "bool",
}
MAX_ELEMENTS = 2**20  # of one tensor
# The most multiply-adds in an evaluation with its derivatives. Beyond that, torch's threads and BLAS win.
_MAX_WORK = 2**24
_WORK_OF_AN_ELEMENT = 8


def buffer_of(addresses: Addresses) -> Addresses:
    return addresses >> 32


def offset_of(addresses: Addresses) -> Addresses:
    return addresses & 0xFFFFFFFF


def c_type(dtype: torch.dtype) -> str:
    if dtype not in C_TYPES:
        raise Refusal(f"it computes in {dtype}")
    return C_TYPES[dtype]


class Value(NamedTuple):
    at: Addresses
    dtype: torch.dtype

    def reshaped(self, *shape: int) -> "Value":
        return Value(self.at.reshape(shape), self.dtype)


@dataclass(frozen=True)
class Buffer:
    dtype: torch.dtype
    size: int
    constant: bytes | None = None

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize


@dataclass(frozen=True)
class Statement:
    """C++ `text` that runs once for each column of `operands`. It writes operand {0} and reads the rest."""

    text: str
    operands: Addresses
    in_order: bool = False  # whether the columns may depend on each other
    flow: Flow | None = None  # given if the operands point to whole arrays, and not to single elements

    @cached_property
    def target(self) -> int:
        return int(buffer_of(self.operands[0, 0]))

    @cached_property
    def sources(self) -> list[int]:
        return np.flatnonzero(np.bincount(buffer_of(self.operands[1:]).ravel())).tolist()


class Graph:
    def __init__(self) -> None:
        self.buffers = [Buffer(torch.bool, 2, b"")]
        self.statements: list[Statement] = []
        self.work = 0

    def buffer(self, dtype: torch.dtype, shape: Sequence[int], constant: bytes | None = None) -> Value:
        c_type(dtype)
        size = int(np.prod(shape))
        check_size(size)
        self.buffers.append(Buffer(dtype, size, constant))
        return Value(np.arange(size, dtype=np.int64).reshape(shape) + (len(self.buffers) - 1 << 32), dtype)

    def constant(self, values: Tensor) -> Value:
        """Store `values` as data and not in the source, so that changing a number needs no new build."""
        c_type(values.dtype)
        array = values.detach().numpy()
        first = array.ravel()[:1]
        if (array.ravel() == first).all():
            single = ZERO if not first.any() else ONE if first == 1 else None
            at = self.buffer(values.dtype, (), first.tobytes()).at if single is None else single
            return Value(np.full(array.shape, at, dtype=np.int64), values.dtype)
        return self.buffer(values.dtype, array.shape, array.tobytes())

    def number(self, number: float, dtype: torch.dtype) -> Value:
        return self.constant(torch.from_numpy(np.array(number, dtype=type(number))).to(dtype))

    def is_constant(self, value: Value) -> bool:
        return all(self.buffers[i].constant is not None for i in np.unique(buffer_of(value.at)))

    def add(
        self,
        text: str,
        operands: Sequence[Any],
        flow: Flow | None = None,
        in_order: bool = False,
        work: int = 0,
    ) -> None:
        check_size(np.broadcast(*operands).size)
        columns = np.stack([array.ravel() for array in np.broadcast_arrays(*operands)])
        self.work += work or columns.shape[1] * _WORK_OF_AN_ELEMENT
        if self.work > _MAX_WORK:
            raise too_large("an evaluation takes millions of operations")
        if columns.size:
            self.statements.append(Statement(text, columns, in_order or "fault" in text, flow))

    def map(
        self,
        expression: str,
        operands: Mapping[str, Value],
        dtype: torch.dtype,
        result: torch.dtype | None = None,
    ) -> Value:
        """Apply `expression` to each element. It refers to the operands by name, and to `dtype` as T."""
        out = self.buffer(result or dtype, np.broadcast_shapes(*(x.at.shape for x in operands.values())))
        names = "".join(
            f"const {c_type(x.dtype)} {name} = {{{i}}}; " for i, (name, x) in enumerate(operands.items(), 1)
        )
        text = f"{{{{ using T = {c_type(dtype)}; {names}{{0}} = {expression}; }}}}"
        self.add(text, [out.at, *(x.at for x in operands.values())])
        return out

    def cast(self, x: Value, dtype: torch.dtype) -> Value:
        if x.dtype == dtype:
            return x
        truncates = x.dtype.is_floating_point and dtype in (torch.int32, torch.int64)
        return self.map("to_integer(x)" if truncates else "x", {"x": x}, x.dtype, dtype)

    def contiguous(self, x: Value) -> Value:
        """`x` as consecutive elements of one buffer."""
        flat = x.at.ravel()
        in_place = flat.size and flat[0] > ONE and (np.diff(flat) == 1).all()
        return x if in_place else self.map("x", {"x": x}, x.dtype)


def check_size(elements: int) -> None:
    if elements > MAX_ELEMENTS:
        raise too_large(f"it has a tensor of more than {MAX_ELEMENTS:,} elements")
