"""Telling from an explicit method's own stages that the problem has turned stiff."""

from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.methods.stiff import Switch
from nodeflow.ode.step.runge_kutta import Sum
from nodeflow.ode.step.tolerance import Tolerance


@torch.no_grad()
def stiffness(switch: Switch, tolerance: Tolerance, z0: Tensor, z1: Tensor, slopes: Tensor) -> Tensor:
    """The step size times the field's fastest rate. Lengths are Euclidean, in units of the tolerance."""
    scale = tolerance.scale_of_step(z0, z1)
    stages, (*_, before_last, last) = slopes.unbind(), switch.explicit.a
    apart = Sum.of_difference(last, before_last)
    of_slopes, of_states = (
        torch.linalg.vector_norm(tolerance.layout.flat(difference / scale), dim=-1)
        for difference in (stages[-1] - stages[-2], apart.added_to(torch.zeros_like(z0), 1.0, stages))
    )
    return (of_slopes / of_states).nan_to_num(0.0, 0.0)


class Evidence:
    """Counts the steps that were stiff. It takes numbers, or arrays with an element for each sample."""

    def __init__(self, switch: Switch) -> None:
        self._switch = switch
        self._stiff: Any = 0
        self._calm: Any = 0

    def convinces(self, stiffness: Any, accepted: Any = True) -> Any:
        """Take one attempt of the explicit method. Return whether to change over after it."""
        is_stiff = accepted & (stiffness > self._switch.limit)
        self._calm = (self._calm + accepted) * (1 - is_stiff)
        self._stiff = (self._stiff + is_stiff) * (self._calm < self._switch.calm_steps)
        return is_stiff & (self._stiff == self._switch.stiff_steps)
