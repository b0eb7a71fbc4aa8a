"""Sizing adaptive steps for the gradient as well as for the state.

The gradient of the accepted steps is what the same steps make of the variational equation, which says how a
small perturbation of the state evolves. Its error can be measured, by integrating one such perturbation, the
tangent, but that costs several steps each time. It is rarely needed, because the state's own motion follows
the same equation. The state's error is that of a perturbation as large as the motion, so for one of size 1:

    predicted error = the state's error / the motion's amplitude * the share of the perturbation that survives

Where this is too large, the tangent is integrated and must meet the tolerances. So it must where the motion
shows nothing to predict from: it rests or follows a polynomial, a term's weight is near zero, or an
oscillation is too fast for the steps. Across a kink the tangent's slope jumps, and only very short steps
would meet the tolerances, so their root has to do for a field with kinks. Predicted or measured, the steps'
errors are summed, and `accumulated_error.py` keeps the sum in bounds.

A perturbation that has died out must also stay dead. The error estimate lets an explicit method's steps grow
to its stability limit and hover there, which keeps the state in place by feedback. The gradient, for which
the steps are constants, has no such feedback, and grows without bound. So the steps stay inside the limit.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from nodeflow.ode.control.accumulated_error import AccumulatedError
from nodeflow.ode.control.fastest_mode import FastestMode, Mode
from nodeflow.ode.methods.tableau import Tableau
from nodeflow.ode.step.elementwise import (
    Flags,
    Numbers,
    any_of,
    maximum,
    minimum,
    negation,
    quotient,
    size_of_step,
    where,
)
from nodeflow.ode.step.sampling import Sampling
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.torch_internals import has_derivative

# How many tolerances a step's derivative may be predicted to be off before it is measured.
TRUSTED_RATIO = 30.0
# The share of the stability limit that a step may use, where it still damps the fastest mode.
STABLE_SHARE = 0.9
# Up to this size, each element of a tensor may have a meaning of its own. A larger one is a batch or a layer.
FEW_ELEMENTS = 32
# An element that has less than this share of the motion may hold a mode that the rest lacks.
QUIET_SHARE = 1e-3


class Tangent(Protocol):
    """The solution's derivative in one direction, carried from step to step."""

    def has_small_weight(self, stepper: Stepper, step: Step) -> Tensor:
        """For each row, whether a factor in the field that needs a gradient is near zero."""

    def measure(self, stepper: Stepper, step: Step, rows: Flags, carried: Flags) -> Tensor:
        """Its error ratio in `step`, for some rows. It starts afresh where it is not `carried`."""

    def keep(self, rows: Flags) -> None:
        """Move these rows on to the end of that step."""


class GradientController:
    """It takes numbers, or arrays with an element for each sample.

    Args:
        read: Gets the values of some tensors from the device.
        always: Measure the tangent's error in every step.
    """

    def __init__(self, stepper: Stepper, read: Callable[..., Any], always: bool, max_steps: float) -> None:
        self._always, self._stepper, self._read = always, stepper, read
        self._tableau, self._level = stepper.tableau, stepper.tolerance.level
        # Lengths are Euclidean, in units of the tolerance. This is that of a change by 1 in every element.
        self._unit = math.sqrt(sum(stepper.tolerance.layout.sizes)) / self._level
        self._fastest, self._limit = None, math.inf
        if isinstance(self._tableau, Tableau):
            self._fastest = FastestMode(self._tableau, stepper, read, stepper.noise * self._unit)
            self._limit = self._tableau.stability_limit
        self._has_small_weight: Flags | None = None
        self._sampling = Sampling()
        # What the last estimate found.
        self._mode = Mode()
        self._unpredictable: Flags = False
        self._magnification: Numbers = 0.0  # from the state's error to the predicted one
        self._longest: Numbers = math.inf  # the step up to which a mode that does not move is resolved
        self._slack: Numbers = 1.0  # the tangent's tolerance, in units of the state's
        self._phase: Numbers = 0.0  # the step size times the motion's rate

        self._accumulated = AccumulatedError(stepper, max_steps)
        self._carried: Flags = False  # whether the tangent goes on from the last step

    def readings(self, step: Step) -> list[Tensor]:
        """What `judge` needs, to be read from the device along with the error ratio."""
        if not (has_derivative(step.z1) and any_of(self._sampling.is_due(size_of_step(step.t0, step.t1)))):
            return []
        stepper = self._stepper
        flags = [stepper.tangent.has_small_weight(stepper, step)] if self._has_small_weight is None else []
        with torch.no_grad():
            scale = stepper.tolerance.scale_of_step(step.z0, step.z1)
            of_stages = [] if self._fastest is None else self._fastest.readings(step, scale)
            return [*self._motion(step, scale), *of_stages, *(x.to(scale.dtype) for x in flags)]

    def judge(self, step: Step, ratio: Numbers, readings: Sequence[Numbers]) -> tuple[Numbers, Numbers]:
        """The error ratio that the gradient gives the step, and the stiffness that it meets."""
        if not has_derivative(step.z1):
            return 0.0, 0.0
        stepper, size = self._stepper, size_of_step(step.t0, step.t1)
        explicit = negation(stepper.is_stiff_at(step.t0))
        self._sampling.count(size, bool(readings) and self._estimate(step, ratio, explicit, *readings))

        stiffness = size * self._mode.rate * (explicit & self._mode.limits)
        # As an error ratio, this makes the controller aim a little below the stable share.
        of_stability = minimum(stiffness / (STABLE_SHARE * self._limit), 1e3) ** self._tableau.error_order
        of_state = self._accumulated.tightened(ratio, size)
        passed = (size > 0) & (of_state <= 1) & (of_stability <= 1)

        # Even where a fast mode dies out, the errors of the slow motion stay.
        error = maximum(self._magnification, 1.0) * minimum(ratio, 1.0)
        needed = self._magnification * minimum(of_state, 1.0) > TRUSTED_RATIO * self._slack
        needed = needed | self._unpredictable | (size > self._longest)
        measured, of_tangent = passed & (needed | self._carried), 0.0
        if any_of(measured):
            (of_tangent,) = self._read(stepper.tangent.measure(stepper, step, measured, self._carried))
            of_tangent = where(measured, self._tableau.error_underestimate * of_tangent / self._slack, 0.0)
            error = where(measured, maximum(of_tangent, ratio), error)
            of_tangent = self._accumulated.tightened(of_tangent, size)
            stepper.tangent.keep(measured & (of_tangent <= 1))
            # A fresh tangent is costly, so this one goes on while a longer step might call for it, while it
            # rejects steps, and while it shows more than the prediction would trust.
            goes_on = needed | (self._magnification > TRUSTED_RATIO * self._slack)
            goes_on = goes_on | (of_tangent > minimum(TRUSTED_RATIO * of_state, 1.0))
            self._carried = where(measured, goes_on, self._carried)

        accepted = passed & (of_tangent <= 1)
        # The solution has one order more than its error estimate, which makes its error the phase times that.
        if not stepper.trace_error:  # the naive method could not differentiate that choice of steps
            self._accumulated.add(where(accepted, error * self._phase / self._slack, 0.0))
        if self._fastest is not None:
            self._fastest.note(step, accepted)
        # A step that stability has shortened counts as one at the limit.
        shortened = (stiffness > self._limit / 2) & (of_stability > minimum(of_state, 1.0))
        return maximum(of_state, maximum(of_stability, of_tangent)), where(shortened, self._limit, stiffness)

    def _estimate(self, step: Step, ratio: Numbers, explicit: Flags, *readings: Numbers) -> Flags:
        """Renew what the prediction rests on. Return the rows for which that is done."""
        change, bend, resting, quiet, *of_stages = readings
        if self._has_small_weight is None:
            self._has_small_weight = of_stages.pop() > 0
        stepper, tableau, size, mode = self._stepper, self._tableau, size_of_step(step.t0, step.t1), Mode()
        # An attempt that fails narrowly shows the field as well as one that passes.
        rows = self._sampling.is_due(size) & (ratio <= TRUSTED_RATIO)
        size = size * maximum(ratio, 1.0) ** (-1 / tableau.error_order)  # at which it would pass
        moves, is_quiet = change > stepper.noise * self._unit, quiet > 0
        rests = negation(moves) | (resting > 0)
        if self._fastest is not None:
            rows = rows & self._fastest.is_ready(step)
            mode = self._fastest.estimate(step, size, rows & explicit, rests, is_quiet, of_stages)
        self._mode = self._mode.replaced(rows, mode)

        # The derivative by a decay's rate grows for a while before it follows the decay.
        elapsed = mode.decays * mode.rate * size_of_step(stepper.clock.start, step.t0)
        surviving = (1 + elapsed) * math.e**-elapsed
        phase, least_phase = self._phases(change, bend, ratio, explicit)
        amplitude = minimum(self._amplitude(bend, phase), 1.0)
        root = math.sqrt(self._level)
        slack = where(moves & (amplitude > root) & (stepper.has_kinks and not self._always), 1 / root, 1.0)
        # Measured by its error, a polynomial is a slow motion of a huge amplitude.
        is_polynomial = (self._amplitude(bend, least_phase) > TRUSTED_RATIO**2) & (ratio < 1 / TRUSTED_RATIO)
        unseen = rests | (negation(mode.decays) & (size * mode.rate > self._limit / 2))
        unpredictable = (unseen & (surviving > TRUSTED_RATIO * self._level)) | (moves & is_polynomial)
        # A mode that the motion lacks has the error of the linear test equation.
        allowed = quotient(TRUSTED_RATIO * self._level / tableau.error_constant, surviving, math.inf)
        longest = quotient(allowed ** (1 / tableau.error_order), is_quiet * mode.rate, math.inf)

        self._unpredictable = where(
            rows, unpredictable | self._has_small_weight | self._always, self._unpredictable
        )
        magnification = tableau.error_underestimate * quotient(surviving, amplitude)
        self._magnification = where(rows, magnification, self._magnification)
        self._longest, self._slack = where(rows, longest, self._longest), where(rows, slack, self._slack)
        self._phase = where(rows, moves * minimum(phase, 1.0), self._phase)
        return rows

    def _phases(
        self, change: Numbers, bend: Numbers, ratio: Numbers, explicit: Flags
    ) -> tuple[Numbers, Numbers]:
        """The step size times the motion's rate: the best estimate, and the lowest.

        With an amplitude a and a phase x, a step changes the state by a x, bends its path by a x^2 / 2, and
        has an error of a x^order times the method's constant. At a turning point only the last two show.
        """
        phase, order = quotient(2 * bend, maximum(change, bend)), self._tableau.error_order
        if order == 2:
            return phase, phase
        stiff = self._stepper.switch.stiff if self._stepper.switch else self._tableau
        constant = where(explicit, self._tableau.error_constant, stiff.error_constant)
        error = ratio * self._level * self._unit / constant
        least = minimum(phase, quotient(error, 2 * bend) ** (1 / (order - 2)))
        return where(phase > 1, least, phase), least

    def _amplitude(self, bend: Numbers, phase: Numbers) -> Numbers:
        return quotient(2 * bend, self._unit * phase * phase, math.inf)

    def _motion(self, step: Step, scale: Tensor) -> list[Tensor]:
        """The lengths of the step's change and bend, and whether an element rests, or is quiet."""
        layout, change = self._stepper.tolerance.layout, step.z1 - step.z0
        backwards = layout.spread(self._stepper.clock.tensor(step.t0 - step.t1))
        parts = change / scale, torch.addcmul(change, backwards, step.start_slope) / scale
        lengths, elements = [*map(layout.length, parts)], sum(layout.sizes)
        rests = quiet = torch.zeros_like(lengths[0])
        if elements <= FEW_ELEMENTS:
            rests = layout.flat(change == 0).any(-1).to(scale.dtype)
        if not self._stepper.has_kinks:  # after a ReLU, many elements rest without hiding a mode
            # The limit falls with the number of elements, so that it stays rare to be below it by chance.
            limits = (layout.spread(length) * (QUIET_SHARE / max(elements, 1)) for length in lengths)
            first, second = (part.abs() <= limit for part, limit in zip(parts, limits, strict=True))
            quiet = layout.flat(first & second).any(-1).to(scale.dtype)
        return [*lengths, rests, quiet]
