"""Proving that each row of a field's result depends on that row of the state alone."""

from collections.abc import Iterable

import numpy as np

from nodeflow.ode.native.codegen.graph import Addresses, Graph, Value, buffer_of, offset_of


def rows_are_independent(graph: Graph, inputs: Iterable[Value], result: Value) -> bool:
    """Each element keeps the lowest and the highest row that reaches it. Dimension 0 counts the rows."""
    starts = np.cumsum([0, *(buffer.size for buffer in graph.buffers)])
    # The lowest is negated, so that the larger of two is the union for both.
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
            reach[:, places(written)] = np.maximum(
                reach[:, places(written)], reach[:, places(sources)].max(-1)
            )
    return bool((reach[:, places(result.at)] <= own_rows(result)).all())
