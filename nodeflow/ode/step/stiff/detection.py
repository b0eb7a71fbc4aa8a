"""Telling from an explicit method's own stages how stiff the problem is."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.methods.stiff import Switch
from nodeflow.ode.methods.tableau import Tableau
from nodeflow.ode.step.runge_kutta import Sum
from nodeflow.ode.step.tolerance import Tolerance


def stage_differences(
    tableau: Tableau, stages: Sequence[Tensor], scale: Tensor, *end_slope: Tensor
) -> tuple[Tensor, Tensor]:
    """Two vectors in units of `scale`. The first is the step size times the Jacobian times the second."""
    weights = tableau.stage_difference
    of_slopes = Sum.of([*weights.of_slopes, weights.of_end_slope]).value([*stages, *end_slope])
    return of_slopes / scale, Sum.of(weights.of_states).value(stages) / scale


@torch.no_grad()
def stiffness(
    switch: Switch, tolerance: Tolerance, z0: Tensor, z1: Tensor, stages: Sequence[Tensor]
) -> Tensor:
    """The step size times the field's fastest rate."""
    differences = stage_differences(switch.explicit, stages, tolerance.scale_of_step(z0, z1))
    of_slopes, of_states = map(tolerance.layout.length, differences)
    return (of_slopes / of_states).nan_to_num(0.0, 0.0)


class StiffnessDetector:
    """Counts the steps that were stiff. It takes numbers, or arrays with an element for each sample."""

    def __init__(self, switch: Switch) -> None:
        self._switch = switch
        self._stiff: Any = 0
        self._calm: Any = 0

    def detects(self, stiffness: Any, accepted: Any = True) -> Any:
        """Take one attempt of the explicit method. Return whether to change over after it."""
        is_stiff = accepted & (stiffness > self._switch.limit)
        self._calm = (self._calm + accepted) * (1 - is_stiff)
        self._stiff = (self._stiff + is_stiff) * (self._calm < self._switch.calm_steps)
        return is_stiff & (self._stiff == self._switch.stiff_steps)
