"""Sizing adaptive steps for the gradient as well as for the state.

The variational equation says how a small perturbation of the state evolves, and the gradient of the accepted
steps is what those same steps make of that equation. Its error can be measured by integrating one such
perturbation, which is called the tangent, but that costs as much as several steps. It is rarely needed,
because the state's own motion follows the variational equation too. The state's error is therefore that of a
perturbation as large as the motion, and for a perturbation of size 1:

    predicted error = the state's error / the motion's amplitude * the share of the perturbation that survives

Where the prediction is too large, the tangent is integrated and must meet the tolerances. The same is done
where the motion gives nothing to predict from: the state rests or follows a polynomial, a term's weight is
near zero, or an oscillation is too fast for the steps. At a kink the tangent's slope jumps, and only very
short steps would meet the tolerances, so a field with kinks is held to their square root.

A perturbation that has died out must also stay dead. The error estimate lets an explicit method's steps grow
to its stability limit and hover there, which keeps the state in place by feedback. The gradient treats the
steps as constants, so it has no such feedback and grows without bound. The steps are therefore kept inside
the limit.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.control.accumulated_error import AccumulatedError
from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.control.base import Controller, ControllerWrapper, SolveContext
from nodeflow.ode.errors import SolverError, mark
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
from nodeflow.ode.step.spectral_radius import Mode, Sampling, SpectralRadiusEstimator
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.time.clock import Time
from nodeflow.ode.torch_internals import has_derivative

# How many tolerances a step's derivative may be predicted to be off before it is measured.
TRUSTED_RATIO = 30.0
# The share of the stability limit that a step may use, where it still damps the fastest mode.
STABLE_SHARE = 0.9
# Up to this size, each element of a tensor may have a meaning of its own. A larger one is a batch or a layer.
FEW_ELEMENTS = 32
# An element that has less than this share of the motion may hold a mode that the rest lacks.
QUIET_SHARE = 1e-3
# `atol` is in the state's units, and the tangent is not. So the tangent's own is no looser than both `rtol`
# and this, the default tolerance.
LOOSEST_TANGENT_ATOL = 1e-5


def loosest_tangent_atol(settings: AdaptiveSteps) -> float:
    return LOOSEST_TANGENT_ATOL if settings.tightens else math.inf


class Tangent(Protocol):
    """The solution's derivative in one direction, carried from step to step."""

    has_tighter_atol: bool  # than the state, in any element

    def measure(self, step: Step, rows: Flags, carried: Flags) -> Tensor:
        """Its error ratio in `step`, for some rows. It starts afresh where it is not `carried`."""

    def keep(self, rows: Flags) -> None:
        """Move these rows on to the end of that step."""


class GradientErrorControl(ControllerWrapper):
    """Raises each step's error ratio to that of its gradient, before the inner controller decides.

    Args:
        has_small_weight: Says for each row whether a factor in the field that needs a gradient is near zero.
        make_tangent: Is called with the loosest `atol` when a step is first measured, which is rare.
    """

    def __init__(
        self,
        inner: Controller,
        stepper: Stepper,
        context: SolveContext,
        settings: AdaptiveSteps,
        has_small_weight: Callable[[Step], Tensor],
        make_tangent: Callable[[float], Tangent],
    ) -> None:
        super().__init__(inner, stepper, context)
        self._find_small_weight, self._make_tangent, self._settings = has_small_weight, make_tangent, settings
        self._always, read = settings.control_gradient, context.sync.read_constants
        self._tableau, self._level = stepper.tableau, stepper.tolerance.level
        # Lengths are Euclidean, in units of the tolerance. This is that of a change by 1 in every element.
        self._unit = math.sqrt(sum(stepper.tolerance.layout.sizes)) / self._level
        self._radius, self._limit = None, math.inf
        if isinstance(self._tableau, Tableau):
            self._radius = SpectralRadiusEstimator(self._tableau, stepper, read, stepper.noise * self._unit)
            self._limit = self._tableau.stability_limit
        self._has_small_weight: Flags | None = None
        self._sampling = Sampling()
        self._accumulated = AccumulatedError(stepper, settings)
        self._carried: Flags = False  # whether the tangent goes on from the last step

        # The prediction rests on these, which `_estimate` renews every few steps.
        self._mode = Mode()
        self._unpredictable: Flags = False
        self._magnification: Numbers = 0.0  # the predicted error divided by the state's
        self._longest: Numbers = math.inf  # the longest step that resolves a mode which does not move
        self._slack: Numbers = 1.0  # the tangent's tolerance divided by the state's
        self._phase: Numbers = 0.0  # the step size times the motion's rate, where errors add up

    @cached_property
    def _tangent(self) -> Tangent:
        tangent = self._make_tangent(loosest_tangent_atol(self._settings))
        self._accumulated.has_tightened |= tangent.has_tighter_atol
        return tangent

    def propose(self, t: Time, z: Tensor, slope: Tensor) -> Time:
        return self._ask(self._inner.propose, t, z, slope)

    def accepts(self, step: Step) -> Flags:
        if not has_derivative(step.z1):
            return self._inner.accepts(step)
        size = size_of_step(step.t0, step.t1)
        readings = self._readings(step) if any_of(self._sampling.is_due(size)) else []
        readings = self._context.sync.read_error(step, *readings)
        with np.errstate(all="ignore"):  # a sample that takes no step may hold anything
            ratio, error, measured = self._error_ratio(step, size, readings)
        step.error = maximum(ratio, step.error)
        accepted = self._ask(self._inner.accepts, step)

        kept = accepted & (ratio <= 1)
        if any_of(measured):
            self._tangent.keep(kept & measured)
        if not self._stepper.trace_error:  # the naive method could not differentiate that choice of steps
            self._accumulated.add(where(accepted, error, 0.0))
        if self._radius is not None:
            self._radius.note(step, kept)
        return accepted

    def finish(self) -> None:
        self._inner.finish()
        self._accumulated.warn_if_large()

    def _ask(self, method: Callable[..., Any], *args: Any) -> Any:
        try:
            return method(*args)
        except SolverError as error:
            mark(error, "tighter tolerances", self._accumulated.has_tightened)
            raise

    def _readings(self, step: Step) -> list[Tensor]:
        """What `_estimate` needs, which is read from the device together with the error ratio."""
        flags = [self._find_small_weight(step)] if self._has_small_weight is None else []
        with torch.no_grad():
            scale = self._stepper.tolerance.scale_of_step(step.z0, step.z1)
            of_stages = [] if self._radius is None else self._radius.readings(step, scale)
            return [*self._motion(step, scale), *of_stages, *(x.to(scale.dtype) for x in flags)]

    def _error_ratio(
        self, step: Step, size: Numbers, readings: Sequence[Numbers]
    ) -> tuple[Numbers, Numbers, Flags]:
        """The gradient's error ratio, the error to accumulate, and the rows in which it was measured."""
        ratio = float(step.error) if isinstance(step.error, float) else step.error  # without its derivative
        explicit = negation(self._stepper.is_stiff_at(step.t0))
        self._sampling.count(size, bool(readings) and self._estimate(step, ratio, explicit, *readings))

        of_state = self._accumulated.tightened(ratio, size)
        stiffness = size * self._mode.rate * (explicit & self._mode.limits)
        # As an error ratio, this makes the controller aim a little below the stable share.
        of_stability = minimum(stiffness / (STABLE_SHARE * self._limit), 1e3) ** self._tableau.error_order
        if step.stiffness_estimate is not None:
            # A step that stability has shortened would have been one at the limit.
            shortened = (stiffness > self._limit / 2) & (of_stability > minimum(of_state, 1.0))
            step.stiffness = maximum(step.stiffness, where(shortened, self._limit, stiffness))
        result = maximum(of_state, of_stability)

        # Even where a fast mode dies out, the errors of the slow motion stay.
        error, trusted = maximum(self._magnification, 1.0) * ratio, TRUSTED_RATIO * self._slack
        needed = (self._magnification * of_state > trusted) | self._unpredictable | (size > self._longest)
        if any_of(measured := (size > 0) & (result <= 1) & (needed | self._carried)):
            (of_tangent,) = self._context.sync.read_constants(
                self._tangent.measure(step, measured, self._carried)
            )
            of_tangent = where(measured, self._tableau.error_underestimate * of_tangent / self._slack, 0.0)
            error = where(measured, maximum(of_tangent, ratio), error)
            of_tangent = self._accumulated.tightened(of_tangent, size)
            result = maximum(result, of_tangent)
            # Starting a tangent is costly. So this one goes on while a longer step might need it, while it
            # rejects steps, and while it shows a larger error than the prediction would allow.
            goes_on = needed | (self._magnification > trusted)
            goes_on = goes_on | (of_tangent > minimum(TRUSTED_RATIO * of_state, 1.0))
            self._carried = where(measured, goes_on, self._carried)
        # The solution has one order more than its error estimate, so its error is the phase times that.
        return result, error * self._phase / self._slack, measured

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
        if self._radius is not None:
            rows = rows & self._radius.is_ready(step)
            mode = self._radius.estimate(step, size, rows & explicit, rests, is_quiet, of_stages)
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
