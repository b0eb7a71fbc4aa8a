"""torchdiffeq's method names and options, as the parts of a nodeflow solve."""

import inspect
import math
import traceback
import warnings
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import Any

import torch

from nodeflow.compat.adams import STAGE_WEIGHTS, Adams, AdamsStepper
from nodeflow.compat.call import Call, size_option
from nodeflow.compat.grids import GivenGrid, interpolant_for
from nodeflow.compat.scipy_solver import ScipyStepper
from nodeflow.compat.semantics import TorchdiffeqSemantics
from nodeflow.compat.step_hooks import CallbackController, Callbacks
from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.control.step_size import PIController
from nodeflow.ode.methods.catalogue import METHODS
from nodeflow.ode.plan import Plan, Stepping, first_method_and_switch
from nodeflow.ode.step.stepper import Stepper
from nodeflow.ode.time.clock import Jumps
from nodeflow.ode.time.output_times import refuse_learned_stops
from nodeflow.ode.time.traced import Traced, perturbation_of, wants_derivative
from nodeflow.ode.torch_internals import as_floats, is_transformed

ADAPTIVE = {
    "dopri8": "dopri8",
    "dopri5": "dopri5",
    "bosh3": "rk23",
    "fehlberg2": "fehlberg2",
    "adaptive_heun": "heun_euler",
    "rodas5p": "rodas5p",
    "auto": "auto",
}
_FIXED = {"euler": "euler", "midpoint": "midpoint", "heun2": "heun_euler", "heun3": "heun3", "rk4": "rk38"}
_ADAMS = ("explicit_adams", "implicit_adams", "fixed_adams")
SCIPY = "scipy_solver"

_CALLBACKS = ("step", "accept_step", "reject_step")
_EVERYWHERE = ("norm", "compile", "graph_budget_mb")
_OF_ADAPTIVE = (
    *("first_step", "safety", "ifactor", "dfactor", "max_num_steps"),
    *("min_step", "max_step", "step_t", "jump_t", "dtype"),
)
_OF_FIXED = ("step_size", "grid_constructor", "perturb", "interp")
_OF_ADAMS = ("implicit", "max_order", "max_iters")
_OPTIONS = {
    **dict.fromkeys(ADAPTIVE, _OF_ADAPTIVE),
    **dict.fromkeys(_FIXED, _OF_FIXED),
    **dict.fromkeys(_ADAMS, _OF_FIXED + _OF_ADAMS),
    SCIPY: ("solver", "min_step", "max_step"),
}


def plan_for(call: Call, method: str | None, rtol: Any, atol: Any, options: dict[str, Any] | None) -> Plan:
    options = options or {}
    stepping = stepping_for(call, method, rtol, atol, options)
    compiles, budget = options.get("compile", False), options.get("graph_budget_mb", Plan.graph_budget_mb)
    if not isinstance(compiles, bool):
        raise TypeError(f"The option compile must be True or False, not {compiles!r}.")
    if not (isinstance(budget, int | float) and budget >= 0):
        raise ValueError(f"The option graph_budget_mb must be a number, at least 0, not {budget!r}.")
    if stepping.stepper is not Stepper:  # its steps depend on earlier ones, so none can be taken by itself
        compiles, budget = False, math.inf
    return Plan(stepping, graph_budget_mb=budget, compile=compiles, semantics=TorchdiffeqSemantics())


def stepping_for(call: Call, method: str | None, rtol: Any, atol: Any, options: dict[str, Any]) -> Stepping:
    method = method or "dopri5"
    if method not in _OPTIONS:
        raise ValueError(f"Invalid method {method!r}. Choose from {', '.join(_OPTIONS)}.")
    options, callbacks = _usable(options, method), _callbacks(call, method)
    levels = (0.0, 0.0) if method in _FIXED else (call.levels("rtol", rtol), call.levels("atol", atol))
    stepping = (
        _adaptive(call, method, levels, options)
        if method in ADAPTIVE
        else _fixed(call, method, levels, options)
    )
    if not callbacks and "max_num_steps" not in options:
        return stepping
    dtype = options.get("dtype", torch.float64) if stepping.adaptive else torch.as_tensor(call.t).dtype
    limit = options.get("max_num_steps", math.inf)
    return replace(stepping, wrappers=(partial(CallbackController, callbacks, call.backward, dtype, limit),))


def _usable(options: dict[str, Any], method: str) -> dict[str, Any]:
    known = _OPTIONS[method] + _EVERYWHERE
    for name in options:
        if name not in known:
            message = f"{method} ignores the option {name!r}. Its options are {', '.join(known)}."
            _warn(message)
    return {name: value for name, value in options.items() if name in known and value is not None}


def _callbacks(call: Call, method: str) -> Callbacks:
    names = {kind: f"callback_{kind}{'_adjoint' * call.backward}" for kind in _CALLBACKS}
    found = {kind: f for kind, name in names.items() if (f := getattr(call.func, name, None)) is not None}
    called = _CALLBACKS if method in ADAPTIVE else () if method == SCIPY else ("step",)
    if unused := [names[kind] for kind in found if kind not in called]:
        _warn(f"{method} never calls {' or '.join(unused)}.")
    return {kind: callback for kind, callback in found.items() if kind in called}


def _warn(message: str) -> None:
    """Warn at the line that called nodeflow."""
    frames = traceback.walk_stack(inspect.currentframe())
    packages = (frame.f_globals.get("__package__") for frame, _ in frames)
    warnings.warn(message, stacklevel=1 + len(list(takewhile(lambda name: name == __package__, packages))))


def _adaptive(call: Call, method: str, levels: tuple[Any, Any], options: dict[str, Any]) -> Stepping:
    norm, jumps = options.get("norm"), _times(call, options, "jump_t")
    if norm is not None and not callable(norm):
        raise ValueError(f"`norm` must be a function, or 'seminorm' in adjoint_options, not {norm!r}.")
    control = AdaptiveSteps(
        first_step=size_option(options, "first_step"),
        min_step=float(options.get("min_step", 0)),
        max_step=size_option(options, "max_step") or math.inf,
        stops=_times(call, options, "step_t") + jumps,
        controller=PIController(
            safety=float(options.get("safety", 0.9)),
            min_factor=float(options.get("dfactor", 0.2)),
            max_factor=float(options.get("ifactor", 10)),
            shrink_after_accepting=False,
        ),
        force_min_step=True,
        even_finish=False,
    )
    tableau, switch = first_method_and_switch(ADAPTIVE[method], *levels)
    return Stepping(tableau, control, *levels, norm, Jumps(frozenset(jumps)), switch=switch)


def _fixed(call: Call, method: str, levels: tuple[Any, Any], options: dict[str, Any]) -> Stepping:
    tableau, stepper = METHODS[_FIXED.get(method, "rk38")], Stepping.stepper
    if method == SCIPY:
        stepper = partial(ScipyStepper, options)
    elif method in _ADAMS:
        given = {name: options[name] for name in _OF_ADAMS if name in options}
        stepper = partial(AdamsStepper, Adams(**{"implicit": method != "explicit_adams"} | given))
    weights = STAGE_WEIGHTS if method in _ADAMS else tableau.b
    interpolant = interpolant_for(weights, options.get("interp", "linear"))
    grid, jumps = GivenGrid.of(call, options), Jumps(everywhere=bool(options.get("perturb")))
    return Stepping(tableau, grid, *levels, None, jumps, interpolant, stepper=stepper)


def _times(call: Call, options: dict[str, Any], name: str) -> tuple[float, ...]:
    if name not in options:
        return ()
    given = options[name]
    if call.adjoint and not is_transformed():
        refuse_learned_stops(f"The times of {name}", given)
    items = given if isinstance(given, list | tuple) else [given]
    parts = [torch.as_tensor(item, dtype=torch.float64, device="cpu").flatten() for item in items]
    return tuple(
        Traced(time, perturbation_of(part[i])) if wants_derivative(part) else time
        for part in parts
        for i, time in enumerate(as_floats(part))
    )
