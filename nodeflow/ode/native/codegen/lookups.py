"""Reading and writing at indices that are known only at run time, where their bounds are checked."""

from collections.abc import Sequence

import numpy as np
import torch

from nodeflow.ode.native.codegen.arithmetic import add
from nodeflow.ode.native.codegen.graph import Graph, Value, c_type
from nodeflow.ode.native.refusal import Refusal

Indices = Sequence[Value | np.ndarray]  # for each dimension, an index tensor or a range; they broadcast


def by_subscripts(shape: Sequence[int], subscripts: Sequence[Value | None]) -> Indices:
    """The indices of `x[subscripts]`, where None is a whole dimension."""
    given = {axis: index for axis, index in enumerate(subscripts) if index is not None}
    if any(index.dtype == torch.bool for index in given.values()):
        raise Refusal("it selects by a mask, so a shape depends on values (torch.where does not)")
    joint = np.broadcast_shapes(*(index.at.shape for index in given.values()))
    whole = [axis for axis in range(len(shape)) if axis not in given]
    before = min(given) if max(given) - min(given) < len(given) else 0  # NumPy's rule
    after = len(whole) - before
    indices: dict[int, Value | np.ndarray] = {
        axis: index.reshaped(*index.at.shape, *[1] * after) for axis, index in given.items()
    }
    for place, axis in enumerate(whole):
        trailing = len(whole) - place - 1 + len(joint) * (place < before)
        indices[axis] = np.arange(shape[axis]).reshape(-1, *[1] * trailing)
    return [indices[axis] for axis in range(len(shape))]


def along(axis: int, index: Value) -> Indices:
    """The indices of `torch.gather`."""
    indices: list[Value | np.ndarray] = list(np.indices(index.at.shape, sparse=True))
    indices[axis] = index
    return indices


def gather(graph: Graph, x: Value, indices: Indices, from_end: bool) -> Value:
    position = _positions(graph, x, indices, from_end)
    out = graph.buffer(x.dtype, position.at.shape)
    rows = _separate_rows(indices, position)
    flow = out.at.reshape(rows, -1), [_by_row(x, rows), position.at.reshape(rows, -1, 1)]
    graph.add("{0} = (&{1})[{2}];", [out.at, graph.contiguous(x).at.flat[0], position.at], flow)
    return out


def scatter(graph: Graph, x: Value, indices: Indices, values: Value, from_end: bool, adding: bool) -> Value:
    position, values = _positions(graph, x, indices, from_end), graph.cast(values, x.dtype)
    out = graph.map("x", {"x": x}, x.dtype)
    text = f"(&{{0}})[{{1}}] {'+=' if adding else '='} {{2}};"
    rows = _separate_rows(indices, position)
    spread = Value(np.broadcast_to(values.at, position.at.shape), x.dtype)
    flow = _by_row(out, rows)[:, 0], [_by_row(position, rows), _by_row(spread, rows)]
    graph.add(text, [out.at.flat[0], position.at, values.at], flow, in_order=True)
    return out


def add_at(graph: Graph, x: Value, places: np.ndarray, values: Value) -> Value:
    """Add `values` at constant positions. Unlike `scatter`, this keeps each element's dependencies exact."""
    at = x.at.flatten()
    terms, places = np.broadcast_to(values.at, places.shape).ravel(), places.ravel()
    while places.size:
        distinct, first = np.unique(places, return_index=True)
        at[distinct] = add(graph, Value(at[distinct], x.dtype), Value(terms[first], x.dtype)).at
        terms, places = np.delete(terms, first), np.delete(places, first)
    return Value(at.reshape(x.at.shape), x.dtype)


def search_sorted(graph: Graph, table: Value, x: Value, right: bool) -> Value:
    if table.at.size == 0:
        raise Refusal("it searches an empty table")
    rows = graph.contiguous(table).at[..., :1]
    out = graph.buffer(torch.int64, x.at.shape)
    search = f"search_sorted<{table.at.shape[-1]}, {int(right)}>(&{{1}}, {c_type(table.dtype)}({{2}}))"
    lines = int(np.prod(table.at.shape[:-1]))
    flow = out.at.reshape(lines, -1), [table.at.reshape(lines, 1, -1), x.at.reshape(lines, -1, 1)]
    graph.add(f"{{0}} = {search};", [out.at, rows if rows.ndim > 1 else rows[0], x.at], flow)
    return out


def _separate_rows(indices: Indices, position: Value) -> int:
    """The number of rows that indexing keeps independent: all if it leaves dimension 0 alone, or else 1."""
    first = indices[0]
    if isinstance(first, np.ndarray) and first.ndim == position.at.ndim and first.size == len(first):
        return max(first.size, 1)
    return 1


def _by_row(x: Value, rows: int) -> np.ndarray:
    return (x.at[:rows] if rows > 1 else x.at).reshape(rows, 1, -1)


def _positions(graph: Graph, x: Value, indices: Indices, from_end: bool) -> Value:
    """The offsets of the indexed elements in a contiguous `x`. A bad index sets `fault` and counts as 0."""
    if x.at.size == 0:
        raise Refusal("it indexes an empty tensor")
    known, terms = np.zeros((), dtype=np.int64), []
    for axis, (index, size) in enumerate(zip(indices, x.at.shape, strict=True)):
        stride = int(np.prod(x.at.shape[axis + 1 :]))
        if isinstance(index, Value):
            lowest = -size if from_end else 0
            offset = f"checked(i, {lowest}, {size}, fault) * {stride}"
            terms.append(graph.map(offset, {"i": index}, torch.int64))
        else:
            assert index.max(initial=0) < size
            known = known + index * stride
    total = graph.constant(torch.from_numpy(np.asarray(known)))
    for term in terms:
        total = add(graph, total, term)
    return total
