"""Writing a statement as C++ loops, whose counts and strides are inferred from its addresses."""

from collections.abc import Iterator

import numpy as np
import torch

from nodeflow.ode.native.codegen.graph import Graph, Statement, buffer_of, offset_of

_SHORTEST_LOOP = 8  # fewer elements are written out, which lets the compiler keep them in registers
_MOST_WRITTEN_OUT = 32  # more elements without a pattern get a table of their offsets
_MOST_RUNS = 4

Loop = tuple[int, list[int]]  # a count, and each operand's stride


def lines_of(statement: Statement, graph: Graph, tables: list[int]) -> Iterator[str]:
    """Yield the statement's C++. Offset tables that it needs become buffers, and are listed in `tables`."""
    buffers, offsets = buffer_of(statement.operands), offset_of(statement.operands)
    # Each of the two literals counts as a buffer of its own.
    for columns in _groups(np.where(buffers == 0, -offsets, buffers), statement.in_order):
        piece = _Piece(statement, buffers[:, columns[0]].tolist(), offsets[:, columns[0]].tolist())
        yield from piece.lines(offsets[:, columns], graph, tables)


def _groups(buffers: np.ndarray, in_order: bool) -> list[np.ndarray]:
    """Group the columns by the buffers in which their operands lie."""
    order = np.arange(buffers.shape[1])
    if not in_order and (buffers != buffers[:, :1]).any():
        order = np.lexsort(buffers)
    return np.split(order, np.flatnonzero(np.diff(buffers[:, order]).any(0)) + 1)


class _Piece:
    def __init__(self, statement: Statement, buffers: list[int], literals: list[int]) -> None:
        self._statement, self._buffers, self._literals = statement, buffers, literals

    def lines(self, offsets: np.ndarray, graph: Graph, tables: list[int]) -> Iterator[str]:
        count = offsets.shape[1]
        if count >= _SHORTEST_LOOP and (loops := _nested_loops(offsets)):
            strides = zip(*(strides for _, strides in loops), strict=True)
            terms = ("".join(f" + {s} * i{depth}" for depth, s in enumerate(own) if s) for own in strides)
            indices = [f"{first}{rest}" for first, rest in zip(offsets[:, 0], terms, strict=True)]
            yield self._looped([count for count, _ in loops], indices)
        elif count <= _MOST_WRITTEN_OUT:
            yield from map(self._text, offsets.T.tolist())
        elif runs := _runs(offsets):
            for run in runs:
                yield from self.lines(run, graph, tables)
        else:
            yield self._looped([count], [_index(row, graph, tables) for row in offsets])

    def _looped(self, counts: list[int], indices: list[str]) -> str:
        inner, *outer = (
            f"for (int i{depth} = 0; i{depth} < {n}; ++i{depth})" for depth, n in enumerate(counts)
        )
        hint = [] if self._statement.in_order else ["INDEPENDENT"]
        return " ".join([*reversed(outer), *hint, inner, self._text(indices)])

    def _text(self, indices: list[str]) -> str:
        places = zip(self._buffers, indices, self._literals, strict=True)
        return self._statement.text.format(*(f"b{b}[{i}]" if b else literal for b, i, literal in places))


def _nested_loops(offsets: np.ndarray) -> list[Loop]:
    """The loops that visit `offsets`, innermost first. Empty if there are none."""
    loops = []
    while offsets.shape[1] > 1:
        count, strides = _first_run(offsets), offsets[:, 1] - offsets[:, 0]
        if offsets.shape[1] % count:
            return []
        blocks = offsets.reshape(len(offsets), -1, count)
        if (np.diff(blocks) != strides[:, None, None]).any():
            return []
        loops.append((count, strides.tolist()))
        offsets = blocks[:, :, 0]
    return loops


def _first_run(offsets: np.ndarray) -> int:
    """How many of the leading columns have a constant stride."""
    steps = np.diff(offsets)
    uneven = (steps != steps[:, :1]).any(0)
    return int(uneven.argmax()) + 1 if uneven.any() else offsets.shape[1]


def _runs(offsets: np.ndarray) -> list[np.ndarray]:
    """Split into a few runs of constant stride, as for a periodic stencil. Empty if that takes too many."""
    runs: list[np.ndarray] = []
    while offsets.size and len(runs) < _MOST_RUNS:
        run, offsets = np.split(offsets, [_first_run(offsets)], 1)
        runs.append(run)
    return [] if offsets.size else runs


def _index(offsets: np.ndarray, graph: Graph, tables: list[int]) -> str:
    if _first_run(offsets[None]) == len(offsets):
        return f"{offsets[0]} + {offsets[1] - offsets[0]} * i0"
    graph.buffer(torch.int32, offsets.shape, offsets.astype(np.int32).tobytes())
    tables.append(len(graph.buffers) - 1)
    return f"b{tables[-1]}[i0]"
