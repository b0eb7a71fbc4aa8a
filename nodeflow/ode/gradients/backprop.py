"""Plain back-propagation through the steps, and the base of the other gradient methods."""

from collections.abc import Iterable

import torch
from torch import Tensor

from nodeflow.ode.gradients.graph import graph_bytes, storages
from nodeflow.ode.step.outputs import BatchedOutputs
from nodeflow.ode.step.stepper import Step
from nodeflow.ode.torch_internals import is_transformed, next_node_number

# Weighing a graph costs about as much as a tenth of a very light step, so those are only sampled.
_LIGHT_BYTES = 2**19
_WEIGH_LIGHT_EVERY = 64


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
        self._weighs = torch.is_grad_enabled() and not is_transformed()
        self._counted = set(storages(constants) if self._weighs else ())
        self._weight = self._to_skip = 0

    def record(self, step: Step) -> Step:
        held = self.outputs.claim(step)
        if self._weighs:
            self.saved_bytes += self._weigh(step)
        return self._keep(step, held)

    def finish(self) -> tuple[list[Tensor], Tensor]:
        """The outputs between the ends, in pieces, and the state after the last step."""
        return self.outputs.collect(), self._last

    def _keep(self, step: Step, held: range) -> Step:
        self.outputs.add(step, held)
        self._last = step.z1
        return step

    def _weigh(self, step: Step) -> int:
        """The bytes that this step has added to the graph."""
        if self._to_skip:
            self._to_skip -= 1
            if not self._to_skip:
                self._since = next_node_number()
            return self._weight
        since, self._since = self._since, next_node_number()
        if not (self._weighs and any(result.requires_grad for result in step.results)):
            return 0
        roots = step.results if step.error_ratio is None else [*step.results, step.error_ratio]
        self._weight = graph_bytes(roots, since, self._counted) + step.z1.nbytes
        self._to_skip = _WEIGH_LIGHT_EVERY - 1 if self._weight < _LIGHT_BYTES else 0
        return self._weight
