"""The solution's derivative in one fixed direction, whose error stands for that of the gradient."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from copy import copy
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.field.directions import direction, first_direction
from nodeflow.ode.field.function import without_autocast
from nodeflow.ode.field.state import finite, is_true
from nodeflow.ode.gradients.graph import edge_of, stop_gradient_at, walk
from nodeflow.ode.gradients.weights import ranks_of, reached
from nodeflow.ode.step.elementwise import Flags
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.step.stiff.jacobian import saving_plainly
from nodeflow.ode.step.tolerance import Tolerance
from nodeflow.ode.torch_internals import TensorMapping, has_derivative, in_forward_mode, in_func_transform


class AutogradTangent:
    """The tangent follows the dynamics, so a fast mode that has decayed in it stops limiting the steps."""

    def __init__(
        self, stepper: Stepper, reachable_objects: list[object], start: Tensor, loosest_atol: float
    ) -> None:
        self._stepper, self._layout = stepper, stepper.tolerance.layout
        self._ranks = ranks_of(reachable_objects)
        # Plain numbers stay on the host, so that comparing them does not wait for the device.
        rtol, atol = (
            x if isinstance(x, Tensor) else torch.tensor(x, dtype=stepper.clock.dtype, device="cpu")
            for x in (stepper.tolerance.rtol, stepper.tolerance.atol)
        )
        self._atol = atol.minimum(rtol.clamp(min=loosest_atol))
        self.has_tighter_atol = is_true(self._atol < atol)
        self._start_has_derivative = has_derivative(start)
        self._value: Tensor | None = None
        self._ahead = torch.empty(0)
        self._failed = False

    def measure(self, step: Step, rows: Flags, carried: Flags) -> Tensor:
        stepper, layout, tolerance = self._stepper, self._layout, self._stepper.tolerance
        start = first_direction(layout).to(step.z0.device).expand_as(step.z0)
        if not self._start_has_derivative:
            start = layout.where(step.t0 == stepper.clock.start, 0 * start, start)
        start = start if self._value is None else layout.where(carried, self._value, start)
        self._value = self._ahead = start
        try:
            if not self._failed:
                # No step size mends a derivative that does not exist, as that of a root at zero.
                self._ahead, *errors = map(finite, self._push_forward(step, rows, start))
                # Unlike a state at rest, its tangent cannot be held to less than the field's rounding.
                size = torch.maximum(start.abs(), self._ahead.abs())
                scale = size * tolerance.rtol + self._atol + stepper.noise * (1 + size)
                return reduce(torch.maximum, (tolerance.norm(error / scale) for error in errors))
        except RuntimeError as fault:
            self._failed = True
            warnings.warn(
                "The field has no second derivative, so the error of its gradient cannot be measured. Near "
                f"rest the steps may be too long for it: set max_step. ({str(fault).splitlines()[0]})",
                RuntimeWarning,
                stacklevel=2,
            )
        return start.real.new_zeros(layout.batch)

    def keep(self, rows: Flags) -> None:
        assert self._value is not None
        self._value = self._layout.where(rows, self._ahead, self._value)

    def _push_forward(self, step: Step, rows: Flags, start: Tensor) -> Sequence[Tensor]:
        """The derivatives of the step's end, and of each of its error estimates."""
        stepper, batch, z0, ranks = self._stepper, self._layout.batch, step.z0.detach(), self._ranks
        t0, t1 = (step.t0, np.where(rows, step.t1, step.t0)) if batch else (float(step.t0), float(step.t1))
        buffers, twin = stepper.module_state.snapshot(), copy(stepper)
        twin.tolerance, twin.trace_error, twin.compiled = _Unmeasured(stepper.tolerance), True, None
        twin.growing_modes = None

        def take_step(z: Tensor, *stand_ins: Tensor) -> list[Any]:
            by_identity = dict(zip(map(id, ranks), stand_ins, strict=False))
            with TensorMapping(lambda x: by_identity.get(id(x), x)) if stand_ins else nullcontext():
                again = twin.attempt(t0, t1, z := z.clone(), twin.first_slope(t0, z))
            return [again.z1, again.error_ratio, *again.further_ratios]

        def moves(tensors: Iterable[Tensor]) -> tuple[Tensor, ...]:
            return start.contiguous(), *(
                direction(x.shape, x.dtype, ranks.get(x, -1), batch).to(x.device) for x in tensors
            )

        try:
            if in_func_transform():  # where no tensor can be made to require a gradient
                return torch.func.jvp(
                    take_step, (z0, *(x.detach().contiguous() for x in ranks)), moves(ranks)
                )[1]
            with torch.enable_grad(), saving_plainly():
                stand_ins = [x.detach().requires_grad_() for x in ranks] if in_forward_mode() else []
                results = take_step(z0.requires_grad_(), *stand_ins)
                used = list(ranks) if stand_ins else reached(results, ranks, z0)
                with stop_gradient_at(stand_ins or used), without_autocast(z0.device.type):
                    return push_forward(results, [z0, *(stand_ins or used)], moves(used))
        finally:
            buffers.restore()
            stepper.evaluations = twin.evaluations


class _Unmeasured(Tolerance):
    """Gives the error estimate itself in place of its size."""

    def __init__(self, tolerance: Tolerance) -> None:
        vars(self).update(vars(tolerance))

    def ratio(self, error: Tensor, z0: Tensor, z1: Tensor) -> Tensor:
        return error


def push_forward(
    results: Sequence[Tensor], inputs: Sequence[Tensor], moves: Sequence[Tensor], create_graph: bool = False
) -> Sequence[Tensor]:
    """The Jacobian-vector product, as the gradient of a vector-Jacobian product by its vector."""
    weights = [torch.ones_like(result, requires_grad=True) for result in results]
    grads = torch.autograd.grad(_dot(results, weights), inputs, create_graph=True, allow_unused=True)
    pairs = [(grad, move) for grad, move in zip(grads, moves, strict=True) if grad is not None]
    nodes, _ = walk((grad for grad, _ in pairs), {edge_of(x) for x in inputs}.__contains__)
    if any(node.name() == "torch::autograd::Error" for node in nodes):  # which autograd would go around
        raise RuntimeError("A function in it is marked once_differentiable")
    total = _dot(*zip(*pairs, *((weight, 0) for weight in weights), strict=True))
    return torch.autograd.grad(total, weights, retain_graph=True, create_graph=create_graph)


def _dot(left: Iterable[Tensor], right: Iterable[Any]) -> Any:
    return sum((x.conj() * y).sum().real for x, y in zip(left, right, strict=True))
