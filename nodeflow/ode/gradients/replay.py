"""What `aca.py` needs in order to take a step again from its checkpoint, as a part of autograd's graph."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nodeflow.ode.errors import error_context
from nodeflow.ode.field.state import is_true
from nodeflow.ode.gradients.backprop import ForwardSolve
from nodeflow.ode.gradients.captured_tensors import field_changed
from nodeflow.ode.gradients.find_tensors import TensorFinder
from nodeflow.ode.gradients.graph import stop_gradient_at
from nodeflow.ode.gradients.node import SolveNode
from nodeflow.ode.gradients.stored_states import Checkpoints, FewCheckpoints
from nodeflow.ode.step.outputs import BatchedOutputs
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.time.clock import Time
from nodeflow.ode.torch_internals import for_each_in_vmap, in_func_transform

Gradients = list[Tensor | None]


class Span(NamedTuple):
    t0: Time
    t1: Time
    inside: range  # the numbers of the outputs that fall in the step


class LocalGraph(NamedTuple):
    """One step, taken again with its graph."""

    z1: Tensor
    outputs: list[Tensor]  # those inside the step, if there are any
    grad_outputs: list[Tensor]


class Replay:
    """The steps of a solve that keep only checkpoints.

    Args:
        max_checkpoints: If given, the other states are recomputed from so many.
        can_repeat: Whether the field's calls in a step can be made again with the same result.
    """

    def __init__(
        self,
        forward: ForwardSolve,
        outputs: BatchedOutputs,
        finder: TensorFinder,
        max_checkpoints: int | None,
        can_repeat: Callable[[Step, Stepper, TensorFinder], bool],
    ) -> None:
        self._stepper, self._stats, self._block = forward.stepper, forward.stats, forward.block
        self._outputs, self._finder, self._can_repeat = outputs, finder, can_repeat
        self.checkpoints = Checkpoints() if max_checkpoints is None else FewCheckpoints(max_checkpoints)
        self._required: set[Tensor] = set()  # what the backward pass must meet, or the field has changed

    def is_possible(self, step: Step) -> bool:
        return self._can_repeat(step, self._stepper, self._finder)

    def begin(self, first: Step, follows_kept_steps: bool) -> None:
        self._start, self._earlier_outputs = first.z0, self._outputs.collect()
        # A sample that sat out a kept step brings its slope from an earlier one, whose graph no replay meets.
        self._skips_required = follows_kept_steps and bool(self._stepper.tolerance.layout.batch)

    def without_graph(self, step: Step, inside: range) -> Step:
        """Note which tensors the step's graph uses, and return the step without that graph."""
        used = self._finder.note([step.z1], step.z0)
        if len(step.results) > 1:
            self._finder.note(step.results, step.z0)
        if not self._skips_required:
            self._required.update(used)
        self._skips_required = False
        self._outputs.add(step.detached(), inside)
        return self._finder.cut_graph(step, used)

    @property
    def checkpoint_bytes(self) -> int:
        return len(self.checkpoints) * self._start.nbytes

    def as_one_node(
        self, backward_pass: Callable[..., Gradients], spans: list[Span]
    ) -> tuple[list[Tensor], Tensor]:
        """The outputs between the ends, in pieces, and the last state. Their gradient is `backward_pass`."""
        self._finder.note(self._outputs.time_gradients)
        self._captured = self._finder.captured(self._required)
        self.theta, self._spans, self._backward_pass = self._captured.tensors, spans, backward_pass
        start, earlier, slabs = self._start, self._earlier_outputs, self.checkpoints.slabs()
        between = self._outputs.joined(self._outputs.collect(), start).detach()
        self._few = self.checkpoints if isinstance(self.checkpoints, FewCheckpoints) else None
        del self._start, self._earlier_outputs, self._finder, self.checkpoints  # the node holds the states
        between, last = SolveNode.apply(
            self._backward, (between, slabs[-1][-1].clone()), slabs, start, *self.theta
        )
        return [*earlier, between], last

    def _backward(self, states: Sequence[Tensor], *grads: Tensor) -> Sequence[Tensor | None]:
        with error_context(self._block):
            # vmap allows no new leaf, and no random draw.
            if in_func_transform() or self._stepper.module_state.noisy:
                return for_each_in_vmap(partial(self._gradients, states), *grads)
            return self._gradients(states, *grads)

    def _gradients(self, states: Sequence[Tensor], grad_between: Tensor, grad_last: Tensor) -> Gradients:
        """The gradients for the first state and for `theta`. `states` includes the first and the last."""
        self._grad_between, create_graph = grad_between, torch.is_grad_enabled()
        self._drifts: list[Tensor] = []
        with self._captured.restored(create_graph), self._stepper.replaying(self._stats):
            if create_graph:
                grads = self._as_one_graph(states, grad_last)
            else:
                grads = self._backward_pass(self, self._spans, pairwise(self._backwards(states)), grad_last)
        del self._grad_between
        if is_true(torch.stack(self._drifts).any()):
            raise field_changed("a replayed step gave another result")
        return grads

    def local_forward(self, span: Span, z0: Tensor, expected: Tensor | None) -> LocalGraph:
        """Take a step again. Unless it ends at `expected`, the backward pass fails."""
        outputs, grads = [], []
        with torch.enable_grad(), self._stepper.module_state.active():
            step = self._stepper.replay(span.t0, span.t1, z0)
            if span.inside:
                self._stepper.prepare_interpolation(step)
                outputs.append(self._outputs.interpolate([(step, span.inside)]))
                first = span.inside.start - self._spans[0].inside.start
                grads.append(self._grad_between[first : first + len(span.inside)])
        if expected is not None:
            self._drifts.append(self._has_drifted(step.detached(), expected))
        return LocalGraph(step.z1, outputs, grads)

    def local_backward(self, graph: LocalGraph, adjoint: Any, z0: Tensor) -> tuple[Tensor | None, Gradients]:
        """The vector-Jacobian products of one step, for its first state and for `theta`."""
        return self._captured.pull_back([graph.z1, *graph.outputs], [adjoint, *graph.grad_outputs], z0)

    def _backwards(self, states: Sequence[Tensor]) -> Iterable[Tensor]:
        self._steps_between_checkpoints = 1 if self._few is None else self._few.longest_gap
        if self._few is None:
            return reversed(states)
        return self._few.backwards(states[0], states[-1], self._recompute)

    def _recompute(self, i: int, z0: Tensor) -> Tensor:
        # With a graph as in the solve, since a field may call autograd, or pick other kernels without one.
        span = self._spans[i]
        with torch.enable_grad(), self._stepper.module_state.active():
            return self._stepper.replay(span.t0, span.t1, z0.detach().requires_grad_()).z1.detach()

    def _as_one_graph(self, states: Sequence[Tensor], grad_last: Tensor) -> Gradients:
        """For `create_graph=True`: a differentiable gradient needs all the steps in its graph."""
        z = start = states[0].clone().requires_grad_()
        outputs, grads = [], []
        self._steps_between_checkpoints = gap = len(self._spans) - len(states) + 2
        for span, expected in zip(self._spans, [*[None] * (gap - 1), *states[1:]], strict=True):
            z, own_outputs, own_grads = self.local_forward(span, z, expected)
            outputs += own_outputs
            grads += own_grads
        with stop_gradient_at([start]):
            grad_start, parts = self._captured.pull_back([z, *outputs], [grad_last, *grads], start, True)
        return [grad_start, *parts]

    def _has_drifted(self, step: Step, expected: Tensor) -> Tensor:
        """Whether a replay is further from its checkpoint than kernels that sum in any order can explain."""
        if expected.numel() == 0:
            return expected.new_zeros((), dtype=torch.bool)
        size, change = expected.abs().max(), (expected - step.z0).abs().max()
        allowed = 16 * torch.finfo(expected.dtype).eps * size + self._stepper.rounding * change
        return ~((step.z1 - expected).abs().max() <= self._steps_between_checkpoints * allowed)
