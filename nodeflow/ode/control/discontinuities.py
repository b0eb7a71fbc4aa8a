"""Warning of a jump in the field whose time moves with the state or with a parameter.

The true gradient has a term for such a jump: its size times the derivative of its time. Autograd sees only
each side by itself, and so leaves that term out. A comparison alone proves nothing, since the two sides may
meet, as in a ReLU. So a step in which an outcome changes is bisected, to see whether the slope's change
shrinks with the interval.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.control.base import ControllerWrapper
from nodeflow.ode.field.comparisons import Comparisons
from nodeflow.ode.step.elementwise import Flags, any_of, where
from nodeflow.ode.step.stepper import Step
from nodeflow.ode.time.clock import Time
from nodeflow.ode.time.traced import Traced
from nodeflow.ode.torch_internals import in_func_transform

# A change of the slope is a jump if such a share of it is left after so many halvings of the step, and the
# later half of them has not halved it. That of a root, which is continuous, shrinks slowly but does shrink.
HALVINGS, LEAST_SHARE = 16, 2.0**-8


def warn_of_discontinuity() -> None:
    warnings.warn(
        "The field jumps where a comparison, a sign or a rounding of the state or of a parameter changes, "
        "and the gradient lacks the effect of moving that moment. Give each side a field without the "
        "comparison: stop the first solve with event=lambda t, z: z - threshold (event_fn in odeint), and "
        "start the next from the event's time and state. If the moment is a parameter, end the first solve "
        "at it. Or smooth the jump, for example with a sigmoid.",
        RuntimeWarning,
        stacklevel=2,
    )


class _Point(NamedTuple):
    t: Time
    z: Tensor
    slope: Tensor
    moving: list[Tensor]
    fixed: list[Tensor]


class DiscontinuityCheck(ControllerWrapper):
    """Looks for a jump in each step that the inner controller accepts."""

    _last: _Point | None = None

    def accepts(self, step: Step) -> Flags:
        accepted, stepper = self._inner.accepts(step), self._stepper
        if stepper.may_jump and any_of(accepted):
            # A learned time in `jump_t` moves the end of a step, which gives the gradient its term.
            restarts = self._last is None or (isinstance(step.t0, Traced) and stepper.clock.jumps_at(step.t0))
            start = self._point(step.t0, step.z0, leaving=True) if restarts else self._last
            assert start is not None
            reached = stepper.tolerance.layout.where(accepted, step.z1, step.z0)
            self._last = self._point(where(accepted, step.t1, step.t0), reached)
            if self._jumps_between(start, self._last):
                stepper.may_jump = False  # one warning is enough
                warn_of_discontinuity()
        return accepted

    def _jumps_between(self, start: _Point, end: _Point) -> bool:
        if not self._differ(start.moving, end.moving):
            return False
        least = self._least_jump(start, end)

        def excess(a: _Point, b: _Point) -> float:
            """The largest change of the slope in units of `least`, or 0 if no outcome changes."""
            if not self._differ(a.moving, b.moving):
                return 0.0
            return self._context.sync.read_constants(
                ((b.slope - a.slope).abs() / least).nan_to_num(0.0).max()
            )[0]

        left = halfway = excess(start, end)
        for i in range(HALVINGS):
            halfway = left if i == HALVINGS // 2 else halfway
            if left <= 1:
                return False
            middle = self._point((start.t + end.t) / 2, (start.z + end.z) / 2)
            before, after = excess(start, middle), excess(middle, end)
            start, end, left = (start, middle, before) if before >= after else (middle, end, after)
        return left > max(halfway / 2, 1) and not self._differ(start.fixed, end.fixed)

    def _least_jump(self, start: _Point, end: _Point) -> Tensor:
        """The smallest jump of each element that counts. A smaller one is rounding, or within tolerance."""
        stepper, clock = self._stepper, self._stepper.clock
        ends = np.where(np.isfinite(np.asarray(clock.end)), clock.end, end.t)
        length = float(np.abs(ends - np.asarray(clock.start)).max())
        negligible = (stepper.tolerance.scale(end.z) + stepper.rounding * end.z.abs()) / length
        noise = stepper.rounding * torch.maximum(start.slope.abs(), end.slope.abs())
        return LEAST_SHARE * (end.slope - start.slope).abs() + negligible + noise

    def _point(self, t: Time, z: Tensor, leaving: bool = False) -> _Point:
        t, z = t if isinstance(t, np.ndarray) else float(t), z.detach()
        time = self._stepper.time_on_one_side(t, leaving)
        # As in the solve, the state requires a gradient, in case the field differentiates by it.
        state = z if in_func_transform() else z.detach().requires_grad_()
        with Comparisons(time, state) as seen:
            slope = self._stepper.probe(time, state, eager=True)  # compiled code hides its comparisons
        return _Point(t, z, slope.detach(), seen.moving, seen.fixed)

    def _differ(self, first: list[Tensor], second: list[Tensor]) -> bool:
        """After a branch in Python, the later outcomes may belong to other comparisons."""
        changes = [(x != y).any() for x, y in zip(first, second, strict=False) if x.shape == y.shape]
        if not (changes or self._context.sync.all_reduces):
            return False
        device = self._stepper.clock.device
        count = sum((x.to(device) for x in changes), torch.zeros((), device=device))
        return self._context.sync.read(count)[0] > 0
