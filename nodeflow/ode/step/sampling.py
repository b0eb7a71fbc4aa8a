"""Which steps renew an estimate of the Jacobian's eigenvalues."""

from nodeflow.ode.step.elementwise import Flags, Numbers, minimum, where

STEPS_BETWEEN_ESTIMATES = 4


class Sampling:
    """The first step does, then every fourth, and any that is twice as long as one since the last estimate.

    The Jacobian changes little in a few steps, so stiff and stabilised codes reuse what they know of it.
    """

    def __init__(self) -> None:
        self._steps: Numbers = 0
        self._shortest: Numbers = 0.0

    def is_due(self, size: Numbers) -> Flags:
        return (size > 2 * self._shortest) | ((size > 0) & (self._steps >= STEPS_BETWEEN_ESTIMATES))

    def count(self, size: Numbers, estimated: Flags) -> None:
        """Take an attempt. A sample that sat it out has a size of zero."""
        self._steps = where(estimated, 1, self._steps + (size > 0))
        self._shortest = where(
            estimated, size, where(size > 0, minimum(size, self._shortest), self._shortest)
        )
