"""The first step size, after Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, II.4."""

import math

import torch
from torch import Tensor

from nodeflow.ode.control.base import SolveContext
from nodeflow.ode.step.stepper import Stepper


def estimate_first_step(context: SolveContext, t: float, z: Tensor, slope: Tensor, room: float) -> float:
    clock = context.stepper.clock
    size = first_step_size(context.stepper, clock.tensor(clock.leaving(t)), z, slope, clock.direction, room)
    # Processes agree on the largest number, which must be the shortest step.
    return context.read(1 / size) ** -1.0


def first_step_size(
    stepper: Stepper, t: Tensor, z: Tensor, slope: Tensor, direction: float | Tensor, room: float | Tensor
) -> Tensor:
    """For each element of `t`, from one Euler probe that stays within `room`. 0 if `slope` is not finite."""
    tolerance, layout = stepper.tolerance, stepper.tolerance.layout
    grad_enabled = torch.is_grad_enabled()
    with torch.set_grad_enabled(stepper.trace_error):
        scale = tolerance.scale(z)
        size, speed = tolerance.norm(z / scale), tolerance.norm(slope / scale)
        usable = (size >= 1e-5) & (speed >= 1e-5) & (speed < math.inf)
        trial = torch.where(usable, 0.01 * size / speed.clamp(min=1e-5), 1e-6).clamp(max=room / 2)
        h = direction * trial
        ahead = t + h.to(t.dtype), z + layout.spread(h) * slope
        with torch.set_grad_enabled(grad_enabled):  # the field may call autograd itself
            probe = stepper.probe(*ahead)
        bend = (tolerance.norm((probe - slope) / scale) / trial).nan_to_num(0.0, 0.0)
        rate = torch.maximum(speed, bend)
        step = (0.01 / rate.clamp(min=1e-15)) ** (1 / stepper.tableau.error_order)
        step = torch.where((rate > 1e-15) & (rate < math.inf), step, (1e-3 * trial).clamp(min=1e-6))
        return torch.minimum(100 * trial, step) * layout.flat(slope.isfinite() & z.isfinite()).all(-1)
