"""What the loop expects of a step controller, and what a controller is told about the solve."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.field.function import Evaluate
from nodeflow.ode.step.elementwise import Flags, Numbers, maximum
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.step.tolerance import Tolerance
from nodeflow.ode.time.clock import Clock, Time
from nodeflow.ode.time.traced import Traced, perturbation_of
from nodeflow.ode.torch_internals import as_array, as_floats, has_derivative


class Controller(Protocol):
    """The part of the loop that chooses the steps. A user's step-size controller works inside one."""

    @property
    def warm_step(self) -> float | None:
        """A good first step for a similar solve."""

    def propose(self, t: Time, z: Tensor, slope: Tensor) -> Time:
        """The time at which the next attempt ends. With fixed steps, `slope` may be None."""

    def accepts(self, step: Step) -> Flags:
        """Whether the attempt is accepted."""

    def finish(self) -> None:
        """Raise for a failure that was not looked for step by step."""


class ControllerWrapper:
    """The base of a controller that adds to another. By itself it passes everything on."""

    def __init__(self, inner: Controller, stepper: Stepper, context: "SolveContext") -> None:
        self._inner, self._stepper, self._context = inner, stepper, context

    @property
    def warm_step(self) -> float | None:
        return self._inner.warm_step

    def propose(self, t: Time, z: Tensor, slope: Tensor) -> Time:
        return self._inner.propose(t, z, slope)

    def accepts(self, step: Step) -> Flags:
        return self._inner.accepts(step)

    def finish(self) -> None:
        self._inner.finish()


def in_process_group() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


@dataclass(frozen=True)
class HostSync:
    """The one way by which numbers get from the device to a controller. NaN arrives as infinity.

    Args:
        all_reduces: All processes get the largest of their numbers, so that they take the same steps.
        traces: The numbers carry their derivatives, which the naive method follows.
    """

    all_reduces: bool = False
    traces: bool = False

    def read(self, *tensors: Tensor) -> list[Any]:
        """Scalars as floats, or tensors with an element for each sample as arrays, after a single wait."""
        if tensors[0].dim():
            table = as_array(torch.stack(tensors).detach().cpu().double())
            return list(np.where(np.isnan(table), np.inf, table))
        if len(tensors) == 1 and not (self.all_reduces or self.traces):
            value = tensors[0].item()
            return [math.inf if math.isnan(value) else value]
        own = torch.stack(tensors)
        shared = own.detach().nan_to_num(math.inf, math.inf, -math.inf)
        if self.all_reduces:
            torch.distributed.all_reduce(shared, torch.distributed.ReduceOp.MAX)
        if not own.is_cpu:  # one wait for both the values and their derivatives
            own, shared = torch.stack([own, shared]).cpu()
        values = as_floats(shared)
        for i, tensor in enumerate(tensors):
            if self.traces and has_derivative(tensor) and math.isfinite(values[i]):
                # Every process keeps the same graph, since its backward pass may hold collectives too.
                values[i] = Traced(values[i], perturbation_of(own[i] * (own[i] == shared[i])))
        return values

    def read_constants(self, *tensors: Tensor) -> list[Numbers]:
        """`read`, without derivatives."""
        return self.read(*(tensor.detach() if self.traces else tensor for tensor in tensors))

    def read_error(self, step: Step, *others: Tensor) -> list[Numbers]:
        """Fill in `step.error` and `step.stiffness`, and return the values of `others` from the same wait."""
        assert step.error_ratio is not None
        ratios = [step.error_ratio, *step.further_ratios]
        constants = [*others, *([] if step.stiffness_estimate is None else [step.stiffness_estimate])]
        values = self.read(*ratios, *(map(Tensor.detach, constants) if self.traces else constants))
        step.stiffness = 0.0 if step.stiffness_estimate is None else values.pop()
        step.error = reduce(maximum, values[: len(ratios)])
        return values[len(ratios) :]

    def common_warm_step(self, warm_step: float | None, length: float, device: torch.device) -> float | None:
        """The shortest of the processes' warm steps, or None if one has none.

        They differ after a solve in which each process stepped alone, as in a run that resumes with
        `sync_steps`.
        """
        own = torch.tensor([-(warm_step or 0.0), -length, length], dtype=torch.float32, device=device)
        step, shortest, longest = map(abs, self.read(*own))
        if shortest != longest:
            raise ValueError(
                f"The processes must take the same steps, but their intervals are {shortest:g} to "
                f"{longest:g} long. Give all of them the same times or, if the field has no collective, set "
                "sync_steps=False."
            )
        return step or None


@dataclass(frozen=True)
class SolveContext:
    """All that a basic controller knows of the solve. Only wrappers get the stepper.

    Attributes:
        error_order: The power of the step size with which the method's error estimate grows.
        probe: Evaluates the field outside any step.
        is_stiff_at: Whether a stiff method takes the step from a time, which decides the advice in an error.
        times: The output times.
        warm_step: The first step size, if a warm start has found one.
    """

    clock: Clock
    tolerance: Tolerance
    error_order: int
    probe: Evaluate
    is_stiff_at: Callable[[Time], Flags]
    times: list[float]
    sync: HostSync
    warm_step: float | None = None

    @classmethod
    def of(cls, stepper: Stepper, times: Any, sync: HostSync, warm_step: float | None) -> "SolveContext":
        parts = stepper.clock, stepper.tolerance, stepper.tableau.error_order
        return cls(*parts, stepper.probe, stepper.is_stiff_at, times, sync, warm_step)
