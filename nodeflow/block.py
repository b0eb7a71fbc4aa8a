"""An ODE as a layer."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from nodeflow.ode import Solution, Solver, Stats
from nodeflow.ode.field.module_state import field_depth
from nodeflow.ode.plan import Problem
from nodeflow.ode.run import run
from nodeflow.ode.solver import plan_of, solver_or_default
from nodeflow.ode.step.events.function import EventFunction
from nodeflow.ode.time.output_times import Times
from nodeflow.ode.torch_internals import in_backward_pass, own_parameters, uncompiled

SolveHook = Callable[["ODEBlock", Stats, Tensor], None]


class ODEBlock(nn.Module):
    """Maps z(t0) to z(t1), where dz/dt = dynamics(t, z). Override `dynamics`, or pass `func`.

    Args:
        func: The field `func(t, z, *args)`: a module or any other callable.
        solver: The settings. By default, `Solver()`. Assign to `solver` to change them.
        t_span: The interval. An end that is a parameter is learned.

    Attributes:
        stats: What the last solve cost.
        warm_step: The step size that a warm start begins with, once a solve has found one.
    """

    def __init__(
        self,
        func: Callable[..., Any] | None = None,
        solver: Solver | None = None,
        t_span: tuple[float, float] = (0.0, 1.0),
    ) -> None:
        super().__init__()
        if func is not None and not callable(func):
            raise TypeError(
                f"`func` must be callable as func(t, z), not {func!r}. A solver goes in `solver=`."
            )
        self.func = func
        self.solver = solver
        self.t_span = t_span
        self.stats = Stats()
        self._solve_hooks: OrderedDict[int, SolveHook] = OrderedDict()

    @property
    def t_span(self) -> tuple[float, float]:
        return self.t_start, self.t_end

    @t_span.setter
    def t_span(self, t_span: tuple[float, float]) -> None:
        if len(t_span) != 2:
            raise ValueError(
                f"`t_span` is a start and an end, not {t_span!r}. For more times use `trajectory`."
            )
        for name in ("t_start", "t_end"):
            own_parameters(self).pop(name, None)
        self.t_start, self.t_end = t_span  # as attributes, so that a parameter among them is registered

    @property
    def solver(self) -> Solver:
        return self._solver

    @solver.setter
    def solver(self, solver: Solver | None) -> None:
        self._solver = solver_or_default(solver)
        self.warm_step: float | None = None

    def dynamics(self, t: Tensor, z: Any, *args: Any) -> Any:
        """The derivative of `z` at time `t`."""
        if self.func is None:
            raise NotImplementedError(f"{type(self).__name__} needs a `dynamics(t, z)` method or a `func`.")
        return self.func(t, z, *args)

    def forward(self, z0: Any, *args: Any) -> Any:
        """The state at the end of `t_span`. `args` go to `dynamics`."""
        return self._solve(Problem(self.dynamics, z0, self.t_span, args, end_only=True, block=self)).z

    def trajectory(self, z0: Any, t: Times, *args: Any) -> Any:
        """The state at each of the times `t`, the first of which is that of `z0`."""
        return self.solve(z0, t, *args).z

    def solve(self, z0: Any, t: Times, *args: Any, event: EventFunction | None = None) -> Solution[Any]:
        """The whole `Solution`, as `nodeflow.solve` returns it."""
        return self._solve(Problem(self.dynamics, z0, t, args, event, block=self))

    def register_solve_hook(self, hook: SolveHook) -> RemovableHandle:
        """Call `hook(block, stats, step_times)` after each solve. Copies of the block do not inherit it."""
        handle = RemovableHandle(self._solve_hooks)
        self._solve_hooks[handle.id] = hook
        return handle

    def record(self, solution: Solution[Any]) -> None:
        """Count a solve as this block's, for `stats` and the hooks."""
        self.stats = solution.stats
        for hook in list(self._solve_hooks.values()):
            hook(self, solution.stats, solution.step_times)

    def extra_repr(self) -> str:
        return f"solver={self.solver}, t_span={self.t_span}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_solve_hooks": OrderedDict()}

    @uncompiled
    def _solve(self, problem: Problem) -> Solution[Any]:
        plan = plan_of(self.solver)
        # A block within another's field starts cold, or that field would not repeat itself.
        warm = self.training and self.solver.warm_start and self.solver.adaptive and field_depth() == 0
        if warm and in_backward_pass():
            raise ValueError(
                "A warm start would take other steps when this block is run again in the backward pass, as "
                "under torch.utils.checkpoint. Set warm_start=False; graph_budget_mb=0 saves the same memory."
            )
        if plan.sync_steps is not None and not self.training:
            # Processes may have different numbers of batches to evaluate, so they cannot wait for each other.
            plan = replace(plan, sync_steps=None)
        solution, warm_step = run(replace(problem, warm_step=self.warm_step) if warm else problem, plan)
        if warm:
            self.warm_step = warm_step or self.warm_step
        self.record(solution)
        return solution


def named_blocks(module: nn.Module) -> dict[str, ODEBlock]:
    """Every `ODEBlock` in `module`, by its qualified name."""
    return {name: child for name, child in module.named_modules() if isinstance(child, ODEBlock)}
