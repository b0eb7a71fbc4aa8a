"""Plain back-propagation through the steps, and what the other gradient methods share with it."""

import math
from collections.abc import Iterable
from time import perf_counter
from typing import NamedTuple

import torch
from torch import Tensor, nn

from nodeflow.ode.control.base import HostSync
from nodeflow.ode.gradients.graph import graph_bytes, storages
from nodeflow.ode.solution import Stats
from nodeflow.ode.step.outputs import BatchedOutputs
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.torch_internals import (
    after_backward_pass,
    has_derivative,
    is_transformed,
    next_node_number,
    saved_tensors_are_hooked,
)

# Measuring a graph's memory costs a tenth of a very small step, so only some of the small ones are measured.
_SMALL_BYTES = 2**19
_MEASURE_SMALL_EVERY = 64


class ForwardSolve(NamedTuple):
    """What a backward pass needs of its solve."""

    stepper: Stepper
    sync: HostSync
    stats: Stats
    block: nn.Module | None  # the block that an error should name


class Backprop:
    """Leaves each step in the autograd graph, if there is one.

    With a stepper that traces its error, so that step sizes are in the graph too, this is the naive method.

    Args:
        outputs: Where the steps go to be interpolated.
        constants: Tensors that exist anyway, and so do not count as memory held by a graph.
    """

    _last: Tensor

    def __init__(self, outputs: BatchedOutputs, constants: Iterable[object] = ()) -> None:
        self.outputs = outputs
        self.saved_bytes = 0
        self._since = next_node_number()
        # A transform's tensors do not show their memory.
        self._measures = torch.is_grad_enabled() and not is_transformed()
        self._counted = set(storages(constants) if self._measures else ())
        self._last_size = self._to_skip = 0

    def record(self, step: Step) -> Step:
        inside = self.outputs.take_outputs_in(step)
        if self._measures:
            self.saved_bytes += self._graph_size(step)
        return self._keep(step, inside)

    def finish(self) -> tuple[list[Tensor], Tensor]:
        """The outputs between the ends, in pieces, and the state after the last step."""
        return self.outputs.collect(), self._last

    def _keep(self, step: Step, inside: range) -> Step:
        self.outputs.add(step, inside)
        self._last = step.z1
        return step

    def _graph_size(self, step: Step) -> int:
        """The bytes that this step has added to the graph."""
        if self._to_skip:
            self._to_skip -= 1
            if not self._to_skip:
                self._since = next_node_number()
            return self._last_size
        since, self._since = self._since, next_node_number()
        if not (self._measures and any(result.requires_grad for result in step.results)):
            return 0
        roots = step.results if step.error_ratio is None else [*step.results, step.error_ratio]
        self._last_size = graph_bytes(roots, since, self._counted) + step.z1.nbytes
        self._to_skip = _MEASURE_SMALL_EVERY - 1 if self._last_size < _SMALL_BYTES else 0
        return self._last_size


class GraphBudget:
    """How many bytes the graphs of a solve's steps may hold."""

    def __init__(self, limit: float, forward: ForwardSolve) -> None:
        # Hooks hide a graph's size, and torch.utils.checkpoint needs its second pass to keep the same steps.
        self.limit = 0 if limit < math.inf and saved_tensors_are_hooked() else limit
        self.used, self._forward = 0, forward

    def retaken_if_diverged(self, step: Step) -> Step:
        """`step`, without a diverged sample's attempt in its graph, if that graph may be kept.

        No gradient is meant to flow through that attempt, but zero times an infinite derivative is NaN.
        """
        is_unsound = step.diverged and has_derivative(step.z1) and self.limit > 0
        return self._forward.stepper.retake(step) if is_unsound else step

    def admits(self, size: int, step: Step) -> bool:
        """Whether the step's graph fits, in which case it is counted."""
        if (sync := self._forward.sync).all_reduces:
            # A replay repeats the field's collectives, so all processes must replay the same steps.
            size = int(sync.read(torch.tensor(size, dtype=torch.float32, device=step.z1.device))[0])
        fits = self.used + size <= self.limit
        self.used += size * fits
        return fits


def measure_backward_seconds(start: Tensor, result: Tensor, stats: Stats) -> None:
    """Add to `stats` the time that gradients take to get from `result` back to `start`."""
    if result.grad_fn is None or result is start or is_transformed():
        return
    began: list[float] = []

    def end(*_: object) -> None:
        if began:
            stats.backward_seconds += perf_counter() - began.pop()

    def begin(_: object) -> None:
        began[:] = [perf_counter()]
        # If the first state needs no gradient, the solve lasts until the whole pass is over.
        after_backward_pass(end)

    result.grad_fn.register_prehook(begin)
    if start.grad_fn is not None:
        start.grad_fn.register_prehook(end)
