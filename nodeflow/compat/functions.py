"""`odeint`, `odeint_adjoint` and `odeint_event`, with the signatures of torchdiffeq 0.2.5."""

import math
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from nodeflow.compat.call import Call, in_one_dtype
from nodeflow.compat.options import SCIPY, plan_for, stepping_for
from nodeflow.ode.field.state import Layout, State
from nodeflow.ode.plan import AdjointPlan, Plan, Problem
from nodeflow.ode.run import run
from nodeflow.ode.step.events.function import EventFunction, EventValues
from nodeflow.ode.step.tolerance import Levels, Norm
from nodeflow.ode.torch_internals import is_vmapped, uncompiled


def odeint(
    func: Callable[..., Any],
    y0: State,
    t: Tensor,
    *,
    rtol: Levels = 1e-7,
    atol: Levels = 1e-9,
    method: str | None = None,
    options: dict[str, Any] | None = None,
    event_fn: EventFunction | None = None,
) -> Any:
    """Solve dy/dt = func(t, y) from y(t[0]) = y0, with ACA gradients.

    Besides torchdiffeq's methods there are `rodas5p` and `auto` for stiff problems. They take the options of
    `dopri5`.

    Returns:
        The state at each time of `t`. With `event_fn`, the time of the event and the states at the start and
        at the event; `t` then has two elements, which give only the start and the direction.
    """
    y0 = in_one_dtype(y0)
    plan = plan_for(Call(func, y0, t), method, rtol, atol, options)
    with torch.no_grad() if method == SCIPY else nullcontext():
        return _solve(func, y0, t, event_fn, method, plan)


def odeint_adjoint(
    func: Callable[..., Any],
    y0: State,
    t: Tensor,
    *,
    rtol: Levels = 1e-7,
    atol: Levels = 1e-9,
    method: str | None = None,
    options: dict[str, Any] | None = None,
    event_fn: EventFunction | None = None,
    adjoint_rtol: Levels | None = None,
    adjoint_atol: Levels | None = None,
    adjoint_method: str | None = None,
    adjoint_options: dict[str, Any] | None = None,
    adjoint_params: Iterable[Tensor] | None = None,
) -> Any:
    """`odeint` with gradients by the continuous adjoint.

    Each `adjoint_*` setting of the backward solve defaults to the forward one. Every tensor that `func` uses
    gets its gradient, unless `adjoint_params` lists the only ones that should.
    """
    y0 = in_one_dtype(y0)
    plan = plan_for(Call(func, y0, t, adjoint=True), method, rtol, atol, options)
    if adjoint_options is None:
        if options and adjoint_method not in (None, method or "dopri5"):
            raise ValueError(
                "`options` belong to `method`, so another `adjoint_method` needs `adjoint_options`."
            )
        adjoint_options = {name: value for name, value in (options or {}).items() if name != "norm"}
    norm = adjoint_options.get("norm")
    seminorm = isinstance(norm, str) and norm == "seminorm"
    backward = stepping_for(
        Call(func, y0, t, adjoint=True, backward=True),
        adjoint_method or method,
        rtol if adjoint_rtol is None else adjoint_rtol,
        atol if adjoint_atol is None else adjoint_atol,
        {**adjoint_options, "norm": None if seminorm else norm},
    )
    if backward.stiff_name:
        raise ValueError(
            f"The adjoint's backward solve cannot use {backward.stiff_name}: what decays fast forwards blows "
            "up backwards. Call odeint, whose gradients need no backward solve, or name an explicit "
            "adjoint_method, such as 'dopri5'."
        )
    if backward.norm is not None:
        backward = replace(backward, norm=_on_augmented_state(backward.norm, Layout(y0)))
    own = func.parameters() if isinstance(func, nn.Module) else ()
    listed = dict.fromkeys(p for p in (own if adjoint_params is None else adjoint_params) if p.requires_grad)
    # A single time takes no step. The parameters still need a gradient of zero, so the state is tied to them.
    if listed and isinstance(t, Tensor) and t.shape == (1,):
        layout = Layout(y0)
        y0 = layout.unpack(layout.pack(y0) + sum(p.flatten()[:0].sum().real for p in listed))
    adjoint = AdjointPlan(
        backward, seminorm, tuple(listed), find_more=adjoint_params is None, checks_field=False
    )
    return _solve(func, y0, t, event_fn, method, replace(plan, gradient="adjoint", adjoint=adjoint))


def odeint_event(
    func: Callable[..., Any],
    y0: State,
    t0: Tensor,
    *,
    event_fn: EventFunction,
    reverse_time: bool = False,
    odeint_interface: Callable[..., Any] = odeint,
    **kwargs: Any,
) -> Any:
    """Solve from `t0` until `event_fn(t, y)` crosses zero.

    Returns:
        The differentiable time of the event, and the states at the start and at the event.
    """
    start = torch.as_tensor(t0).reshape(1)
    onwards = start.detach() + (-1 if reverse_time else 1) * (1 + start.detach().abs())
    return odeint_interface(func, y0, torch.cat([start, onwards]), event_fn=event_fn, **kwargs)


@uncompiled
def _solve(
    func: Callable[..., Any],
    y0: State,
    t: Tensor,
    event_fn: EventFunction | None,
    method: str | None,
    plan: Plan,
) -> Any:
    if event_fn is None:
        return run(Problem(func, y0, t), plan)[0].z
    if method == SCIPY:
        raise ValueError(f"{SCIPY} cannot look for an event. Use dopri5, or rodas5p for a stiff problem.")
    if len(t) != 2:
        raise ValueError(
            f"With an event_fn, `t` is a start and a time beyond it, but it has {len(t)} elements."
        )
    layout, event_fn = Layout(y0), _real_valued(event_fn)
    with torch.inference_mode(False), torch.no_grad():
        values = EventValues(event_fn, layout)(t[0], layout.pack(y0))
    starts_at_event = not is_vmapped(values) and bool((values == 0).any())  # the solve refuses a vmap
    time, state = t[0], y0
    if not starts_at_event:
        endless: list[float | Tensor] = [t[0], math.inf if t[1] >= t[0] else -math.inf]
        event = run(Problem(func, y0, endless, event=event_fn), plan)[0].event
        assert event is not None
        time, state = event.t.to(t), event.z
    return time, layout.unpack(torch.stack([layout.pack(y0), layout.pack(state)]))


def _real_valued(event_fn: EventFunction) -> EventFunction:
    """An integer or Boolean event function has its event where it reaches zero."""

    def converted(t: Tensor, y: Any) -> Tensor:
        values = event_fn(t, y)
        return values.float() if isinstance(values, Tensor) and not values.is_floating_point() else values

    return converted


def _on_augmented_state(norm: Norm, layout: Layout) -> Norm:
    """torchdiffeq's adjoint norm sees (dL/dt, *y, *dL/dy, *dL/dparameters). Here the first is zero."""

    def translated(members: tuple[Tensor, ...]) -> Tensor | float:
        y, adjoint, *parameters = members
        return norm((y.new_zeros(()), *layout.members(y), *layout.members(adjoint), *parameters))

    return translated
