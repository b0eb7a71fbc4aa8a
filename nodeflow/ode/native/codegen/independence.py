"""Proving that each row of a field's result depends on that row of the state alone."""

from collections.abc import Iterable

import numpy as np

from nodeflow.ode.native.codegen.graph import Addresses, Graph, Value, buffer_of, offset_of


def rows_are_independent(graph: Graph, inputs: Iterable[Value], result: Value) -> bool:
    """Propagate to each element the lowest and the highest input row (dimension 0) that it depends on."""
    starts = np.cumsum([0, *(buffer.size for buffer in graph.buffers)])
    # The lowest row is stored negated, so that one maximum merges both ends of two ranges.
    reach = np.full((2, starts[-1]), -np.inf, dtype=np.float32)

    def places(at: Addresses) -> np.ndarray:
        return starts[buffer_of(at)] + offset_of(at)

    def own_rows(value: Value) -> np.ndarray:
        return np.multiply.outer([-1, 1], np.indices(value.at.shape)[0])

    for value in inputs:
        reach[:, places(value.at)] = own_rows(value)
    for statement in graph.statements:
        written, read = statement.flow or (statement.operands[0], [statement.operands[1:].T])
        for sources in read:
            of_sources = reach[:, places(sources)].max(-1)
            reach[:, places(written)] = np.maximum(reach[:, places(written)], of_sources)
    return bool((reach[:, places(result.at)] <= own_rows(result)).all())
