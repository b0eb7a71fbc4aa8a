"""Tightening the tolerances of a long solve, whose steps' errors add up.

Tolerances bound the error of one step. In a lasting motion, such as an oscillation, nothing damps those
errors, and the gradient suffers more from their sum than the state does. So once the sum has passed an
allowance, each further allowance that is used up tightens the tolerances by a factor of e. The sum then grows
only with the logarithm of the solve's length.
"""

import math
import warnings

from nodeflow.ode.step.elementwise import Numbers, any_of, maximum, minimum, quotient, size_of_step
from nodeflow.ode.step.stepper import Stepper

# Tightening makes the steps at most this many times shorter, which bounds its cost.
MOST_SHORTENING = 3.0
# The sum, in tolerances, at which the user is told that the steps could not be shortened enough.
WARNING_SUM = 1000.0


def allowed_sum(level: float) -> float:
    """In tolerances: 40 of them or 0.01%, whichever is less, but at least one."""
    return max(1.0, min(40.0, 1e-4 / level))


def warn_of_accumulated_error() -> None:
    warnings.warn(
        f"The errors of this solve's steps add up to over {WARNING_SUM:.0f} tolerances, so its gradient may "
        "be inaccurate. Raise max_steps, so that the solver has room to shorten the steps, or use float64, a "
        "method of higher order, or a shorter interval.",
        RuntimeWarning,
        stacklevel=2,
    )


class AccumulatedError:
    """The sum of the accepted steps' errors, for the whole state or for each sample."""

    def __init__(self, stepper: Stepper, max_steps: float) -> None:
        level, self._order = stepper.tolerance.level, stepper.tableau.error_order
        self._allowed = allowed_sum(level)
        # No step size brings an error below the field's rounding.
        self._most_factor = min(MOST_SHORTENING**self._order, level / stepper.noise)
        self._warning_sum = WARNING_SUM * max(stepper.noise / level, 1.0)
        # Tightening must not be why a solve runs out of steps, so it may use only half of them.
        length = size_of_step(stepper.clock.start, stepper.clock.end)
        self._most_steps_per_time = quotient(min(max_steps, 1e30) / 2, length)
        self._sum: Numbers = 0.0

    def tightened(self, ratio: Numbers, size: Numbers) -> Numbers:
        """The error ratio of a step of this size, by the tightened tolerances."""
        if not any_of(self._sum > self._allowed):
            return ratio
        factor = math.e ** minimum(self._sum / self._allowed - 1, math.log(self._most_factor))
        of_shortest = minimum(size * self._most_steps_per_time, 1e3) ** self._order
        return maximum(ratio, minimum(ratio * factor, of_shortest))

    def add(self, error: Numbers) -> None:
        """Take the error of an accepted step, in tolerances."""
        before, self._sum = self._sum, self._sum + error
        if any_of((before <= self._warning_sum) & (self._sum > self._warning_sum)):
            warn_of_accumulated_error()
