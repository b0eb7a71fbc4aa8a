"""The Adaptive Checkpoint Adjoint (Zhuang et al., ICML 2020, Algorithm 2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nodeflow.ode.control.base import Course
from nodeflow.ode.gradients.captures import Captures, Unchanged, field_changed
from nodeflow.ode.gradients.graph import pull_back, sealed
from nodeflow.ode.gradients.recorder import Recorder
from nodeflow.ode.outputs import Outputs, joined
from nodeflow.ode.solution import Stats
from nodeflow.ode.state import is_true
from nodeflow.ode.stepper import Step, Stepper


class Span(NamedTuple):
    t0: float
    t1: float
    held: range  # the outputs inside


class AcaRecorder(Recorder):
    """Keeps the graphs of the first steps while they fit the budget, then only a checkpoint of each."""

    def __init__(
        self, outputs: Outputs, captures: Captures, budget: float, course: Course, stats: Stats
    ) -> None:
        super().__init__(outputs)
        self._stepper, self._captures, self._stats = course.stepper, captures, stats
        self._budget, self._read = budget, course.read
        self._spans: list[Span] = []
        self._checkpoints: list[Tensor] = []

    def record(self, step: Step) -> Step:
        held = self.outputs.claim(step)
        if not self._spans:
            if self._fits(step):
                return self._keep(step, held)
            self._kept_outputs, self._start = self.outputs.collect(), step.z0
        self._captures.note(step.results, [step.z0])
        step = step.detached()
        self._spans.append(Span(step.t0, step.t1, held))
        self._checkpoints.append(step.z1)
        self.saved_bytes += step.z1.nbytes
        self.outputs.add(step, held)
        return step.restarted()

    def finish(self) -> tuple[list[Tensor], Tensor]:
        if not self._spans:
            return super().finish()
        self._captures.note(self.outputs.time_gradients, [])
        captured = self._captures.tensors()
        replay = Replay(self._stepper, self.outputs, self._spans, captured, Unchanged(captured), self._stats)
        values = (self.outputs.collect(), self._checkpoints)
        between, last = _Replayed.apply(replay, values, self._start, *captured)
        return [*self._kept_outputs, between], last

    def _fits(self, step: Step) -> bool:
        weight = self._weigh(step)
        if self._read.synchronised:
            # A replay repeats the field's collectives, so all processes must replay the same steps.
            weight = int(self._read(torch.tensor(weight, dtype=torch.float32, device=step.z1.device)))
        fits = self.saved_bytes + weight <= self._budget
        self.saved_bytes += weight * fits
        return fits


@dataclass
class Replay:
    """The backward pass over the steps that left only checkpoints."""

    stepper: Stepper
    outputs: Outputs
    spans: list[Span]
    captured: list[Tensor]
    unchanged: Unchanged
    stats: Stats

    def backward(self, states: Sequence[Tensor], grad_between: Tensor, grad: Tensor) -> list[Tensor | None]:
        """The gradients for the first state and the captured tensors. `states` includes the last."""
        self.unchanged.check_versions()
        self._drifts: list[Tensor] = []
        with self.stepper.replaying(self.stats):
            run = self._as_one_graph if torch.is_grad_enabled() else self._step_by_step
            grads = run(states, grad_between, grad)
        if is_true(torch.stack(self._drifts).any()):
            raise field_changed("a replayed step gave another result")
        return grads

    def _step_by_step(
        self, states: Sequence[Tensor], grad_between: Tensor, grad: Tensor
    ) -> list[Tensor | None]:
        totals: list[Tensor | None] = [None] * len(self.captured)
        with sealed(self.captured):
            for i in reversed(range(len(self.spans))):
                z0 = states[i].detach().requires_grad_()
                results, grads = self._replay(self.spans[i], z0, states[i + 1], grad_between)
                newcomers = self.unchanged.unknown_leaves(results, [z0])
                grad_z0, *parts = pull_back(results, [grad, *grads], [z0, *self.captured])
                del results
                if newcomers:
                    raise field_changed("it now uses another tensor that requires a gradient")
                assert grad_z0 is not None
                grad = grad_z0
                totals = [
                    a if b is None else b if a is None else a + b for a, b in zip(totals, parts, strict=True)
                ]
        return [grad, *totals]

    def _as_one_graph(
        self, states: Sequence[Tensor], grad_between: Tensor, grad: Tensor
    ) -> list[Tensor | None]:
        """For `create_graph=True`: a differentiable gradient needs all the steps in its graph."""
        z = start = (
            states[0].view_as(states[0]) if states[0].requires_grad else states[0].detach().requires_grad_()
        )
        betweens, between_grads = [], []
        for span, expected in zip(self.spans, states[1:], strict=True):
            (z, *between), grads = self._replay(span, z, expected, grad_between)
            betweens += between
            between_grads += grads
        inputs = [start, *self.captured]
        with sealed(inputs):
            return list(pull_back([z, *betweens], [grad, *between_grads], inputs, create_graph=True))

    def _replay(
        self, span: Span, z0: Tensor, expected: Tensor, grad_between: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The step's end and any outputs inside it, and the gradient for those outputs."""
        with torch.enable_grad(), self.stepper.layers.precision():
            step = self.stepper.replay(span.t0, span.t1, z0)
            results, grads = [step.z1], []
            if span.held:
                self.stepper.prepare_interpolation(step)
                results.append(self.outputs.interpolate([(step, span.held)]))
                first = span.held.start - self.spans[0].held.start
                grads.append(grad_between[first : first + len(span.held)])
        self._drifts.append(self._has_drifted(step.detached(), expected))
        return results, grads

    def _has_drifted(self, step: Step, expected: Tensor) -> Tensor:
        """Whether a replay is further from its checkpoint than kernels that sum in any order can explain."""
        if expected.numel() == 0:
            return expected.new_zeros((), dtype=torch.bool)
        size, change = expected.abs().max(), (expected - step.z0).abs().max()
        allowed = 100 * torch.finfo(expected.dtype).eps * size + self.stepper.rounding * change
        return ~((step.z1 - expected).abs().max() <= allowed)


class _Replayed(torch.autograd.Function):
    """One node in the graph for all the steps that left only checkpoints."""

    @staticmethod
    def forward(
        ctx: Any, replay: Replay, values: tuple[list[Tensor], list[Tensor]], start: Tensor, *captured: Tensor
    ) -> tuple[Tensor, Tensor]:
        between, checkpoints = values
        ctx.replay = replay
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(start, *checkpoints)
        return joined(between, start), checkpoints[-1].clone()

    @staticmethod
    def backward(
        ctx: Any, grad_between: Tensor | None, grad_last: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        if grad_between is None and grad_last is None:
            return (None,) * len(ctx.needs_input_grad)
        states, spans = ctx.saved_tensors, ctx.replay.spans
        if grad_between is None:
            count = spans[-1].held.stop - spans[0].held.start
            grad_between = states[0].new_zeros(()).expand(count, *states[0].shape)
        if grad_last is None:
            grad_last = torch.zeros_like(states[0])
        return None, None, *ctx.replay.backward(states, grad_between, grad_last)
