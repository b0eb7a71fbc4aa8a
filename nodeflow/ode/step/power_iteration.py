"""The Jacobian's dominant eigenvalue, where the state's own motion does not show it.

The method is that of RKC (Sommeijer, Shampine and Verwer, 1997), with autograd in place of differences.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from nodeflow.ode.field.directions import first_direction
from nodeflow.ode.field.function import without_autocast
from nodeflow.ode.field.state import finite
from nodeflow.ode.step.elementwise import Flags
from nodeflow.ode.step.stiff.jacobian import saving_plainly
from nodeflow.ode.torch_internals import in_func_transform

if TYPE_CHECKING:
    from nodeflow.ode.step.stepper import Step, Stepper

# This share of the first vector is added to every later one. Otherwise the iteration would lose a slow mode,
# and miss it when it later turns fast.
FIRST_VECTOR_SHARE = 1e-3


class PowerIteration:
    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._layout = stepper, stepper.tolerance.layout
        self._first = first_direction(self._layout).to(stepper.clock.device)
        self._vector = self._first

    def advance(self, step: Step, rows: Flags) -> list[Tensor]:
        """Two iterations from one evaluation at the step's start.

        Returns:
            The lengths of the vector before, between and after them, and the scalar product of the last two.
        """
        layout, vector = self._layout, self._vector.expand_as(step.z0)
        once = twice = torch.zeros_like(vector)
        # A field may allow only `backward`, as a reentrant checkpoint does. The tangent then warns of it.
        with suppress(RuntimeError):
            product = self._transposed_jacobian(step, rows)
            with without_autocast(vector.device.type):
                once = finite(product(vector))
                twice = finite(product(once))
        lengths = [layout.length(x) for x in (vector, once, twice)]
        length = layout.spread(lengths[2])
        following = (twice / length).where(
            (length > 0) & length.isfinite(), 0
        ) + FIRST_VECTOR_SHARE * self._first
        self._vector = layout.where(rows, following, vector)
        return [*lengths, layout.dot(once, twice)]

    def _transposed_jacobian(self, step: Step, rows: Flags) -> Callable[[Tensor], Tensor]:
        """It has the same eigenvalues, and needs no more of the field than the gradient does."""
        slope_at, z = partial(self._stepper.probe_start, step, rows), step.z0.detach()
        if in_func_transform():  # where no tensor can be made to require a gradient
            pull_back = torch.func.vjp(slope_at, z)[1]
            return lambda vector: pull_back(vector)[0].detach()
        with torch.enable_grad(), saving_plainly():
            slope = slope_at(z.requires_grad_())
        if not slope.requires_grad:
            return torch.zeros_like
        return lambda vector: torch.autograd.grad(slope, z, vector, True, materialize_grads=True)[0].detach()
