"""What is to be solved, and how. `Solver` and the torchdiffeq-style functions both come down to this."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.control.base import Controller, SolveContext
from nodeflow.ode.control.fixed import GridSteps
from nodeflow.ode.field.function import Field
from nodeflow.ode.field.module_state import ModuleState
from nodeflow.ode.field.state import Layout, State
from nodeflow.ode.methods.catalogue import method_of
from nodeflow.ode.methods.interpolant import Interpolant
from nodeflow.ode.methods.stiff import RosenbrockTableau, Switch
from nodeflow.ode.methods.tableau import Tableau
from nodeflow.ode.step.events.function import EventFunction
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.step.tolerance import Levels, Norm, loosest
from nodeflow.ode.time.clock import Jumps
from nodeflow.ode.time.output_times import Times

Wrapper = Callable[[Controller, Stepper, SolveContext], Controller]  # makes a controller around another


@dataclass(frozen=True)
class Problem:
    """What is to be solved."""

    f: Callable[..., Any]
    z0: State
    t: Times
    args: tuple[Any, ...] = ()
    event: EventFunction | None = None
    end_only: bool = False  # return the last state alone, which spares a copy and keeps its memory format
    warm_step: float | None = None
    block: nn.Module | None = None


@dataclass(frozen=True)
class Stepping:
    """The method and the step control of a solve, or of the adjoint's backward solve."""

    tableau: Tableau | RosenbrockTableau  # the method that takes the first step
    control: AdaptiveSteps | GridSteps
    rtol: Levels
    atol: Levels
    norm: Norm | None
    jumps: Jumps
    interpolant: Interpolant | None = None  # replaces the method's own
    dense_output: bool = False  # whether the solution may later be asked for at any time
    switch: Switch | None = None  # when to change from `tableau` to a stiff method, and to which
    stepper: Callable[..., Stepper] = Stepper  # replaced for a method that has no tableau
    wrappers: tuple[Wrapper, ...] = ()

    def controller(self, stepper: Stepper, context: SolveContext) -> Controller:
        controller: Controller = self.control(context)
        for wrapper in self.wrappers:
            controller = wrapper(controller, stepper, context)
        return controller

    @property
    def adaptive(self) -> bool:
        return isinstance(self.control, AdaptiveSteps)

    @property
    def stiff_name(self) -> str | None:
        """What the user calls the method, if it may need a Jacobian."""
        method = self.switch or self.tableau
        return None if isinstance(method, Tableau) else method.name


def first_method_and_switch(
    name: str | Tableau, rtol: Levels, atol: Levels
) -> tuple[Tableau | RosenbrockTableau, Switch | None]:
    """A `Stepping`'s `tableau` and `switch`, for a method's name."""
    method = method_of(name)
    if isinstance(method, Switch):
        return method.explicit, method.at_tolerance(loosest((rtol, atol)))
    return method, None


class Semantics:
    """What a solve does about a field's side effects. `compat/semantics.py` has torchdiffeq's other answers.

    The field is made a function of the time and the state. Each call gets a copy of the state, all calls draw
    the same random numbers, and only accepted steps change a module's buffers.
    """

    copies_state = True
    reports_statistics = True

    def inspects_field(self, plan: "Plan") -> bool:
        """Whether the modules and tensors around the field must be known before the first step."""
        return True

    def field(self, problem: Problem, plan: "Plan", layout: Layout, device: str) -> Field:
        return Field(problem.f, problem.args, layout, device)

    def module_state(
        self, plan: "Plan", reachable_objects: list[object], device: torch.device
    ) -> ModuleState:
        return ModuleState(reachable_objects, device)

    def can_repeat(self, step: Step, stepper: Stepper, finder: Any) -> bool:
        """Whether a replay of this step and of later ones would give the same results."""
        return True


@dataclass(frozen=True)
class AdjointPlan:
    """How the adjoint solves backwards. Its state is (z, dL/dz, *dL/dparameters), with z packed."""

    stepping: Stepping
    seminorm: bool
    parameters: tuple[Tensor, ...] = ()
    find_more: bool = True  # whether other tensors that the field uses get a gradient too
    checks_field: bool = True  # whether to raise if the field no longer gives what it gave in the solve

    def __post_init__(self) -> None:
        if name := self.stepping.stiff_name:
            raise ValueError(
                f"The adjoint's backward solve cannot use {name}: what decays fast forwards blows up "
                "backwards. Use gradient='aca', or name an explicit adjoint_method."
            )


@dataclass(frozen=True)
class Plan:
    """How a problem is to be solved and differentiated."""

    stepping: Stepping
    gradient: str = "aca"
    graph_budget_mb: float = 256
    adjoint: AdjointPlan | None = None
    compile: bool = False
    sync_steps: bool | None = None
    per_sample: bool = False  # each row of the batch follows `stepping` as if it were alone
    max_checkpoints: int | None = None  # the most states that ACA holds; graph_budget_mb is then 0
    semantics: Semantics = Semantics()  # noqa: RUF009
