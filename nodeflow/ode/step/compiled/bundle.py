"""Handing a step's many small intermediates to its backward pass as one tensor."""

from itertools import accumulate

import torch
from torch import Tensor, fx

from nodeflow.ode.step.compiled.split import Split

aten = torch.ops.aten

_SMALL = 4096  # elements; up to here, a tensor costs more to allocate, wrap and save than to copy


def bundled(split: Split) -> Split:
    """Edit the graphs of `split` so that its small intermediates are concatenated into one tensor."""
    forward, backward = split.forward, split.backward
    inputs, results = _placeholders(forward), _results(forward)
    values = [*inputs, *results]
    outputs_end, dtype = len(inputs) + split.output_count, results[0].meta["val"].dtype
    readers = {
        i: reader
        for i, reader in zip(split.saved, _placeholders(backward), strict=False)
        if i >= outputs_end and _fits(reader.meta["val"], dtype)
    }
    # as_strided counts from the start of the storage, which a bundle would move.
    if len(readers) < 2 or backward.graph.find_nodes(op="call_function", target=aten.as_strided.default):
        return split
    _pack(forward, [values[i] for i in readers])
    _unpack(backward, list(readers.values()))
    loose = [i for i in range(len(values)) if i not in readers]
    return split._replace(saved=[len(loose), *(loose.index(i) for i in split.saved if i not in readers)])


def _fits(tensor: Tensor, dtype: torch.dtype) -> bool:
    return tensor.is_cpu and tensor.dtype == dtype and tensor.is_contiguous() and tensor.numel() <= _SMALL


def _pack(module: fx.GraphModule, members: list[fx.Node]) -> None:
    """Make the graph return the concatenation of `members` as its last result, in place of them."""
    graph, end = module.graph, module.graph.output_node()
    with graph.inserting_before(end):
        flat = [graph.call_function(aten.reshape.default, (member, [-1])) for member in members]
        bundle = graph.call_function(aten.cat.default, (flat,))
    end.args = ((*(result for result in _results(module) if result not in members), bundle),)
    module.recompile()


def _unpack(module: fx.GraphModule, members: list[fx.Node]) -> None:
    """Make the graph take the concatenation of `members` as its first input, in place of them."""
    graph, inputs = module.graph, _placeholders(module)
    fakes = [member.meta["val"] for member in members]
    offsets = [0, *accumulate(fake.numel() for fake in fakes)]
    with graph.inserting_before(inputs[0]):
        bundle = graph.placeholder("bundle")
    bundle.meta["val"] = fakes[0].new_empty(offsets[-1])
    with graph.inserting_before(inputs[-1].next):
        for member, fake, offset in zip(members, fakes, offsets, strict=False):
            piece = graph.call_function(aten.narrow.default, (bundle, 0, offset, fake.numel()))
            member.replace_all_uses_with(graph.call_function(aten.view.default, (piece, list(fake.shape))))
            graph.erase_node(member)
    module.recompile()


def _placeholders(module: fx.GraphModule) -> list[fx.Node]:
    return module.graph.find_nodes(op="placeholder")


def _results(module: fx.GraphModule) -> list[fx.Node]:
    return list(module.graph.output_node().args[0])  # type: ignore[arg-type]
