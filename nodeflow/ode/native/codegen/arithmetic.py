"""Sums, products and powers of tensors, and everything that is built from them."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from nodeflow.ode.native.codegen.graph import ONE, ZERO, Graph, Value, buffer_of, check_size
from nodeflow.ode.native.refusal import Refusal

Combine = Callable[[Graph, Value, Value], Value]

_SMALLEST_MATRIX_KERNEL = 64  # multiply-adds; a smaller product is written out element by element
_LARGEST_WRITTEN_POWER = 8
_NO_ADDRESS = -1  # for an operation without a neutral element


def _combine(expression: str, neutral: int, graph: Graph, a: Value, b: Value) -> Value:
    """Compute `expression` only where no operand is `neutral`. Gradients of indexing mostly add zeros."""
    check_size(np.broadcast(a.at, b.at).size)
    left, right = np.broadcast_arrays(a.at, b.at)
    at, both = np.where(left == neutral, right, left), (left != neutral) & (right != neutral)
    if both.any():
        operands = {"a": Value(left[both], a.dtype), "b": Value(right[both], a.dtype)}
        at[both] = graph.map(expression, operands, a.dtype).at
    return Value(at, a.dtype)


add, multiply = partial(_combine, "a + b", ZERO), partial(_combine, "a * b", ONE)
larger, smaller = (partial(_combine, f"{name}(a, b)", _NO_ADDRESS) for name in ("larger", "smaller"))


def power(graph: Graph, x: Value, exponent: float) -> Value:
    """Small integer and half-integer powers become products, which are many times faster than `pow`."""
    if not x.dtype.is_floating_point and not 0 <= exponent <= _LARGEST_WRITTEN_POWER:
        raise Refusal("it raises integers to a large power")
    if abs(exponent) <= _LARGEST_WRITTEN_POWER and float(2 * exponent).is_integer():
        product = " * ".join(["x"] * int(abs(exponent)) + ["sqrt(x)"] * bool(exponent % 1)) or "1"
        return graph.map(f"1 / ({product})" if exponent < 0 else product, {"x": x}, x.dtype)
    return graph.map("pow(x, y)", {"x": x, "y": graph.number(exponent, x.dtype)}, x.dtype)


def fold(graph: Graph, combine: Combine, x: Value, axes: Sequence[int]) -> Value:
    """Reduce pairwise, which keeps rounding errors small and makes each level a loop that vectorises."""
    if x.at.size == 0:
        raise Refusal("it reduces an empty tensor")
    at = x.at
    for axis in axes:
        while (length := at.shape[axis]) > 1:
            first, second, odd = np.split(at, [length // 2, length // 2 * 2], axis)
            at = combine(graph, Value(first, x.dtype), Value(second, x.dtype)).at
            if odd.size:
                last = combine(graph, Value(at.take([-1], axis), x.dtype), Value(odd, x.dtype)).at
                at = np.concatenate([np.delete(at, -1, axis), last], axis)
    return Value(at, x.dtype)


def scan(graph: Graph, combine: Combine, x: Value, axis: int) -> Value:
    """A cumulative sum or product along `axis`, computed in passes whose stride doubles each time."""
    at, stride = np.moveaxis(x.at, axis, -1).copy(), 1
    while stride < at.shape[-1]:
        earlier, later = Value(at[..., :-stride], x.dtype), Value(at[..., stride:], x.dtype)
        at[..., stride:] = combine(graph, earlier, later).at
        stride *= 2
    return Value(np.moveaxis(at, -1, axis), x.dtype)


def matrix_product(graph: Graph, a: Value, b: Value) -> Value:
    """The product of two matrices, or of two batches of matrices."""
    *stack, rows, inner = a.at.shape
    columns = b.at.shape[-1]
    work = rows * inner * columns
    if stack or work < _SMALLEST_MATRIX_KERNEL or rows == columns == 1 or not a.dtype.is_floating_point:
        terms = multiply(graph, Value(a.at[..., None], a.dtype), Value(b.at[..., None, :, :], a.dtype))
        return fold(graph, add, terms, [len(stack) + 1]).reshaped(*stack, rows, columns)
    if columns == 1:  # the kernel's vectors run along the columns
        return matrix_product(graph, b.reshaped(1, inner), Value(a.at.T, a.dtype)).reshaped(rows, 1)
    a, b = a if _strides(a) else graph.contiguous(a), graph.contiguous(b)
    out = graph.buffer(a.dtype, (rows, columns))
    sizes = ", ".join(map(str, [rows, inner, columns, *_strides(a)]))
    text = f"matrix_product<{sizes}>(&{{0}}, &{{1}}, &{{2}});"
    flow = out.at, [a.at[:, None], b.at.T[None]]
    graph.add(text, [out.at[0, 0], a.at[0, 0], b.at[0, 0]], flow, work=work)
    return out


def _strides(matrix: Value) -> list[int]:
    """The matrix's two strides, or an empty list unless it is evenly strided within one buffer."""
    at = matrix.at
    strides = [int(np.diff(line[:2]).sum()) for line in (at[:, 0], at[0])]
    expected = reduce(np.add.outer, map(np.multiply, map(np.arange, at.shape), strides)) + at[0, 0]
    in_one_buffer = buffer_of(at.min()) == buffer_of(at.max()) != 0
    return strides if in_one_buffer and (at == expected).all() else []


REDUCTIONS: dict[str, Combine] = {
    "sum": add,
    "prod": multiply,
    "amax": larger,
    "amin": smaller,
    "any": larger,
    "all": smaller,
}
SCANS: dict[str, Combine] = {"cumsum": add, "cumprod": multiply}
