"""The field's derivatives by state and time, from autograd or else by differences."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from torch.autograd.graph import Node

from nodeflow.ode.field.comparisons import STATE, TIME
from nodeflow.ode.field.function import Evaluate, without_autocast
from nodeflow.ode.field.state import Layout, is_true
from nodeflow.ode.step.stiff.differences import Differences
from nodeflow.ode.step.stiff.hidden import HiddenInputs
from nodeflow.ode.step.stiff.second_derivatives import (
    has_derivative_by,
    possibly_singular,
    with_finite_derivative,
)
from nodeflow.ode.step.tolerance import ROUNDING_IN_SPACINGS, Tolerance
from nodeflow.ode.torch_internals import (
    in_func_transform,
    is_transformed,
    needs_autograd,
    next_node_number,
    saved_tensors_are_hooked,
)

MAX_UNKNOWNS = 2048  # of one matrix
MAX_ENTRIES = 2**26  # of all samples' matrices

# Batching the Jacobian's rows saves the overhead of separate backward passes, but needs memory for each row.
_FEWEST_AT_ONCE, _MOST_AT_ONCE = 4, 256


class Linearisation(NamedTuple):
    """The field's derivatives for a batch of independent systems, with complex numbers as two real ones."""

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


def linearise(
    evaluate: Evaluate,
    t: Tensor,
    z: Tensor,
    differentiable: bool,
    end: Tensor,
    tolerance: Tolerance,
    rounding: float,
) -> Linearisation:
    """Differentiate the field, with differences where autograd fails. Each element of `t` is one system.

    Args:
        end: The time of the step's last stage.
        rounding: How far two evaluations at one point may differ, relatively.
    """
    has_graph = differentiable or in_func_transform()
    with nullcontext() if has_graph else torch.no_grad():
        # State and time form one tensor, or autograd would search the whole history of `z` for the time.
        point = torch.cat([as_real_rows(z, t.numel()), t.reshape(-1, 1)], dim=1)

    def arguments(point: Tensor) -> tuple[Tensor, Tensor]:
        return point[:, -1].reshape(t.shape), from_real_rows(point[:, :-1], z)

    def slope_after(move: Tensor) -> Tensor:
        # Adding to `point` would make the time require a gradient whenever the state does.
        delay, change = arguments(move)
        return as_real_rows(evaluate(t + delay, z + change), t.numel())

    try:
        slope, jacobian, hidden = _by_autograd(evaluate, arguments, point, differentiable)
    except RuntimeError as error:  # if the field is at fault, the next evaluation raises the error again
        if needs_autograd(error):
            raise
        slope, jacobian, hidden = slope_after(torch.zeros_like(point)), None, TIME | STATE
    if jacobian is not None and not hidden:
        return Linearisation(jacobian[..., :-1], jacobian[..., -1])

    # In a complex state, both parts of an element have the tolerance of its size.
    scale = as_real_rows(tolerance.scale(z.detach()) * (1 + 1j if z.is_complex() else 1), t.numel())
    differences = Differences(slope_after, point, slope, end, scale, rounding / ROUNDING_IN_SPACINGS)
    unknowns = slope.shape[1]
    # A field may read its state for a check or a log, which does not warrant an evaluation for each unknown.
    if jacobian is None or (hidden & STATE and is_true(differences.disagree_with(jacobian[..., :-1]))):
        by_state = differences.columns(range(unknowns))
    else:
        by_state = jacobian[..., :-1]
    if jacobian is None or hidden & TIME:
        return Linearisation(by_state, differences.columns(range(unknowns, unknowns + 1))[..., 0])
    return Linearisation(by_state, jacobian[..., -1])


def _by_autograd(
    evaluate: Evaluate,
    arguments: Callable[[Tensor], tuple[Tensor, Tensor]],
    point: Tensor,
    differentiable: bool,
) -> tuple[Tensor, Tensor | None, int]:
    """Return the slope, the Jacobian (None if autograd cannot give it), and the inputs that it may miss."""
    first, hidden, is_custom = next_node_number(), 0, False
    nodes: list[Node] = []

    def slope_at(point: Tensor) -> Tensor:
        nonlocal hidden, is_custom, nodes
        t, z = arguments(point)
        with HiddenInputs(t, z) as inputs:
            slope = evaluate(t, z)
        hidden = inputs.of(slope)
        if differentiable or is_transformed():
            nodes = possibly_singular(slope, first)
            nodes = nodes if inputs.behind(nodes) else []  # ignore nodes that do not depend on t or z
            # The backward pass of a custom Function may not be differentiable, and there is no way to check.
            custom = inputs.behind(node for node in nodes if isinstance(node, FunctionCtx))
            hidden, is_custom = hidden | custom, bool(custom & STATE)
        return as_real_rows(slope, len(point))

    if in_func_transform():  # where no tensor can be made to require a gradient
        slope, pull_back = torch.func.vjp(slope_at, point)[:2]
        since = next_node_number()
        with without_autocast(point.device.type):
            jacobian = None if is_custom else torch.vmap(pull_back, out_dims=1)(_units(slope))[0]
    else:
        with torch.enable_grad(), saving_plainly():
            slope, since = slope_at(point.requires_grad_()), next_node_number()
            with without_autocast(point.device.type):
                jacobian = None if is_custom else _jacobian(slope, point, differentiable)
        if not differentiable:
            with torch.no_grad():  # unlike `detach`, a copy keeps the tangent of forward mode
                slope = slope.clone()
    # The field's graph is searched first, as it is much smaller. If it is smooth, so is the Jacobian's.
    if jacobian is not None and nodes:
        nodes = possibly_singular(jacobian, since)
        jacobian = (
            with_finite_derivative(jacobian, nodes) if has_derivative_by(point, jacobian, nodes) else None
        )
    return slope, jacobian, hidden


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
    """Suspend saved-tensor hooks. Under `torch.utils.checkpoint`, an inner backward would rerun the solve."""
    if saved_tensors_are_hooked():
        return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    return nullcontext()
