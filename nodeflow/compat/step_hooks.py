"""torchdiffeq's `callback_*` hooks and its `max_num_steps`, around any controller."""

from bisect import bisect_right
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.control.base import ControllerWrapper
from nodeflow.ode.errors import MaxStepsError, mark
from nodeflow.ode.step.stepper import Step

Callbacks = dict[str, Callable[[Tensor, Any, Tensor], object]]


class CallbackController(ControllerWrapper):
    """Reports each attempt as `callback(t0, y0, dt)`, and limits the attempts between two output times."""

    def __init__(
        self, callbacks: Callbacks, backward: bool, dtype: torch.dtype, limit: float, *wrapped: Any
    ) -> None:
        super().__init__(*wrapped)
        self._callbacks, self._backward, self._dtype, self._limit = callbacks, backward, dtype, limit
        self._direction = self._context.clock.direction
        self._ascending = [self._direction * t for t in self._context.times]
        self._interval = self._attempts = 0

    def propose(self, t: float, z: Tensor, slope: Tensor) -> float:
        interval = bisect_right(self._ascending, self._direction * float(t))
        self._interval, self._attempts = interval, self._attempts + 1 if interval == self._interval else 1
        if self._attempts > self._limit:
            raise self._out_of_steps(t)
        t1 = self._inner.propose(t, z, slope)
        self._report("step", t, t1, z)
        return t1

    def accepts(self, step: Step) -> bool:
        accepted = self._inner.accepts(step)
        self._report("accept_step" if accepted else "reject_step", step.t0, step.t1, step.z0)
        return accepted

    def _out_of_steps(self, t: float) -> MaxStepsError:
        is_stiff = self._context.is_stiff_at(t)
        advice = "" if is_stiff else " If the problem is stiff, use method='rodas5p' or method='auto'."
        error = MaxStepsError(
            f"max_num_steps={self._limit} was exceeded at t={t:.6g}, between two output times. Loosen rtol "
            f"and atol, or raise max_num_steps.{advice}",
            float(t),
        )
        mark(error, "stiff method", is_stiff)
        return error

    def _report(self, kind: str, t0: float, t1: float, z: Tensor) -> None:
        if kind in self._callbacks:
            state = self._context.tolerance.layout.unpack(z)
            times = torch.tensor([float(t0), abs(float(t1) - float(t0))], dtype=self._dtype, device="cpu")
            # Not every device has float64.
            time, size = times.to(z.device, torch.float32 if z.is_mps else self._dtype)
            self._callbacks[kind](time, (z.new_zeros(()), *state) if self._backward else state, size)
