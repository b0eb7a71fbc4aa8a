"""The whole solve as one node of autograd's graph."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor

from nodeflow.ode.field.state import Layout
from nodeflow.ode.gradients.captured_tensors import field_changed
from nodeflow.ode.integrator import Integrator
from nodeflow.ode.native.runtime.compiled_solve import FREED, CompiledSolve
from nodeflow.ode.native.trace.calls import has_memory, replay
from nodeflow.ode.native.trace.program import Program
from nodeflow.ode.per_sample.integrator import SampleIntegrator
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.solution import Stats
from nodeflow.ode.torch_internals import for_each_in_vmap, graph_is_retained, in_func_transform, version_of

_log = logging.getLogger("nodeflow")
_explained: WeakSet[Program] = WeakSet()


@dataclass
class Backward:
    """What the backward pass needs from a solve. Of the user's objects it keeps only tensors alive."""

    compiled: CompiledSolve
    program: Program
    captured: list[Tensor]
    layout: Layout
    shape: torch.Size  # of the packed state
    problem_for: Callable[[Any, Any], Problem]  # takes a field and an initial state
    plan: Plan
    stats: Stats

    def __post_init__(self) -> None:
        self._as_solved = list(map(_identity, self.captured))

    def natively(self, grad: Tensor) -> list[Tensor]:
        self._check_unchanged(self.program.differentiated)
        grads = [grad.new_empty(self.shape)]
        grads += [self.captured[i].new_zeros(self.captured[i].shape) for i in self.program.differentiated]
        self.stats.nfe_backward += self.compiled.backward(
            grad.resolve_neg().contiguous(), grads[0], grads[1:]
        )
        return grads

    def needs_python_fallback(self, grad: Tensor, grads: Sequence[Tensor]) -> bool:
        """Whether `grads` may be NaN from a term that only the Python loop knows to leave out."""
        may_be_singular = self.plan.stepping.stiff_name or self.plan.per_sample
        if not may_be_singular or _is_finite(grads) or not _is_finite([grad]):
            return False
        if self.program not in _explained:
            _explained.add(self.program)
            _log.warning(
                "The native engine's gradient is not finite, as where a stiff method's field has no second "
                "derivative, or a padding row makes the field singular. The backward pass runs on the "
                "python engine."
            )
        return True

    def in_python(self, grad: Tensor, start: Tensor, budget_mb: float) -> Sequence[Tensor | None]:
        """Solve again on the Python engine, with the recorded calls as the field, and differentiate that."""
        self._check_unchanged(range(len(self.captured)))
        layout, program, create_graph = self.layout, self.program, torch.is_grad_enabled()
        with torch.enable_grad(), torch.autocast("cpu", enabled=False):
            # One tensor may have been computed from another. Cloning them keeps each derivative partial.
            start, *captured = (x.clone() for x in (start, *self.captured))
            inputs = [start.requires_grad_(), *(captured[i].requires_grad_() for i in program.differentiated)]

            def field(t: Tensor, z: Any) -> Any:
                return layout.assemble(replay(program.calls, [t, *layout.leaves(z)], captured))

            problem = self.problem_for(field, layout.unpack(start))
            solution, _ = (SampleIntegrator if self.plan.per_sample else Integrator)(
                problem, replace(self.plan, compile=False, graph_budget_mb=budget_mb)
            ).solve()
            self.stats.nfe_backward += solution.stats.nfe_forward
            z = layout.leaves(solution.z)
            grads = [part.to(x.dtype) for part, x in zip(layout.members(grad), z, strict=True)]
            return torch.autograd.grad(z, inputs, grads, create_graph=create_graph, allow_unused=True)

    def _check_unchanged(self, indices: Sequence[int]) -> None:
        for i in indices:
            if _identity(self.captured[i]) != self._as_solved[i]:
                raise field_changed(
                    f"a tensor of shape {tuple(self.captured[i].shape)} was modified in place"
                )


def _is_finite(tensors: Sequence[Tensor]) -> bool:
    return all(math.isfinite(x.sum().item()) for x in tensors)


def _identity(tensor: Tensor) -> tuple[Any, ...]:
    """What must not change before the backward pass. Assigning to `.data` does not raise the version."""
    return None if tensor.is_inference() else version_of(tensor), tensor.shape, tensor.dtype, tensor.is_cpu


class Solved(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, backward: Backward, outputs: list[Tensor], start: Tensor, *captured: Tensor
    ) -> Tensor:
        ctx.solve = backward
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(start)
        return outputs[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return (None,) * len(ctx.needs_input_grad)
        if not hasattr(ctx, "solve"):
            raise RuntimeError(FREED)
        began, solve = perf_counter(), ctx.solve

        def gradients(grad: Tensor) -> Sequence[Tensor | None]:
            if torch.is_grad_enabled() or not has_memory(grad):  # for a second derivative, or in vmap
                return solve.in_python(grad, ctx.saved_tensors[0], math.inf)
            grads = solve.natively(grad)
            if solve.needs_python_fallback(grad, grads):
                return solve.in_python(grad, ctx.saved_tensors[0], solve.plan.graph_budget_mb)
            return grads

        grads = for_each_in_vmap(gradients, grad) if in_func_transform() else gradients(grad)
        if not graph_is_retained():
            solve.compiled.release()
            del ctx.solve
        solve.stats.backward_seconds += perf_counter() - began
        return None, None, *grads
