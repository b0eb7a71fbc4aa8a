"""Finding the first sign change of an event function within a step.

Times are arrays with the shape of the batch, which is empty where the whole state steps together. The
function's values have one more dimension, for its elements.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from nodeflow.ode.errors import NonFiniteError, SolverError, StepSizeError, first_failure
from nodeflow.ode.field.function import Evaluate
from nodeflow.ode.step.events.derivatives import Crossing
from nodeflow.ode.step.events.path import Path
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.torch_internals import as_array

Numbers = NDArray[np.float64]
Flags = NDArray[np.bool_]

# The fractions of a step at which an element that starts at zero is probed for its sign.
_PROBE_FRACTIONS = (1e-4, 1e-2, 1.0)
# A restart is within rounding of zero. Its rebound may be this much slower than the incoming motion.
_SLOWEST_REBOUND = 1e-3


class Found(NamedTuple):
    rows: Flags  # the rows that have an event
    crossing: Crossing
    elements: Flags  # the elements of the event function that crossed zero at that time


class CrossingSearch:
    """Bisects a step for the first time at which an element of the event function loses its initial sign.

    Args:
        values: The event function, as `[*batch, elements]`.
        order: How many Taylor terms of the interpolant to compute at a crossing.
    """

    def __init__(self, values: Evaluate, stepper: Stepper, order: int) -> None:
        self._function, self._stepper, self._order = values, stepper, order
        self._clock, self._layout = stepper.clock, stepper.tolerance.layout
        self._start = np.asarray(stepper.clock.start, dtype=np.float64)
        self._signs = np.zeros((*self._layout.batch, 1))

    def locate(self, step: Step) -> Found | None:
        t0, t1 = np.asarray(step.t0, dtype=np.float64), np.asarray(step.t1, dtype=np.float64)
        before, h, moved = t0, t1 - t0, t0 != t1
        if (first := moved & (t0 == self._start)).any():
            # A solve that restarts from an event begins within rounding of zero, and must not stop there.
            before = np.where(first, t0 + self._rounding(t0, h, step.z0, step.start_slope), t0)
            self._signs = np.where(first[..., None], np.sign(self._on_tangent(step, before)), self._signs)
        signs, leaves_zero, settled = self._signs, np.False_, None
        if (at_zero := moved[..., None] & (signs == 0)).any():
            # An element at zero takes the sign towards which it heads, or else the one it has a little later.
            if first.any():
                heading = self._heading(step, at_zero & first[..., None])
                signs, leaves_zero = np.where(heading != 0, heading, signs), heading != 0
            settled = before + _PROBE_FRACTIONS[0] * (t1 - before)
            just_after = np.sign(self._values(settled, Path(step, self._stepper).state(settled)))
            self._signs = np.where(at_zero & ~leaves_zero, just_after, signs)

        def crossed(t: Numbers, values: Numbers) -> Flags:
            """Which elements have changed sign by `t`. NaN counts too, so the earlier of both is found."""
            if settled is None:
                return np.sign(values) != signs
            known = np.where(((t - settled) * h > 0)[..., None], self._signs, signs)
            reached = (values == 0) & (known != 0) & ~leaves_zero
            return ~(np.sign(values) * known >= 0) | reached

        after, beyond = t1, self._values(t1, step.z1.detach())
        if not (rows := moved & crossed(t1, beyond).any(-1)).any():
            if leaves_zero.any():
                self._signs = np.where(leaves_zero & (beyond == 0), 0.0, self._signs)
            return None
        path, resolution = Path(step, self._stepper), 2 * np.spacing(np.maximum(np.abs(t0), np.abs(t1)))
        while (searching := rows & (abs(after - before) > resolution)).any():
            middle = (before + after) / 2
            values = self._values(middle, path.state(middle))
            earlier = searching & crossed(middle, values).any(-1)
            if earlier.ndim == 0:  # a faster form of the lines below, for a single row
                before, after, beyond = (before, middle, values) if earlier else (middle, after, beyond)
                continue
            before, after = np.where(searching & ~earlier, middle, before), np.where(earlier, middle, after)
            beyond = np.where(earlier[..., None], values, beyond)
        if (undefined := rows & np.isnan(beyond + self._signs).any(-1)).any():
            finite = as_array(self._layout.flat(step.z1.detach()).isfinite().all(-1))
            describe = _undefined if finite[undefined][0] else _non_finite_state
            raise first_failure(undefined, describe, before)
        elements = crossed(after, beyond)
        if (rows & first).any():
            unresolved = elements & self._is_unresolved(step, path, after, resolution)
            if (piled_up := rows & first & unresolved.any(-1)).any():
                raise first_failure(piled_up, _piled_up, t0)

        # The event is placed just before the crossing, so that a bouncing ball is still above the ground.
        z, terms = path.state(before), path.taylor_terms(before, self._order)
        # A restart skips crossings that are within rounding of this one, so they count as simultaneous.
        later = before + self._rounding(before, h, z, terms[0])
        ahead = self._values(later, z + self._column(later - before) * terms[0])
        elements |= crossed(later, ahead) & ~np.isnan(ahead)
        return Found(rows, Crossing(before, t0, path.h, z, terms), elements)

    def _heading(self, step: Step, elements: Flags) -> Numbers:
        """The sign that `elements` take along the initial slope, or 0 where that is tangent to zero."""
        t0, h = np.asarray(step.t0), np.asarray(step.t1) - np.asarray(step.t0)
        heading = np.zeros(elements.shape)
        for share in _PROBE_FRACTIONS:
            ahead = np.sign(self._on_tangent(step, t0 + share * h))
            behind = np.sign(self._values(t0, self._along_slope(step, -share * h)))
            heading = np.where(elements & (ahead * behind < 0), ahead, heading)
            if not (elements := elements & (ahead * behind == 0)).any():
                break
        return heading

    def _is_unresolved(self, step: Step, path: Path, t: Numbers, resolution: Numbers) -> Flags:
        """The elements that start by heading away from zero, but cross it at `t` before they measurably left.

        The state at such a crossing may lie beyond zero or head away from it, so a restart falls through.
        """
        t0, h = np.asarray(step.t0), np.asarray(step.t1) - np.asarray(step.t0)
        moment = np.maximum(2 * np.abs(self._rounding(t0, h, step.z0, step.start_slope)), 4 * resolution)
        soon = t0 + np.copysign(np.minimum(moment / _SLOWEST_REBOUND, np.abs(h)), h)
        at_start, middle = self._values(t0, step.z0.detach()), (t0 + t) / 2
        with np.errstate(invalid="ignore"):  # the function may be infinite
            away = self._signs * (self._on_tangent(step, soon) - at_start)
        at_once = (np.abs(t - t0) <= moment)[..., None] & (away >= 0)
        stayed = np.abs(self._values(middle, path.state(middle))) <= np.abs(at_start)
        return at_once | (stayed & (away > np.abs(at_start)))

    def _rounding(self, t: Numbers, h: Numbers, z: Tensor, slope: Tensor) -> Numbers:
        """The delay, in a step of size `h`, after which time and state differ by more than rounding."""
        largest = [self._layout.flat(x.detach()).abs().amax(-1) for x in (z, slope)]
        size, speed = as_array(torch.stack(largest).cpu().double())
        crossing_time = np.divide(size, speed, out=np.zeros_like(size), where=speed > 0)
        delay = 8 * torch.finfo(z.dtype).eps * np.max([np.abs(t), np.abs(h), crossing_time], axis=0)
        return np.copysign(np.fmin(delay, 1e-3 * np.abs(h)), h)

    def _on_tangent(self, step: Step, t: Numbers) -> Numbers:
        return self._values(t, self._along_slope(step, t - np.asarray(step.t0)))

    def _along_slope(self, step: Step, elapsed: Numbers) -> Tensor:
        return step.z0.detach() + self._column(elapsed) * step.start_slope.detach()

    def _values(self, t: Numbers, z: Tensor) -> Numbers:
        values = self._function(self._time(t), z)
        return as_array(values if values.dtype == torch.float64 else values.cpu().double())

    def _column(self, numbers: Numbers) -> Tensor:
        return self._layout.spread(self._time(numbers))

    def _time(self, t: Any) -> Tensor:
        return self._clock.tensor(t if self._layout.batch else float(t))


def _undefined(t: float) -> SolverError:
    return NonFiniteError(
        f"The event function became NaN at t={t:.9g}, before it had crossed zero. Write it so that it is "
        "defined on both sides of the event, such as z - 1 in place of sqrt(z - 1), and check its inputs.",
        t,
    )


def _non_finite_state(t: float) -> SolverError:
    return NonFiniteError(
        f"The state became non-finite after t={t:.9g}, before any event. Either the weights or the inputs "
        "hold NaN or infinity, or the steps are too long to be stable (lower step_size, or let an adaptive "
        "method choose).",
        t,
    )


def _piled_up(t: float) -> SolverError:
    return StepSizeError(
        f"The events have piled up at t={t:.12g}: the next one follows the start too closely to be told "
        "apart from it, as when a bouncing ball comes to rest. Stop restarting once the rebound is small, "
        "and go on with equations for the resting contact. With fixed steps, lower step_size.",
        t,
    )
