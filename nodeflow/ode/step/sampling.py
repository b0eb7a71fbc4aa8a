"""Which steps renew an estimate of the Jacobian's eigenvalues."""

from nodeflow.ode.step.elementwise import Flags, Numbers, minimum, where

STEPS_BETWEEN_ESTIMATES = 5


class Sampling:
    """Every fifth attempt does, from the first on, and any that is five times as long as one since then.

    The Jacobian changes little in a few steps, so stiff and stabilised codes reuse what they know of it. All
    samples of a batch count their attempts alike, so their estimates fall into the same evaluations.
    """

    def __init__(self) -> None:
        self._attempts: Numbers = 0
        self._shortest: Numbers = 0.0  # since the last estimate; zero while another is overdue

    def is_due(self, size: Numbers) -> Flags:
        return size > STEPS_BETWEEN_ESTIMATES * self._shortest

    def count(self, size: Numbers, estimated: Flags) -> None:
        """Take an attempt. A sample that sat it out has a size of zero."""
        self._attempts = self._attempts + (size > 0)
        shortest = where(estimated, size, minimum(size, self._shortest))
        self._shortest = where(
            size > 0, shortest * (self._attempts % STEPS_BETWEEN_ESTIMATES > 0), self._shortest
        )
