"""The field's derivatives by state and time, from autograd."""

from contextlib import AbstractContextManager, nullcontext, suppress
from typing import NamedTuple

import torch
from torch import Tensor

from nodeflow.ode.field.function import Evaluate, without_autocast
from nodeflow.ode.field.state import Layout
from nodeflow.ode.step.stiff.second_derivatives import possibly_singular, with_finite_derivative
from nodeflow.ode.torch_internals import in_func_transform, next_node_number, saved_tensors_are_hooked

MAX_UNKNOWNS = 2048  # of one matrix
MAX_ENTRIES = 2**26  # of all samples' matrices

# A backward pass for many rows of the Jacobian at once has the overhead of a few, and the memory of all.
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 4, 256


class Linearisation(NamedTuple):
    """In real numbers, for each of some independent systems."""

    by_state: Tensor  # [systems, unknowns, unknowns]
    by_time: Tensor  # [systems, unknowns]


def refuse_large_jacobian(method: str, layout: Layout) -> None:
    systems, unknowns = layout.batch.numel(), sum(layout.sizes) * (2 if layout.dtype.is_complex else 1)
    if unknowns > MAX_UNKNOWNS:
        advice = "" if layout.batch else "If the rows of the state are independent, set per_sample=True. "
        raise ValueError(
            f"method={method!r} needs a dense Jacobian, which is limited to {MAX_UNKNOWNS:,} unknowns, but "
            f"{'each sample' if layout.batch else 'the state'} has {unknowns:,}. {advice}"
            "A larger system needs an explicit method, such as dopri5."
        )
    if systems * unknowns**2 > MAX_ENTRIES:
        raise ValueError(
            f"method={method!r} needs a dense Jacobian for each sample, which is limited to {MAX_ENTRIES:,} "
            f"entries in all. With {unknowns:,} unknowns, solve at most {MAX_ENTRIES // unknowns**2:,} "
            f"samples at a time, not {systems:,}."
        )


def linearise(evaluate: Evaluate, t: Tensor, z: Tensor, differentiable: bool) -> Linearisation:
    """From one evaluation. There is one system for each element of `t`."""

    def slope_at(point: Tensor) -> Tensor:
        slope = evaluate(point[:, -1].reshape(t.shape), from_real_rows(point[:, :-1], z))
        return as_real_rows(slope, t.numel())

    with nullcontext() if differentiable or in_func_transform() else torch.no_grad():
        # As one tensor, or autograd would search all the history of `z` for the time.
        point = torch.cat([as_real_rows(z, t.numel()), t.reshape(-1, 1)], dim=1)
    first = next_node_number()
    if in_func_transform():  # where no tensor can be made to require a gradient
        slope, pull_back = torch.func.vjp(slope_at, point)[:2]
        since = next_node_number()
        with without_autocast(z.device.type):
            jacobian = torch.vmap(pull_back, out_dims=1)(_units(slope))[0]
    else:
        with torch.enable_grad(), saving_plainly():
            slope, since = slope_at(point.requires_grad_()), next_node_number()
            with without_autocast(z.device.type):
                jacobian = _jacobian(slope, point, differentiable)
    # The field's graph is much smaller than the Jacobian's, and if it is smooth then so is that.
    may_be_singular = jacobian.requires_grad and possibly_singular(slope, first)
    jacobian = with_finite_derivative(jacobian, possibly_singular(jacobian, since) if may_be_singular else [])
    return Linearisation(jacobian[..., :-1], jacobian[..., -1])


def as_real_rows(x: Tensor, rows: int) -> Tensor:
    """A complex field need not be holomorphic, so real and imaginary parts are separate unknowns."""
    x = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
    return x.reshape(rows, x.numel() // max(rows, 1))


def from_real_rows(rows: Tensor, like: Tensor) -> Tensor:
    return (torch.complex(rows[:, ::2], rows[:, 1::2]) if like.is_complex() else rows).reshape(like.shape)


def _jacobian(slope: Tensor, point: Tensor, differentiable: bool) -> Tensor:
    """The systems are independent, so one backward pass gives the same row of all their matrices."""
    systems, unknowns = slope.shape
    if not (slope.requires_grad and slope.numel()):
        return point.new_zeros(()).expand(systems, unknowns, unknowns + 1)

    def pull_back(units: Tensor) -> Tensor:
        batched = units.dim() > slope.dim()
        (rows,) = torch.autograd.grad(
            slope, point, units, True, differentiable, allow_unused=True, is_grads_batched=batched
        )
        return point.new_zeros(*units.shape[:-1], unknowns + 1) if rows is None else rows

    units = _units(slope)
    if unknowns >= _FEWEST_AT_ONCE:
        with suppress(RuntimeError):  # not every operation's backward pass can be batched
            return torch.cat([pull_back(some) for some in units.split(_MOST_AT_ONCE)]).transpose(0, 1)
    return torch.stack([pull_back(unit) for unit in units], dim=1)


def _units(slope: Tensor) -> Tensor:
    systems, unknowns = slope.shape
    return torch.eye(unknowns, dtype=slope.dtype, device=slope.device).unsqueeze(1).expand(-1, systems, -1)


def saving_plainly() -> AbstractContextManager[object]:
    """Under `torch.utils.checkpoint`, a backward pass inside the solve would run all of it again."""
    if saved_tensors_are_hooked():
        return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    return nullcontext()
