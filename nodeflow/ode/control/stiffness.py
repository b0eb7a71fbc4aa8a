"""Changing from an explicit method to a stiff one, once stability and not accuracy limits the steps."""

import torch
from torch import Tensor

from nodeflow.ode.control.base import Controller, ControllerWrapper, SolveContext
from nodeflow.ode.methods.stiff import Switch
from nodeflow.ode.step.elementwise import Flags, Numbers, any_of, negation
from nodeflow.ode.step.spectral_radius import stage_differences
from nodeflow.ode.step.stepper import Step, Stepper


class StiffnessDetector(ControllerWrapper):
    """Counts the accepted steps that were stiff, for the whole state or for each sample."""

    def __init__(self, inner: Controller, stepper: Stepper, context: SolveContext, switch: Switch) -> None:
        super().__init__(inner, stepper, context)
        self._switch = switch
        self._stiff_steps: Numbers = 0
        self._calm_steps: Numbers = 0

    def accepts(self, step: Step) -> Flags:
        if step.stages is None:  # the stiff method has taken over
            return self._inner.accepts(step)
        step.stiffness_estimate = self._estimate(step)
        accepted, switch = self._inner.accepts(step), self._switch
        counted = accepted & negation(self._stepper.is_stiff_at(step.t0))
        is_stiff = counted & (step.stiffness > switch.limit)
        self._calm_steps = (self._calm_steps + counted) * (1 - is_stiff)
        self._stiff_steps = (self._stiff_steps + is_stiff) * (self._calm_steps < switch.calm_steps)
        if any_of(changes := is_stiff & (self._stiff_steps == switch.stiff_steps)):
            self._stepper.change_to_stiff_method(step.t1, changes)
        return accepted

    @torch.no_grad()
    def _estimate(self, step: Step) -> Tensor:
        """The step size times the field's fastest rate."""
        assert step.stages is not None
        tolerance = self._stepper.tolerance
        scale = tolerance.scale_of_step(step.z0, step.z1)
        slopes, states = map(
            tolerance.layout.length, stage_differences(self._switch.explicit, step.stages, scale)
        )
        return (slopes / states).nan_to_num(0.0, 0.0)
