"""Sizing adaptive steps for the gradient as well as for the state.

The gradient of the accepted steps is what the same steps make of the variational equation, which says how a
small perturbation of the state evolves. Its error can be measured, by integrating one such perturbation, the
tangent, but that costs several steps each time. It is rarely needed, because the state's own motion follows
the same equation. The state's error is that of a perturbation as large as the motion, so:

    predicted error = the state's error / the motion's amplitude * the share of a perturbation that survives.

Where this exceeds the tolerances by more than `TRUSTED_RATIO`, the tangent is integrated and must meet them.
The prediction is infinite for whatever the motion does not show: an element at rest, a term whose weight is
near zero, and an oscillation too fast for the steps.

A perturbation that has died out must also stay dead. The error estimate lets an explicit method's steps grow
to its stability limit and hover there, which keeps the state in place by feedback. The gradient, for which
the steps are constants, has no such feedback, and grows without bound. So the steps stay inside the limit.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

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
from nodeflow.ode.step.power_iteration import PowerIteration
from nodeflow.ode.step.sampling import Sampling
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.step.stiff.detection import stage_differences
from nodeflow.ode.torch_internals import has_derivative

# How many tolerances a step's derivative may be predicted to be off before it is measured.
TRUSTED_RATIO = 30.0
# The share of the stability limit that a step may use, where it still damps the fastest mode.
STABLE_SHARE = 0.9
# A vector that the Jacobian reverses to within this cosine is taken for a mode of plain decay.
DECAY_COSINE = 0.95
# In a larger tensor, single zeros are common and mean little, as after a ReLU.
FEW_ELEMENTS = 32


def trusted_sum(level: float) -> float:
    """How many tolerances the steps' predicted errors may add up to, as they do in a long oscillation.

    Measuring makes a solve several times slower, which an error below a thousandth does not warrant.
    """
    return max(100.0, 1e-3 / level)


def fast_step(tableau: Tableau, level: float) -> float:
    """The step size times a mode's rate, above which the mode may be what limits the steps."""
    accurate = (level / tableau.error_constant) ** (1 / tableau.error_order)
    return min(5 * accurate, tableau.stability_limit / 2)


class Tangent(Protocol):
    """The solution's derivative in one direction, carried from step to step."""

    def smallest_weight(self, step: Step) -> Tensor:
        """For each row, the size of the smallest factor in the field that needs a gradient."""

    def measure(self, stepper: Stepper, step: Step, rows: Flags, carried: Flags) -> Tensor:
        """Its error ratio in `step`, for some rows. It starts afresh where it is not `carried`."""

    def keep(self, rows: Flags) -> None:
        """Move these rows on to the end of that step."""


class Mode(NamedTuple):
    """The fastest mode of the field that is known."""

    rate: Numbers = 0.0  # the modulus of its eigenvalue
    decays: Flags = False  # without turning
    limits: Flags = False  # whether its rate is certain, and it does not plainly grow

    def unless(self, rows: Flags, other: "Mode") -> "Mode":
        return Mode(*(where(rows, theirs, own) for own, theirs in zip(self, other, strict=True)))


class GradientController:
    """It takes numbers, or arrays with an element for each sample.

    Args:
        read: Gets the values of some tensors from the device.
        always: Measure the tangent's error in every step.
    """

    def __init__(self, stepper: Stepper, read: Callable[..., Any], always: bool) -> None:
        self._always, self._stepper, self._read = always, stepper, read
        self._tableau, self._level = stepper.tableau, stepper.tolerance.level
        self._elements = sum(stepper.tolerance.layout.sizes)
        # Lengths are Euclidean, in units of the tolerance. Shorter ones than this are rounding.
        self._noise = stepper.noise / self._level * math.sqrt(self._elements)
        explicit = self._tableau if isinstance(self._tableau, Tableau) else None
        self._limit = explicit.stability_limit if explicit else math.inf
        self._fast = fast_step(explicit, self._level) if explicit else math.inf
        # Some methods' stages show the fastest mode only together with the next step's first.
        self._is_late = bool(explicit and explicit.stage_difference.of_end_slope)
        self._last_stages: Sequence[Tensor] | None = None
        self._last_size: Numbers = 0.0  # of the last attempt, if it was accepted
        self._sampling, self._mode = Sampling(), Mode()
        self._certain_rate: Numbers = 0.0
        self._has_small_weight: Flags | None = None
        self._added_error: Numbers = 0.0  # by each step, as last predicted
        self._summed_error: Numbers = 0.0
        self._needed: Flags = False
        self._carried: Flags = False

    def readings(self, step: Step) -> list[Tensor]:
        """What `judge` needs, to be read from the device along with the error ratio."""
        if not (has_derivative(step.z1) and any_of(self._sampling.is_due(size_of_step(step.t0, step.t1)))):
            return []
        weight = [] if self._has_small_weight is not None else [self._stepper.tangent.smallest_weight(step)]
        with torch.no_grad():
            scale = self._stepper.tolerance.scale_of_step(step.z0, step.z1)
            flags = [(x < 1 / TRUSTED_RATIO).to(scale.dtype) for x in weight]
            return [*self._motion(step, scale), *self._stage_products(step, scale), *flags]

    def judge(self, step: Step, ratio: Numbers, readings: Sequence[Numbers]) -> tuple[Numbers, Numbers]:
        """The error ratio that the gradient gives the step, and the stiffness that it meets."""
        if not has_derivative(step.z1):
            return 0.0, 0.0
        size = size_of_step(step.t0, step.t1)
        passed, explicit = (size > 0) & (ratio <= 1), negation(self._stepper.is_stiff_at(step.t0))
        self._sampling.count(size, bool(readings) and self._predict(step, ratio, explicit, *readings))

        stiffness = size * self._mode.rate * (explicit & self._mode.limits)
        # As an error ratio, this makes the controller aim a little below the stable share.
        of_stability = minimum(stiffness / (STABLE_SHARE * self._limit), 1e3) ** self._tableau.error_order
        measured = passed & (of_stability <= 1) & (self._needed | self._carried)
        of_tangent = 0.0
        if any_of(measured):
            (of_tangent,) = self._read(
                self._stepper.tangent.measure(self._stepper, step, measured, self._carried)
            )
            of_tangent = where(measured, self._tableau.error_underestimate * of_tangent, 0.0)
            self._stepper.tangent.keep(measured & (of_tangent <= 1))
        own = maximum(of_stability, of_tangent)

        accepted = passed & (own <= 1)
        still_needed = measured & (self._needed | (of_tangent > TRUSTED_RATIO * ratio))
        self._carried = where(accepted, still_needed, self._carried)
        self._summed_error = self._summed_error + accepted * self._added_error
        if self._is_late:
            self._last_stages, self._last_size = [x.detach() for x in step.stages or ()], size * accepted
        # A step that stability has shortened counts as one at the limit.
        return own, where((stiffness > self._limit / 2) & (of_stability > ratio), self._limit, stiffness)

    def _predict(self, step: Step, ratio: Numbers, explicit: Flags, *readings: Numbers) -> Flags:
        """Decide whether the tangent is needed from this step on. Return the rows for which that is done."""
        change, bend, resting, *products = readings
        if self._has_small_weight is None:
            self._has_small_weight = products.pop() > 0
        size, clock = size_of_step(step.t0, step.t1), self._stepper.clock
        # An attempt that fails narrowly shows the field as well as one that passes.
        rows = self._sampling.is_due(size) & (ratio <= TRUSTED_RATIO)
        if self._is_late:
            rows = rows & ((self._last_size > 0) | (step.t0 == clock.start))
        rests = (resting > 0) | (change <= self._noise)
        size = size * maximum(ratio, 1.0) ** (-1 / self._tableau.error_order)  # at which it would pass
        self._mode = self._mode.unless(rows, self._fastest_mode(step, size, rows & explicit, rests, products))
        rate, decays, _ = self._mode

        # A mode of amplitude a and rate r moves the state by a r h in a step, and bends it by a (r h)^2 / 2.
        # At a turning point the bend is all that shows.
        moved = maximum(change, bend)
        amplitude = quotient(self._level * moved * moved, 2 * bend * math.sqrt(self._elements), math.inf)
        error = self._tableau.error_underestimate * quotient(minimum(ratio, 1.0), minimum(amplitude, 1.0))
        unseen = rests | (negation(decays) & (size * rate > self._limit / 2))
        # The derivative by a decay's rate grows for a while before it follows the decay.
        elapsed = decays * rate * size_of_step(clock.start, step.t0)
        surviving = (1 + elapsed) * math.e**-elapsed
        needed = surviving * where(unseen, 1 / self._level, error) > TRUSTED_RATIO
        needed = needed | (self._summed_error > trusted_sum(self._level))
        # The solution has one order more than its error estimate, which makes its error r h times that.
        added = surviving * error * minimum(quotient(2 * bend, moved), 1.0)
        self._added_error = where(rows, added, self._added_error)
        self._needed = where(rows, needed | self._has_small_weight | self._always, self._needed)
        return rows

    def _fastest_mode(
        self, step: Step, size: Numbers, rows: Flags, rests: Flags, products: Sequence[Numbers]
    ) -> Mode:
        """From the stages. Where they may mislead near the stability limit, from a power iteration."""
        mode = Mode()
        if products:
            slopes, states, both = products
            own_size = size_of_step(step.t0, step.t1)
            if self._is_late:
                own_size = self._last_size * self._stepper.is_smooth_at(step.t0)
            visible = rows & (own_size * states > self._noise)
            decays = visible & (quotient(both, slopes * states) < -DECAY_COSINE)
            mode = Mode(visible * quotient(slopes, own_size * states), decays, decays)
        # Slow motion dilutes a fast mode in the stages, and one that the steps damp vanishes from them.
        confirmed = mode.decays & (mode.rate >= self._certain_rate / 2)
        is_fast = (size * mode.rate > self._fast) | (size * self._certain_rate > self._limit / 2)
        doubtful = rows & negation(confirmed) & (rests | is_fast)
        self._certain_rate = where(confirmed, mode.rate, self._certain_rate)
        if not any_of(doubtful):
            return mode
        before, between, after, both = self._read(*self._power_iteration.advance(step, doubtful))
        cosine = quotient(self._stepper.clock.direction * both, between * after)
        decays = cosine < -DECAY_COSINE
        # An oscillation turns the vector, so only two iterations together give its rate.
        rate = where(decays, quotient(after, between), quotient(after, before) ** 0.5)
        self._certain_rate = where(doubtful, rate, self._certain_rate)
        return mode.unless(doubtful, Mode(rate, decays, limits=cosine < DECAY_COSINE))

    @cached_property
    def _power_iteration(self) -> PowerIteration:
        return PowerIteration(self._stepper)

    def _motion(self, step: Step, scale: Tensor) -> list[Tensor]:
        """The lengths of the step's change and of its bend, and whether an element rests."""
        layout, change = self._stepper.tolerance.layout, step.z1 - step.z0
        bend = torch.addcmul(
            change, layout.spread(self._stepper.clock.tensor(step.t0 - step.t1)), step.start_slope
        )
        lengths = [layout.length(change / scale), layout.length(bend / scale)]
        if self._elements > FEW_ELEMENTS:
            return [*lengths, torch.zeros_like(lengths[0])]
        return [*lengths, layout.flat(change == 0).any(-1).to(scale.dtype)]

    def _stage_products(self, step: Step, scale: Tensor) -> list[Tensor]:
        """The lengths of the two `stage_differences`, and their scalar product."""
        layout, stages = self._stepper.tolerance.layout, self._last_stages if self._is_late else step.stages
        if not stages:
            return []
        assert isinstance(self._tableau, Tableau)
        slopes, states = stage_differences(self._tableau, stages, scale, step.start_slope)
        return [layout.length(slopes), layout.length(states), layout.dot(slopes, states)]
