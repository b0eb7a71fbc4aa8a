"""Keeping the rows whose results are never used from spoiling the gradient of the others.

Such a row has a cotangent of zero. But if its own data make the function singular, as a volume of zero does,
then zero times infinity is NaN, and autograd sums that into the gradient of every shared parameter. No hook
can take it out of that sum, so the row is evaluated as a copy of one that is used: at that row's time and
state, and with that row's slice of the tensors at fault.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from nodeflow.ode.field.function import Evaluate, without_autocast
from nodeflow.ode.field.reach import reachable
from nodeflow.ode.field.state import is_true
from nodeflow.ode.gradients.graph import sources_of, stop_gradient_at
from nodeflow.ode.per_sample.clock import Rows
from nodeflow.ode.per_sample.coupling import perturbed
from nodeflow.ode.step.stiff.jacobian import saving_plainly
from nodeflow.ode.torch_internals import (
    TensorMapping,
    has_derivative,
    in_func_transform,
    unwrapped,
)


class Axis(NamedTuple):
    """A dimension of a tensor that may run over the rows."""

    tensor: Hashable  # its `_identity`
    dim: int


@dataclass(frozen=True, eq=False)
class WithCopiedRows:
    """`function`, whose `idle` rows are copies of the row `source`: in `t` and `z`, and along `axes`."""

    function: Evaluate
    idle: Tensor
    source: int
    t: Tensor
    z: Tensor
    axes: frozenset[Axis] = frozenset()

    def __call__(self, t: Tensor, z: Tensor) -> Tensor:
        t, z = self._with_row_of(self.t, t, 0), self._with_row_of(self.z, z, 0)
        with TensorMapping(self._copied):
            return self.function(t, z)

    def _copied(self, x: Tensor) -> Tensor:
        identity = _identity(x)
        for dim in range(x.dim()):
            if (identity, dim) in self.axes:
                x = self._with_row_of(x, x, dim)
        return x

    def _with_row_of(self, origin: Tensor, x: Tensor, dim: int) -> Tensor:
        idle = self.idle.to(x.device).view(-1, *[1] * (x.dim() - dim - 1))
        return torch.where(idle, origin.detach().narrow(dim, self.source, 1), x)


class IdleRows:
    """Finds the copies that keep a function finite at (`t`, `z`), where the rows `idle` are not used.

    Args:
        owners: The user's objects that make up the function.
        rounding: How far two evaluations at one point may differ, relatively.
        call: Evaluates a function at a time and a state.
    """

    def __init__(
        self,
        idle: Rows,
        t: Tensor,
        z: Tensor,
        owners: Iterable[object],
        rounding: float,
        call: Callable[[Evaluate, Tensor, Tensor], Tensor] = lambda function, t, z: function(t, z),
    ) -> None:
        self._idle, self._source = torch.from_numpy(idle).to(z.device), int(idle.argmin())
        self._t, self._z, self._rounding, self._call = t, z, rounding, call
        self._tensors = [x for x in reachable(*owners) if isinstance(x, Tensor) and x.grad_fn is not None]

    def evaluate(self, function: Evaluate) -> Tensor:
        with saving_plainly():
            return self._call(function, self._t, self._z)

    def are_harmless(self, result: Tensor) -> bool:
        """Whether `result` is finite in these rows, and so is its gradient for the tensors that it uses."""
        return self._are_finite(result) and self._has_finite_gradient(result)

    def made_harmless(self, function: Evaluate, result: Tensor) -> Evaluate:
        """Wrap `function` with the fewest copies that keep it finite. `result` is what `evaluate` gave."""
        if not (torch.is_grad_enabled() or has_derivative(result)) or self.are_harmless(result):
            return function
        copying = WithCopiedRows(function, self._idle, self._source, self._t.detach(), self._z.detach())
        axes = self._row_axes(copying)

        def suffice(axes: Iterable[Axis]) -> bool:
            with suppress(Exception):  # the function may check that its tensors fit each other
                return self.are_harmless(self.evaluate(replace(copying, axes=frozenset(axes))))
            return False

        if not suffice(axes):
            if has_derivative(result) and not self._are_finite(result):
                warnings.warn(
                    "A sample that takes no step, or meets no event, has a non-finite derivative or event "
                    "value, which may turn the other samples' gradients into NaN. Pad its data with values "
                    "that keep the field finite, such as those of another sample.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            return function
        # Copy as little as possible, since an axis may match the batch size by chance.
        for axis in list(axes):
            if suffice(fewer := [other for other in axes if other != axis]):
                axes = fewer
        return replace(copying, axes=frozenset(axes))

    def _row_axes(self, copying: WithCopiedRows) -> list[Axis]:
        """The axes that have the batch's size, and along which a copy leaves the used rows unchanged."""
        inputs = _Inputs(copying.function)
        # At the start the state is often zero, which would hide what a weight does.
        points = [(self._t, self._z), (self._t, perturbed(self._z, self._rounding))]
        expected = [self._used(self._call(replace(copying, function=inputs), *point)) for point in points]

        def changes_nothing(axis: Axis) -> bool:
            with suppress(Exception):
                trial = replace(copying, axes=frozenset([axis]))
                actual = (self._used(self._call(trial, *point)) for point in points)
                return not any(map(self._differ, actual, expected))
            return False

        axes = (
            Axis(identity, dim)
            for identity, x in inputs.found.items()
            for dim, size in enumerate(x.shape)
            if size == len(self._idle)
        )
        return list(filter(changes_nothing, axes))

    def _used(self, result: Tensor) -> Tensor:
        return result.detach().reshape(len(result), -1).masked_fill(self._idle.unsqueeze(1), 0).nan_to_num()

    def _differ(self, actual: Tensor, expected: Tensor) -> bool:
        return is_true(((actual - expected).abs() > self._rounding * expected.abs().amax(1, True)).any())

    def _are_finite(self, result: Tensor) -> bool:
        finite = result.detach().isfinite().unsqueeze(-1).flatten(1).all(1)
        return not is_true((self._idle & ~finite).any())

    def _has_finite_gradient(self, result: Tensor) -> bool:
        if not result.requires_grad or in_func_transform():  # where no backward pass can be tried out
            return True
        found = sources_of([result], [*self._tensors, self._t, self._z])
        if not (used := [x for x in found if x is not self._t and x is not self._z]):
            return True
        try:
            with stop_gradient_at(used), without_autocast(result.device.type):
                grads = torch.autograd.grad(result, used, torch.zeros_like(result), True, allow_unused=True)
        except RuntimeError:  # the real backward pass will report this, if there is one
            return True
        sums = [grad.sum().to(result.device).isnan() for grad in grads if grad is not None]
        return not (sums and is_true(torch.stack(sums).any()))


def _identity(x: Tensor) -> Hashable:
    """Identify a tensor by its memory, because a replay gives the field detached aliases of its tensors."""
    x = unwrapped(x)
    return (x.data_ptr(), x.shape, x.stride(), x.dtype) if x.layout == torch.strided else None


class _Inputs:
    """Wraps `function`, and records the tensors that it uses but has neither been given nor computed."""

    def __init__(self, function: Evaluate) -> None:
        self._function = function
        self.found: dict[Hashable, Tensor] = {}

    def __call__(self, t: Tensor, z: Tensor) -> Tensor:
        seen = {id(t): t, id(z): z}  # kept alive, so that no id is used again

        def note(x: Tensor) -> Tensor:
            if id(x) not in seen and x.layout == torch.strided:
                self.found[_identity(x)] = x
            return x

        with TensorMapping(note, lambda x: seen.setdefault(id(x), x)):
            return self._function(t, z)
