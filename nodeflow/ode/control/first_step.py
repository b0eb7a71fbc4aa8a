"""The first step size, after Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, II.4."""

import math

import torch
from torch import Tensor

from nodeflow.ode.control.base import Course


def estimate_first_step(course: Course, t: float, z: Tensor, slope: Tensor, room: float) -> float:
    """A step size from one Euler probe, which stays within `room`. It is 0 if `slope` is not finite."""
    stepper = course.stepper
    clock, tolerance = stepper.clock, stepper.tolerance
    grad_enabled = torch.is_grad_enabled()
    with torch.set_grad_enabled(stepper.trace_error):
        scale = tolerance.scale(z.abs())
        size, speed = tolerance.norm(z / scale), tolerance.norm(slope / scale)
        usable = (size >= 1e-5) & (speed >= 1e-5) & (speed < math.inf)
        trial = torch.where(usable, 0.01 * size / speed.clamp(min=1e-5), 1e-6).clamp(max=room / 2)
        h = clock.direction * trial
        ahead = clock.tensor(clock.leaving(t)) + h.to(clock.dtype), z + h * slope
        with torch.set_grad_enabled(grad_enabled):  # the field may call autograd itself
            probe = stepper.probe(*ahead)
        bend = (tolerance.norm((probe - slope) / scale) / trial).nan_to_num(0.0, 0.0)
        rate = torch.maximum(speed, bend)
        step = (0.01 / rate.clamp(min=1e-15)) ** (1 / stepper.tableau.error_order)
        step = torch.where((rate > 1e-15) & (rate < math.inf), step, (1e-3 * trial).clamp(min=1e-6))
        step = torch.minimum(100 * trial, step) * (slope.isfinite().all() & z.isfinite().all())
        # Processes agree on the largest number, which must be the shortest step.
        return course.read(1 / step) ** -1.0
