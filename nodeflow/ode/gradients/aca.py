"""The Adaptive Checkpoint Adjoint (Zhuang et al., ICML 2020, Algorithm 2)."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nodeflow.ode.control.base import SolveContext
from nodeflow.ode.errors import error_context
from nodeflow.ode.field.reach import reachable
from nodeflow.ode.field.state import is_true
from nodeflow.ode.gradients.backprop import Backprop
from nodeflow.ode.gradients.captured_tensors import CapturedTensors, added, field_changed
from nodeflow.ode.gradients.find_tensors import TensorFinder
from nodeflow.ode.gradients.graph import stop_gradient_at
from nodeflow.ode.gradients.stored_states import Checkpoints, FewCheckpoints
from nodeflow.ode.solution import Stats
from nodeflow.ode.step.outputs import BatchedOutputs
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.time.clock import Time
from nodeflow.ode.torch_internals import (
    for_each_in_vmap,
    graph_is_retained,
    has_derivative,
    in_func_transform,
    saved_tensors_are_hooked,
    version_of,
)


class Span(NamedTuple):
    t0: Time
    t1: Time
    held: range  # the outputs inside


class Aca(Backprop):
    """Keeps the graphs of the first steps while they fit the budget, then only a checkpoint of each."""

    def __init__(
        self,
        outputs: BatchedOutputs,
        constants: Iterable[object],
        finder: TensorFinder,
        budget: float,
        max_checkpoints: int | None,
        context: SolveContext,
        stats: Stats,
    ) -> None:
        super().__init__(outputs, constants)
        self._stepper, self._read, self._finder, self._stats = context.stepper, context.read, finder, stats
        # Hooks hide a graph's size, and torch.utils.checkpoint needs its second pass to keep the same steps.
        self._budget = 0 if budget < math.inf and saved_tensors_are_hooked() else budget
        self._block = context.block
        self._kept_outputs: list[Tensor] = []
        self._spans: list[Span] = []
        self._start: Tensor | None = None  # of the first span
        self._ends = Checkpoints() if max_checkpoints is None else FewCheckpoints(max_checkpoints)
        self._required: set[Tensor] = set()

    def record(self, step: Step) -> Step:
        if step.diverged and has_derivative(step.z1) and self._budget > 0 and not self._spans:
            # No gradient is meant to flow through that attempt, but zero times an infinite derivative is NaN.
            step = self._stepper.retake(step)
        held = self.outputs.claim(step)
        if not self._spans:
            if self._fits(step) or self._must_keep(step):
                return self._keep(step, held)
            self._kept_outputs = self.outputs.collect()
            self._start = step.z0
        used = self._finder.note([step.z1], step.z0)
        if len(step.results) > 1:
            self._finder.note(step.results, step.z0)
        # A row that sat out a kept step brings its slope from an earlier one, whose graph no replay meets.
        follows_kept_steps = not self._spans and self.saved_bytes > 0
        if not (follows_kept_steps and self._stepper.tolerance.layout.batch):
            self._required.update(used)
        self._spans.append(Span(step.t0, step.t1, held))
        self._ends.append(step.z1.detach())
        self.outputs.add(step.detached(), held)
        return self._finder.restart(step, used)

    def finish(self) -> tuple[list[Tensor], Tensor]:
        if not self._spans:
            return super().finish()
        assert self._start is not None
        self.saved_bytes += len(self._ends) * self._start.nbytes
        self._finder.note(self.outputs.time_gradients)
        captured, values = self._finder.captured(self._required), (self.outputs.collect(), self._ends.slabs())
        few = self._ends if isinstance(self._ends, FewCheckpoints) else None
        replay = Replay(self._stepper, self.outputs, self._spans, captured, self._stats, self._block, few)
        between, last = _Replayed.apply(replay, values, self._start, *captured.tensors)
        return [*self._kept_outputs, between], last

    def _fits(self, step: Step) -> bool:
        weight = self._weigh(step)
        if self._read.synchronised:
            # A replay repeats the field's collectives, so all processes must replay the same steps.
            weight = int(self._read(torch.tensor(weight, dtype=torch.float32, device=step.z1.device)))
        fits = self.saved_bytes + weight <= self._budget
        self.saved_bytes += weight * fits
        return fits

    def _must_keep(self, step: Step) -> bool:
        """A field that runs as written keeps all its graphs if it has done what a replay cannot repeat."""
        module_state = self._stepper.module_state
        if not module_state.as_written:
            return False
        reachable_objects = list(reachable(self._stepper.field))
        module_state.survey(reachable_objects)
        self._finder.survey(reachable_objects)
        if version_of(step.z0) or not module_state.can_repeat() or self._finder.field_stores_results():
            self._budget = math.inf
        return self._budget == math.inf


@dataclass
class Replay:
    """The backward pass over the steps that left only checkpoints."""

    stepper: Stepper
    outputs: BatchedOutputs
    spans: list[Span]
    captured: CapturedTensors
    stats: Stats
    block: nn.Module | None
    few: FewCheckpoints | None  # if only the first and the last state are given, where the rest come from
    _drifts: list[Tensor] = field(default_factory=list)

    def backward(self, states: Sequence[Tensor], grad_between: Tensor, grad: Tensor) -> list[Tensor | None]:
        """The gradients for the first state and the captured tensors. `states` includes the last."""
        self._drifts.clear()
        create_graph = torch.is_grad_enabled()
        with self.captured.restored(create_graph), self.stepper.replaying(self.stats):
            grads = (self._as_one_graph if create_graph else self._step_by_step)(states, grad_between, grad)
        if is_true(torch.stack(self._drifts).any()):
            raise field_changed("a replayed step gave another result")
        return grads

    def _step_by_step(self, states: Sequence[Tensor], grad_between: Tensor, grad: Any) -> list[Tensor | None]:
        totals: list[Tensor | None] = [None] * len(self.captured.tensors)
        backwards: Iterable[Tensor] = reversed(states)
        gap = 1
        if self.few is not None:
            backwards, gap = self.few.backwards(states[0], states[-1], self._recompute), self.few.longest_gap
        for span, (end, start) in zip(reversed(self.spans), pairwise(backwards), strict=True):
            z0 = start.detach().requires_grad_()
            results, grads = self._replay(span, z0, end, gap, grad_between)
            grad, parts = self.captured.pull_back(results, [grad, *grads], z0)
            for j, part in enumerate(parts):
                totals[j] = added(totals[j], part)
            del results, parts  # before the next step builds its graph
        return [grad, *totals]

    def _as_one_graph(
        self, states: Sequence[Tensor], grad_between: Tensor, grad: Tensor
    ) -> list[Tensor | None]:
        """For `create_graph=True`: a differentiable gradient needs all the steps in its graph."""
        z = start = states[0].clone().requires_grad_()
        betweens, between_grads = [], []
        gap = len(self.spans) - len(states) + 2
        for span, expected in zip(self.spans, [*[None] * (gap - 1), *states[1:]], strict=True):
            (z, *between), grads = self._replay(span, z, expected, gap, grad_between)
            betweens += between
            between_grads += grads
        with stop_gradient_at([start]):
            grad_start, parts = self.captured.pull_back([z, *betweens], [grad, *between_grads], start, True)
        return [grad_start, *parts]

    def _recompute(self, i: int, z0: Tensor) -> Tensor:
        # With a graph as in the solve, since a field may call autograd, or pick other kernels without one.
        span = self.spans[i]
        with torch.enable_grad(), self.stepper.module_state.active():
            return self.stepper.replay(span.t0, span.t1, z0.detach().requires_grad_()).z1.detach()

    def _replay(
        self, span: Span, z0: Tensor, expected: Tensor | None, gap: int, grad_between: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The step's end and any outputs inside it, and the gradient for those outputs.

        Its end must be `expected`, up to the rounding of `gap` steps.
        """
        with torch.enable_grad(), self.stepper.module_state.active():
            step = self.stepper.replay(span.t0, span.t1, z0)
            results, grads = [step.z1], []
            if span.held:
                self.stepper.prepare_interpolation(step)
                results.append(self.outputs.interpolate([(step, span.held)]))
                first = span.held.start - self.spans[0].held.start
                grads.append(grad_between[first : first + len(span.held)])
        if expected is not None:
            self._drifts.append(self._has_drifted(step.detached(), expected, gap))
        return results, grads

    def _has_drifted(self, step: Step, expected: Tensor, gap: int) -> Tensor:
        """Whether a replay is further from its checkpoint than kernels that sum in any order can explain."""
        if expected.numel() == 0:
            return expected.new_zeros((), dtype=torch.bool)
        size, change = expected.abs().max(), (expected - step.z0).abs().max()
        allowed = 16 * torch.finfo(expected.dtype).eps * size + self.stepper.rounding * change
        return ~((step.z1 - expected).abs().max() <= gap * allowed)


class _Replayed(torch.autograd.Function):
    """One node in the graph for all the steps that left only checkpoints."""

    @staticmethod
    def forward(
        ctx: Any, replay: Replay, values: tuple[list[Tensor], list[Tensor]], start: Tensor, *captured: Tensor
    ) -> tuple[Tensor, Tensor]:
        pieces, slabs = values
        between = replay.outputs.joined(pieces, start)
        ctx.replay, ctx.between_shape = replay, between.shape
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(start, *slabs)
        return between, slabs[-1][-1].clone()

    @staticmethod
    def backward(
        ctx: Any, grad_between: Tensor | None, grad_last: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        if grad_between is None and grad_last is None:
            return (None,) * len(ctx.needs_input_grad)
        (start, *slabs), replay = ctx.saved_tensors, ctx.replay
        states = [start, *(z for slab in slabs for z in slab)]
        if not graph_is_retained():
            del ctx.replay  # it holds the field, which may hold this node
        if grad_between is None:
            grad_between = start.new_zeros(()).expand(ctx.between_shape)
        if grad_last is None:
            grad_last = torch.zeros_like(states[0])
        with error_context(replay.block):
            backward = partial(replay.backward, states)
            if (
                in_func_transform() or replay.stepper.module_state.noisy
            ):  # vmap allows no new leaf, and no draw
                return None, None, *for_each_in_vmap(backward, grad_between, grad_last)
            return None, None, *backward(grad_between, grad_last)
