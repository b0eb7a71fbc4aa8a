"""torchdiffeq's method names and options, as the parts of a nodeflow solve."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nodeflow.compat.step_hooks import CallbackController, callbacks_of
from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.control.base import Control
from nodeflow.ode.control.fixed import FixedSteps, GridSteps
from nodeflow.ode.field.state import State
from nodeflow.ode.methods.catalogue import METHODS
from nodeflow.ode.methods.interpolant import Interpolant
from nodeflow.ode.methods.tableau import Tableau
from nodeflow.ode.plan import Stepping
from nodeflow.ode.step.tolerance import Levels
from nodeflow.ode.time.clock import Clock, Jumps
from nodeflow.ode.time.traced import Traced, slip_of

_ADAPTIVE = {
    "dopri8": "dopri8",
    "dopri5": "dopri5",
    "bosh3": "rk23",
    "fehlberg2": "fehlberg2",
    "adaptive_heun": "heun_euler",
}
_FIXED = {"euler": "euler", "midpoint": "midpoint", "heun2": "heun_euler", "heun3": "heun3", "rk4": "rk38"}
_INSTEAD_OF = {
    "explicit_adams": "'rk4' with the same step_size",
    "implicit_adams": "'rk4' with a smaller step_size, or 'dopri5'",
    "fixed_adams": "'rk4' with a smaller step_size, or 'dopri5'",
    "scipy_solver": "'dopri5' or 'dopri8', or nodeflow.solve with Solver('rodas5p') for a stiff problem",
}

_ADAPTIVE_OPTIONS = (
    *("first_step", "safety", "ifactor", "dfactor", "max_num_steps"),
    *("min_step", "max_step", "step_t", "jump_t", "dtype", "norm", "compile"),
)
_FIXED_OPTIONS = ("step_size", "grid_constructor", "perturb", "interp", "norm", "compile")


@dataclass(frozen=True)
class Call:
    """The user's arguments, and which of the solves that they lead to is meant."""

    func: Callable[..., Any]
    y0: State
    t: Tensor
    adjoint: bool = False
    backward: bool = False


def stepping_for(
    call: Call, method: str | None, rtol: Levels, atol: Levels, options: dict[str, Any]
) -> Stepping:
    method = method or "dopri5"
    if method in _INSTEAD_OF:
        raise ValueError(
            f"odeint has only explicit Runge-Kutta methods, not {method!r}. Use {_INSTEAD_OF[method]}."
        )
    if method not in _ADAPTIVE and method not in _FIXED:
        raise ValueError(f"Invalid method {method!r}. Choose from {', '.join([*_ADAPTIVE, *_FIXED])}.")
    adaptive = method in _ADAPTIVE
    tableau = METHODS[(_ADAPTIVE if adaptive else _FIXED)[method]]
    options = _usable(options, method, _ADAPTIVE_OPTIONS if adaptive else _FIXED_OPTIONS)
    control = _adaptive_control(options) if adaptive else _fixed_control(call, options)

    callbacks = callbacks_of(call.func, call.backward)
    if callbacks or "max_num_steps" in options:
        dtype = options.get("dtype", torch.float64) if adaptive else torch.as_tensor(call.t).dtype
        limit = options.get("max_num_steps", math.inf)
        control = partial(CallbackController, control, callbacks, call.backward, dtype, limit)

    jumps = Jumps(frozenset(_times(options, "jump_t")), bool(options.get("perturb")))
    interpolant = None if adaptive else _interpolant(tableau, options.get("interp", "linear"))
    norm = options.get("norm")
    return Stepping(tableau, control, adaptive, rtol, atol, norm, jumps, interpolant)


def _usable(options: dict[str, Any], method: str, known: tuple[str, ...]) -> dict[str, Any]:
    for name in options:
        if name not in _ADAPTIVE_OPTIONS + _FIXED_OPTIONS:
            raise ValueError(f"Unknown option {name!r}. The options of {method} are {', '.join(known)}.")
        if name not in known:
            warnings.warn(f"{method} ignores the option {name!r}.", stacklevel=4)
    if options.get("norm") is not None and not callable(options["norm"]):
        raise ValueError(
            f"`norm` must be a function, or 'seminorm' in adjoint_options, not {options['norm']!r}."
        )
    return {name: value for name, value in options.items() if name in known and value is not None}


def _adaptive_control(options: dict[str, Any]) -> Control:
    return AdaptiveSteps(
        first_step=_size(options, "first_step"),
        min_step=float(options.get("min_step", 0)),
        max_step=_size(options, "max_step") or math.inf,
        stops=_times(options, "step_t") + _times(options, "jump_t"),
        safety=float(options.get("safety", 0.9)),
        min_factor=float(options.get("dfactor", 0.2)),
        max_factor=float(options.get("ifactor", 10)),
        force_min_step=True,
        shrink_after_accepting=False,
        even_finish=False,
    )


def _fixed_control(call: Call, options: dict[str, Any]) -> Control:
    step_size, constructor = _size(options, "step_size"), options.get("grid_constructor")
    if step_size is not None and constructor is not None:
        raise ValueError("Give either step_size or grid_constructor, not both.")
    if getattr(options.get("step_size"), "requires_grad", False) and not call.adjoint:
        constructor = partial(_differentiable_grid, options["step_size"])
    elif step_size is not None:
        return FixedSteps(step_size, max_steps=20_000)
    return _GivenGrid(call, constructor)


@dataclass(frozen=True)
class _GivenGrid(GridSteps):
    """Steps between the output times, or between the times that `constructor` makes of them."""

    call: Call
    constructor: Callable[..., Tensor] | None

    def grid(self, clock: Clock, output_times: list[float]) -> Iterator[float]:
        call, constructor = self.call, self.constructor
        if math.isinf(clock.end):
            raise ValueError("A fixed-step method needs options={'step_size': ...} to look for an event.")
        t = call.t if isinstance(call.t, Tensor) else torch.tensor(output_times, dtype=torch.float64)
        t = t.new_tensor(output_times) if call.backward else t
        grid = t if constructor is None else constructor(call.func, call.y0, t)
        if not torch.allclose(grid[[0, -1]].to(t), t[[0, -1]]):
            raise ValueError(
                f"The grid must run from {t[0]:g} to {t[-1]:g}, not from {grid[0]:g} to {grid[-1]:g}."
            )
        inner = grid[1:-1].tolist()
        if grid.requires_grad and not call.adjoint:
            inner = list(map(Traced, inner, slip_of(grid[1:-1])))
        return iter([*clock.between_ends(inner), clock.end])


def _differentiable_grid(step_size: Tensor, func: object, y0: State, t: Tensor) -> Tensor:
    span = (t[-1] - t[0]).detach()
    steps = torch.arange(math.ceil(span.abs() / step_size.detach() - 1e-4), device=t.device)
    return torch.cat([t[0] + span.sign() * step_size * steps, t[-1:]])


def _interpolant(tableau: Tableau, kind: str) -> Interpolant:
    if kind == "linear":
        return Interpolant([tableau.b])
    if kind != "cubic":
        raise ValueError(f"`interp` is 'linear' or 'cubic', not {kind!r}.")
    # Hermite's cubic, from the step's increment and the slopes at both ends. The second is an extra stage.
    increment, zeros = [*tableau.b, 0.0], [0.0] * len(tableau.b)
    terms = list(zip(increment, [1.0, *zeros], [*zeros, 1.0], strict=True))
    weights = [
        [first for _, first, _ in terms],
        [3 * b - 2 * first - last for b, first, last in terms],
        [first + last - 2 * b for b, first, last in terms],
    ]
    return Interpolant(weights, extra_stages=[tableau.b])


def _size(options: dict[str, Any], name: str) -> float | None:
    if name not in options:
        return None
    size = torch.as_tensor(options[name], dtype=torch.float64).item()
    if not size > 0:
        raise ValueError(f"{name} must be positive, also when time runs backwards, not {size}.")
    return size


def _times(options: dict[str, Any], name: str) -> tuple[float, ...]:
    return tuple(torch.as_tensor(options.get(name, ()), dtype=torch.float64, device="cpu").flatten().tolist())
