"""torchdiffeq's treatment of a field's side effects, on which its users' programs rely."""

from contextlib import suppress
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.control.base import in_process_group
from nodeflow.ode.field.function import Evaluate, Field, not_a_derivative
from nodeflow.ode.field.module_state import ModuleState
from nodeflow.ode.field.reach import reachable
from nodeflow.ode.field.state import Layout
from nodeflow.ode.gradients.find_tensors import TensorFinder
from nodeflow.ode.plan import Plan, Problem, Semantics
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.torch_internals import changed_a_leaf, needs_autograd, version_of


class TorchdiffeqSemantics(Semantics):
    """The field is called as a loop written by hand would call it.

    It gets the state itself, and its changes to that or to its buffers are never undone. With fixed steps,
    each call draws new random numbers. If a replay could not repeat what it did, all graphs are kept.
    """

    copies_state = False
    reports_statistics = False

    def inspects_field(self, plan: Plan) -> bool:
        # Fixed steps are never undone, so the search can wait until a step is to be replayed.
        return plan.stepping.adaptive or plan.compile or _takes_adjoint(plan) or in_process_group()

    def field(self, problem: Problem, plan: Plan, layout: Layout, device: str) -> Field:
        return _Field(problem, plan, layout, device)

    def module_state(self, plan: Plan, reachable_objects: list[object], device: torch.device) -> ModuleState:
        return ModuleState(reachable_objects, device, isolated=False, fresh_noise=not plan.stepping.adaptive)

    def can_repeat(self, step: Step, stepper: Stepper, finder: TensorFinder) -> bool:
        reachable_objects = list(reachable(stepper.field))
        stepper.module_state.inspect(reachable_objects)
        finder.inspect(reachable_objects)
        return stepper.module_state.can_repeat() and not (
            version_of(step.z0) or finder.field_stores_results()
        )


def _takes_adjoint(plan: Plan) -> bool:
    return plan.gradient == "adjoint" and torch.is_grad_enabled()


class _Field(Field):
    """Gets the state itself and a time of the state's precision, and may return whatever can be added to it.

    With the adjoint, the function gets the state as a leaf, as it does from torchdiffeq. Any other state is
    detached, since no gradient flows through the forward solve. So the backward solve, which needs the
    derivative by the state, must pass its own leaf and not a copy of it. A stiff method takes the Jacobian in
    the forward solve too, so there no state is detached.
    """

    def __init__(self, problem: Problem, plan: Plan, layout: Layout, device: str) -> None:
        super().__init__(problem.f, problem.args, layout, device)
        self._for_adjoint, self._linearised = _takes_adjoint(plan), bool(plan.stepping.stiff_name)
        self._takes_leaves = True
        self._is_mixed = len(set(layout.dtypes)) > 1
        self._is_half = layout.dtypes[0] != layout.dtype
        self._offsets = list(accumulate(layout.sizes))
        self._shape = torch.Size(self._offsets[-1:]) if layout.has_members else layout.shapes[0]

    def direct_call(self) -> Evaluate:
        return self.__call__ if self._is_mixed or self._is_half or self._for_adjoint else self._call

    def __call__(self, t: Tensor, z: Tensor) -> Tensor:
        if self._is_mixed:
            return super().__call__(t, z)
        call = self._in_half if self._is_half else self._call
        if not self._for_adjoint:
            return call(t, z)
        if self._takes_leaves:
            if torch.compiler.is_compiling():  # a graph gets a copy of the leaf, and serves both solves
                return call(t, z)
            try:
                return call(t, z if z.is_leaf or self._linearised else z.detach())
            except RuntimeError as error:
                # The function differentiates by the state, or changes it in place, which a leaf forbids.
                if not (needs_autograd(error) or changed_a_leaf(error)):
                    raise
                self._takes_leaves = False
        return call(t, z.clone())

    def _in_half(self, t: Tensor, z: Tensor) -> Tensor:
        dtype = self.layout.dtypes[0]
        if torch.compiler.is_compiling():
            return self._call(t.to(dtype), z.to(dtype))
        if z.is_inference():
            with torch.inference_mode(False):  # or the copy would not count its changes
                rounded = z.to(dtype)
        else:
            rounded = z.to(dtype)
        slope = self._call(t.to(dtype), rounded)
        if version_of(rounded) and z.is_leaf and z.requires_grad:
            # Autograd would have refused this change of a leaf, had the function not got a rounded copy.
            self._takes_leaves = False
        elif version_of(rounded):
            # What the function left alone keeps its digits, or small steps would no longer add up.
            before = z.detach().to(dtype)
            z.copy_(rounded + (z.detach() - before).where(rounded == before, 0))
        return slope

    def _call(self, t: Tensor, z: Tensor) -> Tensor:
        layout = self.layout
        if layout.has_members:
            # Slices, since autograd lets no result of `split` be changed in place.
            parts = zip(self._offsets, layout.sizes, layout.shapes, strict=True)
            state = layout.assemble([z[end - size : end].view(shape) for end, size, shape in parts])
            result = self.function(t, state, *self.args)
            slope = self._joined(result)
        else:
            slope = result = self.function(t, state := z, *self.args)
        if not (isinstance(slope, Tensor) and slope.shape == self._shape):
            slope = None if layout.has_members else self._broadcast(result, z)
        if slope is not None and slope.dtype == layout.dtype:
            return slope if layout.has_members or self._reuses_memory is False else self._own(slope)
        if slope is None or (slope.is_complex() and not layout.dtype.is_complex):
            raise not_a_derivative(state, result)
        return slope.to(layout.dtype)

    def _joined(self, result: Any) -> Tensor | None:
        with suppress(TypeError, AttributeError, ValueError):
            return torch.cat([member.reshape(-1) for member in self.layout.leaves(result)])
        return None

    def _broadcast(self, result: Any, z: Tensor) -> Tensor | None:
        slope = torch.tensor(result, dtype=self.layout.dtype) if isinstance(result, int | float) else result
        if isinstance(slope, Tensor):
            while slope.dim() > z.dim() and len(slope) == 1:
                slope = slope[0]
            with suppress(RuntimeError):
                return slope.to(z.device).expand(self._shape)
        return None
