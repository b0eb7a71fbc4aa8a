"""Estimating the spectral radius of the field's Jacobian, which is the rate of its fastest mode.

The stages of an explicit step show that rate at no cost, provided that the mode takes part in the motion.
Where it may not, and the answer matters, a power iteration finds the rate with one more evaluation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from nodeflow.ode.methods.tableau import Tableau
from nodeflow.ode.step.elementwise import (
    Flags,
    Numbers,
    any_of,
    minimum,
    negation,
    quotient,
    size_of_step,
    where,
)
from nodeflow.ode.step.power_iteration import PowerIteration
from nodeflow.ode.step.runge_kutta import Sum

if TYPE_CHECKING:
    from nodeflow.ode.step.stepper import Step, Stepper

# A vector that the Jacobian reverses to within this cosine is taken for a mode of plain decay.
DECAY_COSINE = 0.95
STEPS_BETWEEN_ESTIMATES = 5


def fast_step(tableau: Tableau, level: float) -> float:
    """The step size times a mode's rate, above which that mode, and not accuracy, may limit the steps."""
    accurate = (level / tableau.error_constant) ** (1 / tableau.error_order)
    return min(5 * accurate, tableau.stability_limit / 2)


def stage_differences(
    tableau: Tableau, stages: Sequence[Tensor], scale: Tensor, *end_slope: Tensor
) -> tuple[Tensor, Tensor]:
    """Two vectors in units of `scale`. The first is the step size times the Jacobian times the second."""
    weights = tableau.stage_difference
    of_slopes = Sum.of([*weights.of_slopes, weights.of_end_slope]).value([*stages, *end_slope])
    return of_slopes / scale, Sum.of(weights.of_states).value(stages) / scale


class Mode(NamedTuple):
    rate: Numbers = 0.0  # the modulus of its eigenvalue
    decays: Flags = False  # whether it decays without oscillating
    limits: Flags = False  # whether it bounds a stable step: its rate is certain, and it does not grow

    def replaced(self, rows: Flags, other: Mode) -> Mode:
        return Mode(*(where(rows, theirs, own) for own, theirs in zip(self, other, strict=True)))


class SpectralRadiusEstimator:
    """Follows the fastest mode from step to step, for the whole state or for each sample.

    Args:
        read: Gets the values of some tensors from the device.
        noise: The length, in units of the tolerance, below which a difference of states is rounding.
    """

    def __init__(self, tableau: Tableau, stepper: Stepper, read: Callable[..., Any], noise: float) -> None:
        self._tableau, self._stepper, self._read, self._noise = tableau, stepper, read, noise
        self._fast = fast_step(tableau, stepper.tolerance.level)
        # Some methods' stages show the mode only together with the first stage of the next step.
        self._is_late = bool(tableau.stage_difference.of_end_slope)
        self._last_stages: Sequence[Tensor] | None = None
        self._last_size: Numbers = 0.0  # of the last attempt, if it was accepted
        self._certain_rate: Numbers = 0.0

    def readings(self, step: Step, scale: Tensor) -> list[Tensor]:
        """The lengths of the two `stage_differences` and their scalar product, if there are stages."""
        layout, stages = self._stepper.tolerance.layout, self._last_stages if self._is_late else step.stages
        if not stages:
            return []
        slopes, states = stage_differences(self._tableau, stages, scale, step.start_slope)
        return [layout.length(slopes), layout.length(states), layout.dot(slopes, states)]

    def is_ready(self, step: Step) -> Flags:
        """Whether an estimate is best made now, and not after the next accepted step."""
        return not self._is_late or (self._last_size > 0) | (step.t0 == self._stepper.clock.start)

    def estimate(
        self,
        step: Step,
        size: Numbers,
        rows: Flags,
        rests: Flags,
        is_quiet: Flags,
        readings: Sequence[Numbers],
    ) -> Mode:
        """The fastest mode of some rows, whose steps have about this size.

        Args:
            rests: The rows that do not move, whose stages may show no mode at all.
            is_quiet: The rows in which some element hardly moves, so that the stages may miss its mode.
        """
        mode = self._from_stages(step, rows, *readings) if readings else Mode()
        # Slow motion dilutes a fast mode in the stages, and one that the steps damp vanishes from them.
        confirmed = mode.decays & (mode.rate >= self._certain_rate / 2) & negation(is_quiet)
        is_fast = (size * mode.rate > self._fast) | (
            size * self._certain_rate > self._tableau.stability_limit / 2
        )
        doubtful = rows & negation(confirmed) & (rests | is_quiet | is_fast)
        if any_of(doubtful):
            mode = mode.replaced(doubtful, self._from_power_iteration(step, doubtful))
        self._certain_rate = where(confirmed | doubtful, mode.rate, self._certain_rate)
        return mode

    def note(self, step: Step, accepted: Flags) -> None:
        """Remember the stages of an attempt, for a method that needs the next step's first stage too."""
        if self._is_late:
            self._last_stages = [stage.detach() for stage in step.stages or ()]
            self._last_size = size_of_step(step.t0, step.t1) * accepted

    def _from_stages(self, step: Step, rows: Flags, slopes: Numbers, states: Numbers, both: Numbers) -> Mode:
        size = size_of_step(step.t0, step.t1)
        if self._is_late:
            size = self._last_size * self._stepper.is_smooth_at(step.t0)
        visible = rows & (size * states > self._noise)
        decays = visible & (quotient(both, slopes * states) < -DECAY_COSINE)
        return Mode(visible * quotient(slopes, size * states), decays, limits=decays)

    def _from_power_iteration(self, step: Step, rows: Flags) -> Mode:
        before, between, after, both = self._read(*self._power_iteration.advance(step, rows))
        cosine = quotient(self._stepper.clock.direction * both, between * after)
        # An oscillation turns the vector, so only two iterations together give its rate. Where position and
        # speed differ in scale, it can seem to reverse the vector, but then stretches it far less than that.
        last, mean = quotient(after, between), quotient(after, before) ** 0.5
        decays = (cosine < -DECAY_COSINE) & (2 * last >= mean)
        return Mode(where(decays, last, mean), decays, limits=cosine < DECAY_COSINE)

    @cached_property
    def _power_iteration(self) -> PowerIteration:
        return PowerIteration(self._stepper)


class Sampling:
    """Says which attempts renew an estimate of the Jacobian's eigenvalues.

    Every fifth attempt does, from the first on, and so does any that is five times as long as one since then.
    The Jacobian changes little in a few steps, so stiff and stabilised codes reuse what they know of it. All
    samples of a batch count their attempts alike, so their estimates fall into the same evaluations.
    """

    def __init__(self) -> None:
        self._attempts: Numbers = 0
        self._shortest: Numbers = 0.0  # since the last estimate; zero while another is overdue

    def is_due(self, size: Numbers) -> Flags:
        return size > STEPS_BETWEEN_ESTIMATES * self._shortest

    def count(self, size: Numbers, estimated: Flags) -> None:
        """Count an attempt. A sample that took no part in it has a size of zero."""
        self._attempts = self._attempts + (size > 0)
        shortest = where(estimated, size, minimum(size, self._shortest))
        self._shortest = where(
            size > 0, shortest * (self._attempts % STEPS_BETWEEN_ESTIMATES > 0), self._shortest
        )
