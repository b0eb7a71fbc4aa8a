"""The settings of a solve, as one checked value."""

import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any

from torch import Tensor

from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.control.fixed import FixedSteps
from nodeflow.ode.control.step_size import Attempt, PIController
from nodeflow.ode.methods.catalogue import method_of
from nodeflow.ode.methods.tableau import Tableau
from nodeflow.ode.plan import AdjointPlan, Plan, Stepping, first_method_and_switch
from nodeflow.ode.time.clock import Jumps
from nodeflow.ode.time.output_times import refuse_learned_stops

_GRADIENTS = ("aca", "adjoint", "naive")
# The PI gains are those of Gustafsson (1991).
_CONTROLLERS = {"i": PIController(), "pi": PIController(gains=(0.7, 0.4))}
_WHY_NOT_PER_SAMPLE = {
    "adjoint": "its backward solve couples the samples through the parameters' gradient",
    "naive": "it keeps rejected attempts in the graph, where one sample's NaN would spoil all gradients",
}
_TOLERANCES = ("rtol", "atol", "adjoint_rtol", "adjoint_atol")
_STEP_SIZES = ("step_size", "first_step", "min_step", "max_step", "adjoint_step_size")

# Each solver's plan, by the solver's identity. Kept in the solver, it would put our internals into pickles.
_plans: dict[int, Plan] = {}


@dataclass(frozen=True)
class Solver:
    """How to solve an ODE and how to differentiate the solution.

    Args:
        method: euler, midpoint, heun3, rk4, rk38 (fixed steps only), heun_euler, fehlberg2, rk23, dopri5,
            tsit5, dopri8, or a `Tableau`. For stiff problems rodas5p, or auto, which starts with dopri5 and
            changes to rodas5p when the problem turns stiff.
        rtol: Relative tolerance of each step. For a tuple or dict state, a tuple gives each member its own.
        atol: Absolute tolerance, likewise.
        gradient: aca (exact for the accepted steps), adjoint (a second solve, backwards) or naive (through
            the step-size search too).
        step_size: Take fixed steps of this size. Required by a method that has no error estimate.
        first_step: The size of the first adaptive attempt. By default it is estimated.
        max_steps: The most attempts in one adaptive solve, rejected ones included.
        graph_budget_mb: ACA keeps the graphs of a solve's steps up to this many MiB, and replays the rest in
            the backward pass. 0 replays all. The gradient is the same for every budget.
        warm_start: An `ODEBlock` in training starts from the step size that its last solve found.
        compile: Use the fastest engine that can run the solve: the whole of it as machine code, or else each
            step through Inductor. `stats.engine` says which ran.
        min_step: Fail if the tolerances need a shorter step than this.
        max_step: Take no longer adaptive step than this.
        step_times: Times at which a step must end.
        jump_times: Times at which the field jumps. A step ends there, and each side sees only its own values.
        norm: Reduces the scaled error, which has the structure of the state, to one number. By default it is
            the root mean square, and for a tuple the largest of the members' own.
        controller: i (integral), or pi (proportional-integral) for fewer rejections on mildly stiff problems.
            Or a step-size controller of your own, as `Attempt` describes, which runs on the Python engine.
        adjoint_method: The method of the adjoint's backward solve. By default it is the forward one, with its
            step size.
        adjoint_rtol: The backward solve's relative tolerance, if not `rtol`.
        adjoint_atol: The backward solve's absolute tolerance, if not `atol`.
        adjoint_step_size: Take fixed steps of this size in the backward solve.
        adjoint_seminorm: Leave the parameters' gradients out of the backward solve's error.
        sync_steps: Make all processes of a distributed run take the same steps, which a collective in the
            field needs. By default they do if the field holds a SyncBatchNorm.
        per_sample: Each row of the batch, which is dimension 0 of the state, takes its own steps and may have
            its own output times. The field gets `t` with the shape `[batch]`, and must not couple the rows.
        max_checkpoints: ACA holds at most this many states and no graphs, whatever `graph_budget_mb` says,
            and recomputes the other states in the backward pass. The gradient is the same. At least 2.
        control_gradient: Measure the error of every adaptive step's derivative, and hold it to the
            tolerances. By default that is done only where the state's own error says too little about it.
    """

    method: str | Tableau = "dopri5"
    rtol: float | tuple[float, ...] = 1e-5
    atol: float | tuple[float, ...] = 1e-5
    gradient: str = "aca"
    step_size: float | None = None
    first_step: float | None = None
    max_steps: int = 10_000
    graph_budget_mb: float = 256
    warm_start: bool = False
    compile: bool = False
    min_step: float | None = None
    max_step: float | None = None
    step_times: tuple[float, ...] = ()
    jump_times: tuple[float, ...] = ()
    norm: Callable[[Any], Tensor] | None = None
    controller: str | Callable[[Attempt], tuple[bool, float]] = "i"
    adjoint_method: str | Tableau | None = None
    adjoint_rtol: float | tuple[float, ...] | None = None
    adjoint_atol: float | tuple[float, ...] | None = None
    adjoint_step_size: float | None = None
    adjoint_seminorm: bool = True
    sync_steps: bool | None = None
    per_sample: bool = False
    max_checkpoints: int | None = None
    control_gradient: bool = False

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _checked(field.name, value))
        if (self.min_step or 0) > (self.max_step or math.inf):
            raise ValueError(f"min_step={self.min_step} is larger than max_step={self.max_step}.")
        if self.per_sample and self.gradient != "aca":
            raise ValueError(
                f"gradient={self.gradient!r} does not support per_sample=True: "
                f"{_WHY_NOT_PER_SAMPLE[self.gradient]}. Use gradient='aca'."
            )
        if self.per_sample and self.sync_steps:
            raise ValueError(
                "sync_steps=True couples all samples of all processes through one step size, and "
                "per_sample=True gives each its own. Choose one."
            )
        if self.max_checkpoints and self.gradient != "aca":
            raise ValueError(
                f"max_checkpoints limits the states that ACA replays from, and gradient={self.gradient!r} "
                "has no replay. Use gradient='aca', or drop max_checkpoints."
            )
        if callable(self.controller) and not self.adaptive:
            raise ValueError(
                "A controller chooses the step sizes, so it takes no step_size. Drop one of them."
            )
        if callable(self.controller) and self.gradient == "naive":
            raise ValueError("gradient='naive' cannot differentiate your own controller. Use gradient='aca'.")
        plan_of(self)  # refuses settings that do not go together

    @property
    def adaptive(self) -> bool:
        """Whether the step sizes follow the tolerances."""
        return self.step_size is None

    def __str__(self) -> str:
        shown = {"gradient", *(("rtol", "atol") if self.adaptive else ())}
        hidden = {"method", *(() if self.adaptive else ("rtol", "atol", "warm_start"))}
        settings = [
            f"{field.name}={getattr(value, 'name', getattr(value, '__name__', value))}"
            for field in fields(self)
            if field.name not in hidden
            and ((value := getattr(self, field.name)) != field.default or field.name in shown)
        ]
        return f"{method_of(self.method).name}({', '.join(settings)})"


def solver_or_default(solver: Solver | None) -> Solver:
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(f"`solver` must be a Solver, such as Solver('dopri5'), not {solver!r}.")
    return solver or Solver()


def plan_of(solver: Solver) -> Plan:
    """The parts that carry out the settings. They are made once for each solver."""
    if (plan := _plans.get(id(solver))) is None:
        plan = _plans[id(solver)] = _make_plan(solver)
        weakref.finalize(solver, _plans.pop, id(solver), None)
    return plan


def _make_plan(solver: Solver) -> Plan:
    forward = _stepping(solver, "", solver.method, solver.step_size, solver.rtol, solver.atol)
    adjoint = _adjoint_plan(solver) if solver.gradient == "adjoint" else None
    return Plan(
        forward,
        solver.gradient,
        0 if solver.max_checkpoints else solver.graph_budget_mb,  # a graph holds its step's states
        adjoint,
        solver.compile,
        solver.sync_steps,
        per_sample=solver.per_sample,
        max_checkpoints=solver.max_checkpoints,
    )


def _adjoint_plan(solver: Solver) -> AdjointPlan:
    method = solver.adjoint_method or solver.method
    rtol = solver.rtol if solver.adjoint_rtol is None else solver.adjoint_rtol
    atol = solver.atol if solver.adjoint_atol is None else solver.adjoint_atol
    has_error_estimate = first_method_and_switch(method, rtol, atol)[0].b_embedded is not None
    inherits_steps = solver.adjoint_method is None or not has_error_estimate
    step_size = solver.adjoint_step_size or (solver.step_size if inherits_steps else None)
    backward = _stepping(solver, "adjoint_", method, step_size, rtol, atol)
    return AdjointPlan(replace(backward, norm=None), solver.adjoint_seminorm and not solver.control_gradient)


def _stepping(
    solver: Solver, prefix: str, method: str | Tableau, step_size: float | None, rtol: Any, atol: Any
) -> Stepping:
    tableau, switch = first_method_and_switch(method, rtol, atol)
    stops = solver.step_times + solver.jump_times
    control: AdaptiveSteps | FixedSteps
    if step_size is not None and switch is not None:
        raise ValueError(
            f"{switch.name} tells stiffness from its adaptive steps, so it takes no {prefix}step_size. "
            f"For fixed steps choose {switch.explicit.name} or {switch.stiff.name}."
        )
    if step_size is not None:
        control = FixedSteps(step_size, stops, solver.max_steps)
        control = replace(control, most_unchecked=1) if solver.max_checkpoints else control
    elif tableau.b_embedded is None:
        raise ValueError(
            f"{tableau.name} has no error estimate, so it needs a {prefix}step_size. "
            "For adaptive steps choose a method such as dopri5 or heun_euler."
        )
    elif rtol == 0 and atol == 0:
        raise ValueError(f"No step can meet {prefix}rtol=0 and {prefix}atol=0. Make one of them positive.")
    else:
        limits = (solver.min_step or 0.0, solver.max_step or math.inf, solver.max_steps)
        control = AdaptiveSteps(
            solver.first_step,
            *limits,
            stops,
            _CONTROLLERS[solver.controller] if isinstance(solver.controller, str) else solver.controller,
            control_gradient=solver.control_gradient,
        )
    jumps = Jumps(frozenset(solver.jump_times))
    return Stepping(tableau, control, rtol, atol, solver.norm, jumps, switch=switch)


def _checked(name: str, value: Any) -> Any:
    """The setting in its canonical form."""
    if name in ("method", "adjoint_method"):
        return value if isinstance(value, Tableau) else method_of(value).name
    if name == "controller" and isinstance(value, type):
        raise TypeError(f"controller must be an instance, such as {value.__name__}(), and not the class.")
    if name == "controller" and callable(value):
        return value
    if name in ("gradient", "controller"):
        choices = _GRADIENTS if name == "gradient" else tuple(_CONTROLLERS)
        if str(value).lower() not in choices:
            own = ", or pass your own; in a config that is {class_path: module.Class}" * (
                name == "controller"
            )
            raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(choices)}{own}.")
        return value.lower()
    if name == "norm":
        if not callable(value):
            raise TypeError(f"norm must be a function of the scaled error, not {value!r}.")
        return value
    if name in ("step_times", "jump_times"):
        refuse_learned_stops(name, value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if name in ("step_times", "jump_times"):
        if not isinstance(value, list | tuple):
            raise TypeError(f"{name} must be a sequence of times, such as [0.5], not {value!r}.")
        return tuple(_number(name, time, "finite", math.isfinite) for time in value)
    if name in _TOLERANCES:
        if isinstance(value, list | tuple):
            return tuple(_checked(name, member) for member in value)
        return _number(name, value, "finite and at least 0", lambda x: 0 <= x < math.inf)
    if name in _STEP_SIZES:
        return _number(name, value, "positive, also when time runs backwards", lambda x: x > 0)
    if name == "graph_budget_mb":
        return _number(name, value, "at least 0", lambda x: x >= 0)
    if name == "max_steps":
        return int(_number(name, value, "a whole number, at least 1", lambda x: x >= 1 and x.is_integer()))
    if name == "max_checkpoints":
        wanted = "a whole number, at least 2 (for the first state and the last)"
        return int(_number(name, value, wanted, lambda x: x >= 2 and x.is_integer()))
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return value


def _number(name: str, value: Any, requirement: str, meets: Callable[[float], bool]) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not meets(float(value)):
        raise ValueError(f"{name} must be {requirement}, not {value!r}.")
    return float(value)
