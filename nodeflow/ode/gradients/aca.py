"""The Adaptive Checkpoint Adjoint method: Algorithm 2 of Zhuang et al. (ICML 2020), with its numbered steps.

    t_i, z_i    the ends of the accepted steps, and the states there
    psi         one step of the method, z_{i+1} = psi(t_i, z_i), whose size is a constant
    adjoint     the paper's lambda, which is dL/dz_i
    theta       every tensor that the field uses and that needs a gradient

The one addition is the budget. The first steps keep their graphs for as long as those fit it, and autograd
differentiates them as it does anything else. With a budget of 0, every step follows the paper.
"""

from collections.abc import Callable, Iterable
from functools import cached_property

import torch
from torch import Tensor

from nodeflow.ode.gradients.backprop import Backprop, GraphBudget
from nodeflow.ode.gradients.captured_tensors import added
from nodeflow.ode.gradients.replay import Replay, Span
from nodeflow.ode.step.outputs import BatchedOutputs
from nodeflow.ode.step.stepper import Step


class Aca(Backprop):
    """The forward pass. The loop has already deleted the graphs of the rejected attempts."""

    def __init__(
        self,
        outputs: BatchedOutputs,
        constants: Iterable[object],
        budget: GraphBudget,
        replay: Callable[[], Replay],
    ) -> None:
        super().__init__(outputs, constants)
        self._budget, self._make_replay = budget, replay
        self._spans: list[Span] = []

    @cached_property
    def _replay(self) -> Replay:
        return self._make_replay()

    def record(self, step: Step) -> Step:
        keeps_graphs = not self._spans  # until the first step that does not fit the budget
        if keeps_graphs:
            step = self._budget.retaken_if_diverged(step)
        inside = self.outputs.take_outputs_in(step)
        if keeps_graphs:
            if self._budget.admits(self._graph_size(step), step) or self._must_keep(step):
                self.saved_bytes = self._budget.used
                return self._keep(step, inside)
            self._replay.begin(step, follows_kept_steps=self.saved_bytes > 0)

        # (1) Keep the accepted discretisation points t_i.
        self._spans.append(Span(step.t0, step.t1, inside))
        # (2) Keep the values z_i, and not the graph of psi.
        self._replay.checkpoints.append(step.z1.detach())
        # (3) Delete the local computation graph.
        return self._replay.without_graph(step, inside)

    def finish(self) -> tuple[list[Tensor], Tensor]:
        if not self._spans:
            return super().finish()
        self.saved_bytes += self._replay.checkpoint_bytes
        return self._replay.as_one_node(backward_pass, self._spans)

    def _must_keep(self, step: Step) -> bool:
        """Whether the field has done something that a replay could not repeat. The budget then gives way."""
        if self._replay.is_possible(step):
            return False
        self._budget.limit = torch.inf
        return True


def backward_pass(
    replay: Replay,
    spans: list[Span],
    states_backwards: Iterable[tuple[Tensor, Tensor]],
    adjoint: Tensor | None,
) -> list[Tensor | None]:
    """From the adjoint at the end of the interval, dL/dz_0 and then dL/dtheta."""
    grad_theta: list[Tensor | None] = [None] * len(replay.theta)
    for span, (z_next, z_i) in zip(reversed(spans), states_backwards, strict=True):
        # (1) Local forward: z_{i+1} = psi(t_i, z_i), with the step size h_i = t_{i+1} - t_i.
        z_i = z_i.detach().requires_grad_()
        graph = replay.local_forward(span, z_i, expected=z_next)
        # (2) Local backward: update the adjoint and dL/dtheta.
        adjoint, parts = replay.local_backward(graph, adjoint, z_i)
        for j, part in enumerate(parts):
            grad_theta[j] = added(grad_theta[j], part)
        # (3) Delete the local computation graph.
        del graph, parts
    return [adjoint, *grad_theta]
