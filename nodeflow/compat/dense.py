"""`odeint_dense`: the solution as a function of time."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nodeflow.compat.call import Call, in_one_dtype
from nodeflow.compat.options import ADAPTIVE, plan_for
from nodeflow.ode.control.base import ControllerWrapper
from nodeflow.ode.field.state import State
from nodeflow.ode.plan import Problem
from nodeflow.ode.run import run
from nodeflow.ode.step.outputs import Outputs
from nodeflow.ode.step.stepper import Step
from nodeflow.ode.step.tolerance import Levels
from nodeflow.ode.time.traced import perturbation_of
from nodeflow.ode.torch_internals import uncompiled

_ROUNDING = 1e-6  # of an end, which may have been given in float32


@uncompiled
def odeint_dense(
    func: Callable[..., Any],
    y0: State,
    t0: Tensor | float,
    t1: Tensor | float,
    *,
    rtol: Levels = 1e-7,
    atol: Levels = 1e-9,
    method: str | None = None,
    options: dict[str, Any] | None = None,
) -> Callable[[Tensor | float], Any]:
    """Solve from `t0` to `t1` with an adaptive method, and keep every step with its graph.

    Returns:
        A differentiable function from one time in that interval to the state then.
    """
    if (method or "dopri5") not in ADAPTIVE:
        raise ValueError(f"odeint_dense needs one of {', '.join(ADAPTIVE)}, not {method!r}.")
    start, end = (t.item() if isinstance(t, Tensor) else float(t) for t in (t0, t1))
    if start == end:
        raise ValueError(f"odeint_dense needs an interval, but t0 and t1 are both {start:g}.")
    # With a time between the ends, steps keep their stages.
    y0, t = in_one_dtype(y0), torch.tensor([start, end, end], dtype=torch.float64, device="cpu")
    plan = plan_for(Call(func, y0, t), method, rtol, atol, options)
    paths: list[_Path] = []  # a solve that starts again replaces its path

    def keeping_steps(*wrapped: Any) -> _Path:
        paths[:] = [_Path(*wrapped)]
        return paths[0]

    stepping = replace(plan.stepping, wrappers=(*plan.stepping.wrappers, keeping_steps), dense_output=True)
    run(Problem(func, y0, t), replace(plan, stepping=stepping, graph_budget_mb=math.inf, compile=False))
    return paths[0].state_at


class _Path(ControllerWrapper):
    """Keeps the steps that the inner controller accepts."""

    def __init__(self, *wrapped: Any) -> None:
        super().__init__(*wrapped)
        self._layout = self._stepper.tolerance.layout
        self._steps: list[Step] = []

    def accepts(self, step: Step) -> bool:
        if accepted := self._inner.accepts(step):
            self._stepper.prepare_interpolation(step)
            self._steps.append(step)
        return accepted

    def state_at(self, t: Tensor | float) -> Any:
        if isinstance(t, Tensor) and t.numel() != 1:
            raise ValueError(f"Ask for one time in each call, not for a tensor of shape {tuple(t.shape)}.")
        clock, time = self._stepper.clock, t.item() if isinstance(t, Tensor) else float(t)
        low, high = sorted((clock.start, clock.end))
        if not low - _ROUNDING * abs(low) <= time <= high + _ROUNDING * abs(high):
            raise ValueError(f"t={time:g} lies outside [{low:g}, {high:g}], the interval that was solved.")
        index = bisect_left(self._steps, clock.direction * time, key=lambda step: clock.direction * step.t1)
        perturbation = perturbation_of(t.reshape(1)) if isinstance(t, Tensor) and t.requires_grad else None
        step = self._steps[min(index, len(self._steps) - 1)]
        return self._layout.unpack(
            Outputs(self._stepper, [time], perturbation).interpolate([(step, range(1))])[0]
        )
