"""Tightening the tolerances of a long solve, whose steps' errors add up.

Tolerances bound the error of one step. In a lasting motion, such as an oscillation, nothing damps those
errors, and the gradient suffers more from their sum than the state does. So once the sum has passed an
allowance, each further allowance that is used up tightens the tolerances by a factor of e. The sum then grows
only with the logarithm of the solve's length. A damped system that is driven does forget its errors, but the
solver knows only the fastest mode, and so cannot rule out a slower one that lasts.

Tightening must never be why a solve fails. It makes no step shorter than `min_step`. Once a quarter of
`max_steps` is used, it makes none shorter than would cross the interval in half of them. If the solve still
meets a limit, `run.py` starts again without tightening.
"""

import math
import warnings

from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.step.elementwise import Numbers, any_of, maximum, minimum, quotient, size_of_step, where
from nodeflow.ode.step.stepper import Stepper
from nodeflow.ode.step.tolerance import Levels, loosest

# Tightening makes the steps at most this many times shorter, which bounds its cost.
MOST_SHORTENING = 3.0
# The sum, in tolerances, at which the user is told that the steps could not be shortened enough.
WARNING_SUM = 1000.0
# Tightening stops this factor above `min_step`, so that rounding cannot reject a step of that size.
MIN_STEP_MARGIN = 1.01


def allowed_sum(rtol: Levels, level: float) -> float:
    """In tolerances: 40 of them or 0.01%, whichever is less, but at least one."""
    return max(1.0, min(40.0, 1e-4 / (loosest(rtol) or level)))


def warn_of_accumulated_error() -> None:
    warnings.warn(
        f"The errors of this solve's steps add up to over {WARNING_SUM:.0f} tolerances, so its gradient may "
        "be inaccurate. Raise max_steps or lower min_step, so that the solver has room to shorten the steps, "
        "or use float64, a method of higher order, or a shorter interval.",
        RuntimeWarning,
        stacklevel=2,
    )


class AccumulatedError:
    """The sum of the accepted steps' errors, for the whole state or for each sample."""

    def __init__(self, stepper: Stepper, settings: AdaptiveSteps) -> None:
        level, self._order = stepper.tolerance.level, stepper.tableau.error_order
        self._allowed, self._max_steps = allowed_sum(stepper.tolerance.rtol, level), settings.max_steps
        self._min_step = MIN_STEP_MARGIN * settings.min_step
        self._length = size_of_step(stepper.clock.start, stepper.clock.end)
        # No step size brings an error below the field's rounding.
        self._most_factor = (
            min(MOST_SHORTENING**self._order, level / stepper.noise) if settings.tightens else 1.0
        )
        self._warning_sum = WARNING_SUM * max(stepper.noise / level, 1.0)
        self._sum: Numbers = 0.0
        self._attempts, self.has_tightened = 0, False

    def tightened(self, ratio: Numbers, size: Numbers) -> Numbers:
        """The error ratio of a step of this size, by the tightened tolerances."""
        if self._most_factor <= 1 or not any_of(self._sum > self._allowed):
            return ratio
        self.has_tightened = True
        tightened = ratio * math.e ** minimum(self._sum / self._allowed - 1, math.log(self._most_factor))
        shortest = self._min_step
        if self._attempts > self._max_steps / 4:
            shortest = maximum(shortest, 2 * self._length / self._max_steps)
        # As an error ratio, this makes the controller aim at the shortest step.
        room = where(shortest < math.inf, minimum(quotient(size, shortest, math.inf), 1e3), 0.0)
        return maximum(ratio, minimum(tightened, room**self._order))

    def add(self, error: Numbers) -> None:
        """Count an attempt with its error in tolerances, which is zero unless it was accepted."""
        self._sum, self._attempts = self._sum + error, self._attempts + 1

    def warn_if_large(self) -> None:
        if any_of(self._sum > self._warning_sum):
            warn_of_accumulated_error()
