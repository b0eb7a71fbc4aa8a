"""What the loop expects of a step controller."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, nn

from nodeflow.ode.field.state import Layout
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.time.clock import Time
from nodeflow.ode.time.traced import Traced, perturbation_of
from nodeflow.ode.torch_internals import as_floats, has_derivative


class Controller(Protocol):
    """Chooses the steps of one solve."""

    @property
    def warm_step(self) -> float | None:
        """A good first step for a similar solve."""

    def propose(self, t: Time, z: Tensor, slope: Tensor) -> Time:
        """The time at which the next attempt ends. Fixed steps must do without `slope`."""

    def accepts(self, step: Step) -> bool:
        """Whether the attempt stands."""

    def finish(self) -> None:
        """Raise if the solve has failed without being noticed."""


def in_a_group() -> bool:
    """Whether this is one of several processes."""
    return torch.distributed.is_available() and torch.distributed.is_initialized()


@dataclass(frozen=True)
class HostSync:
    """The one way by which a number gets from the device to a controller.

    Args:
        synchronised: All processes get the largest of their numbers, so that they take the same steps.
        traces: The numbers carry their derivatives, which the naive method follows.
    """

    synchronised: bool = False
    traces: bool = False

    def __call__(self, tensor: Tensor) -> float:
        """The value of a scalar, with NaN as infinity."""
        if not (self.synchronised or self.traces):
            value = tensor.item()
            return math.inf if math.isnan(value) else value
        return self.several(tensor)[0]

    def several(self, *tensors: Tensor) -> list[float]:
        """The same for several scalars, with one wait for the device."""
        own = torch.stack(tensors)
        shared = own.detach().nan_to_num(math.inf, math.inf)
        if self.synchronised:
            torch.distributed.all_reduce(shared, torch.distributed.ReduceOp.MAX)
        if not own.is_cpu:  # one wait for both the values and their traces
            own, shared = torch.stack([own, shared]).cpu()
        values = as_floats(shared)
        for i, tensor in enumerate(tensors):
            if self.traces and has_derivative(tensor) and math.isfinite(values[i]):
                # Every process keeps the same graph, since its backward pass may hold collectives too.
                values[i] = Traced(values[i], perturbation_of(own[i] * (own[i] == shared[i])))
        return values

    def floats(self, *tensors: Tensor) -> list[float]:
        """The same without their derivatives."""
        return [*map(float, self.several(*tensors))]


@dataclass(frozen=True)
class SolveContext:
    """What a controller is told about the solve that it is to steer."""

    stepper: Stepper
    layout: Layout
    times: list[float]
    read: HostSync
    first_step: float | None = None  # from a warm start; it overrides the controller's own
    block: nn.Module | None = None  # whose solve this is


Control = Callable[[SolveContext], Controller]
