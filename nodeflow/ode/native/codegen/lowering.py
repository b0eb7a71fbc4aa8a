"""The rules that lower each of torch's operations to statements of a graph."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.native.codegen import arithmetic, lookups
from nodeflow.ode.native.codegen.expressions import EXPRESSIONS, VARIANTS
from nodeflow.ode.native.codegen.graph import Graph, Value
from nodeflow.ode.native.refusal import Refusal


@dataclass(frozen=True)
class Call:
    """An operation on traced tensors, with torch's own result for the example that is being traced."""

    graph: Graph
    name: str
    arguments: dict[str, Any]  # by name, with the defaults
    result: Tensor
    read: Callable[[Tensor], Value]
    operation: Callable[..., Tensor]

    def value(self, name: str, dtype: torch.dtype | None = None) -> Value:
        """The argument `name`, a tensor or a Python number, cast to `dtype` or else to the result's dtype."""
        given, dtype = self.arguments[name], dtype or self.result.dtype
        if isinstance(given, Tensor):
            return self.graph.cast(self.read(given), dtype)
        return self.graph.number(given, dtype)


def _elementwise(call: Call, expression: str | None = None) -> Value:
    if call.name in VARIANTS:
        argument, choices = VARIANTS[call.name]
        if (expression := choices.get(call.arguments.get(argument))) is None:
            raise Refusal(f"it uses {call.name} with a {argument} that the engine does not have")
    expression = expression or EXPRESSIONS[call.name]
    names = [word for word in dict.fromkeys(re.findall(r"\w+", expression)) if word in call.arguments]
    dtype = call.result.dtype
    if dtype == torch.bool and "condition" not in names and "mask" not in names:  # a comparison
        dtype = torch.result_type(call.arguments[names[0]], call.arguments[names[-1]])
    operands = {
        name: call.value(name, torch.bool if name in ("condition", "mask") else dtype) for name in names
    }
    return call.graph.map(expression, operands, dtype, call.result.dtype)


def _sum(call: Call) -> Value:
    first, second = ("other", "self") if call.name == "rsub" else ("self", "other")
    a, b = call.value(first), arithmetic.multiply(call.graph, call.value(second), call.value("alpha"))
    if call.name == "add":
        return arithmetic.add(call.graph, a, b)
    return call.graph.map("a - b", {"a": a, "b": b}, a.dtype)


def _power(call: Call) -> Value:
    if not isinstance(exponent := call.arguments["exponent"], Tensor):
        return arithmetic.power(call.graph, call.value("self"), exponent)
    if not call.result.is_floating_point():
        raise Refusal("it raises integers to the power of a tensor")
    return _elementwise(call, "pow(self, exponent)")


def _reduction(call: Call) -> Value:
    x, dims = call.value("self"), call.arguments.get("dim")
    axes = [dims] if isinstance(dims, int) else dims or range(x.at.ndim)
    return arithmetic.fold(call.graph, arithmetic.REDUCTIONS[call.name], x, axes if x.at.ndim else [])


def _scan(call: Call) -> Value:
    x = call.value("self")
    combine = arithmetic.SCANS[call.name]
    return arithmetic.scan(call.graph, combine, x, call.arguments["dim"]) if x.at.ndim else x


def _rearrangement(call: Call) -> Value:
    """Run the operation on the addresses in place of the values. Padding with 0 gives the address ZERO."""

    def addresses(name: str, given: Any) -> Any:
        if isinstance(given, list | tuple):
            return [addresses(name, item) for item in given]
        if isinstance(given, Tensor):
            at = call.graph.cast(call.read(given), call.result.dtype).at
            return torch.from_numpy(np.array(at, dtype=np.float64))
        return float(call.value(name).at) if name == "value" else given

    arguments = call.arguments.items()
    moved = call.operation(**{n: x if n in _INDEX_NAMES else addresses(n, x) for n, x in arguments})
    return Value(moved.numpy().astype(np.int64), call.result.dtype)


def _indexing(call: Call) -> Value:
    graph, arguments, x = call.graph, call.arguments, call.value("self")
    subscripts = arguments["indices"] if "indices" in arguments else [arguments["index"]]
    given = [None if index is None else call.read(index) for index in subscripts]
    adding = call.name.endswith("_add") or arguments.get("accumulate", False)
    if arguments.get("reduce") or arguments.get("alpha", 1) != 1 or x.at.ndim == 0:
        raise Refusal(f"it uses a form of {call.name} that the engine does not have")
    known = all(index is None or graph.is_constant(index) for index in given)
    if known and not adding:
        return _rearrangement(call)

    if call.name.startswith(("gather", "scatter")):
        assert given[0] is not None
        indices = lookups.along(arguments["dim"], given[0])
    else:
        indices = lookups.by_subscripts(x.at.shape, [None] * (arguments.get("dim", 0) % x.at.ndim) + given)
    from_end = "indices" in arguments
    source = next((name for name in ("values", "source", "src", "value") if name in arguments), None)
    if source is None:
        return lookups.gather(graph, x, indices, from_end)
    values = call.value(source)
    if source == "src":  # it may be larger than the index
        values = Value(values.at[tuple(map(slice, subscripts[0].shape))], values.dtype)
    if known:
        return lookups.add_at(graph, x, _known_places(call, subscripts), values)
    return lookups.scatter(graph, x, indices, values, from_end, adding)


def _known_places(call: Call, subscripts: list[Any]) -> np.ndarray:
    """The flat positions that constant indices name."""
    target = call.arguments["self"]
    places = torch.arange(target.numel(), device="cpu").view(target.shape)
    if "indices" in call.arguments:
        return torch.ops.aten.index(places, subscripts).numpy()
    read = torch.gather if call.name.startswith("scatter") else torch.index_select
    return read(places, call.arguments["dim"], subscripts[0]).numpy()


def _search(call: Call) -> Value:
    arguments = call.arguments
    if arguments.get("sorter") is not None:
        raise Refusal("it uses searchsorted with a sorter")
    table = "boundaries" if call.name == "bucketize" else "sorted_sequence"
    dtype = torch.result_type(arguments[table], arguments["self"])
    right = arguments["right"] or arguments.get("side") == "right"
    found = lookups.search_sorted(call.graph, call.value(table, dtype), call.value("self", dtype), right)
    return call.graph.cast(found, call.result.dtype)


_INDEX_NAMES = ("index", "indices")
_REARRANGEMENTS = (
    "cat stack flip roll repeat triu tril diag_embed constant_pad_nd replication_pad1d reflection_pad1d "
    "replication_pad2d reflection_pad2d select_backward slice_backward diagonal_backward"
)
_INDEXING = "index index_select gather index_put _index_put_impl index_add index_fill scatter scatter_add"

RULES: dict[str, Callable[[Call], Value]] = {
    **dict.fromkeys([*EXPRESSIONS, *VARIANTS], _elementwise),
    **dict.fromkeys(["add", "sub", "rsub"], _sum),
    "mul": lambda call: arithmetic.multiply(call.graph, call.value("self"), call.value("other")),
    "pow": _power,
    **dict.fromkeys(
        ["mm", "bmm"], lambda c: arithmetic.matrix_product(c.graph, c.value("self"), c.value("mat2"))
    ),
    **dict.fromkeys(arithmetic.REDUCTIONS, _reduction),
    **dict.fromkeys(arithmetic.SCANS, _scan),
    **dict.fromkeys(["clone", "_to_copy"], lambda call: call.value("self")),
    "copy": lambda call: call.value("src"),
    "fill": lambda call: call.value("value"),
    "zero": lambda call: call.graph.number(0, call.result.dtype),
    **dict.fromkeys(_REARRANGEMENTS.split(), _rearrangement),
    **dict.fromkeys(_INDEXING.split(), _indexing),
    **dict.fromkeys(["searchsorted", "bucketize"], _search),
}
