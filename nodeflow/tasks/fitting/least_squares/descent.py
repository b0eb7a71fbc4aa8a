"""One run of SciPy's trust-region method, from one starting point."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from nodeflow import SolverError
from nodeflow.tasks.fitting.least_squares.curvature import MissingCurvature
from nodeflow.tasks.fitting.least_squares.residuals import Linearisation, Residuals

_SMALLEST_MOVE = 1e-11
_MOST_REWEIGHTINGS = 30
_DAMPING = 1e-5
_SAME_PLACE = 0.02  # in moves


@dataclass(frozen=True)
class Effort:
    reach: float  # of the first iteration, for each unknown
    iterations: int
    tolerance: float  # the share of the loss that is not worth another iteration
    known: "Outcome | None" = None  # a fit that is not worth finding again


@dataclass
class Outcome:
    values: np.ndarray
    loss: float
    converged: bool
    obstacle: SolverError | None = None  # a failure that kept it from going on


def descend(
    residuals: Residuals, start: np.ndarray, guess: np.ndarray, lengths: np.ndarray | None, effort: Effort
) -> Outcome:
    """Fit the first `lengths` rows, or all. It raises only if `start` itself cannot be solved."""
    outcome = _Descent(residuals, start, guess, lengths, effort).run()
    # Noise levels that are estimated and the parameters take turns, and each turn lowers the loss.
    for _ in range(_MOST_REWEIGHTINGS if residuals.noise.has_own_factors and lengths is None else 0):
        before, outcome = outcome, _Descent(residuals, outcome.values, guess, lengths, effort).run()
        if outcome.loss >= before.loss * (1 - effort.tolerance):
            break
    return outcome


class _Settled(Exception):
    """SciPy would go on until it has measured that a step is not worth taking, in the solver's noise."""


class _Found(Exception):
    """The next step would lead to the known fit."""


class _Descent:
    def __init__(
        self,
        residuals: Residuals,
        start: np.ndarray,
        guess: np.ndarray,
        lengths: np.ndarray | None,
        effort: Effort,
    ) -> None:
        self._residuals, self._start, self._lengths, self._effort = residuals, start, lengths, effort
        self._unknowns = unknowns = residuals.unknowns
        self._units = unknowns.units(start, guess)
        self._latest = self._best = (start, residuals.linearise(start, self._units, lengths))
        self._obstacle: SolverError | None = None
        found = self._latest[1]
        weights = residuals.weights(found)[found.columns] if lengths is None else np.ones(len(found.errors))
        # With errors of length 1, SciPy's absolute thresholds do not depend on the units.
        self._weights = weights / (np.linalg.norm(weights * found.errors) or 1)
        # Without a weak prior, the first few rows could drive a parameter to zero for good.
        held = unknowns.logarithmic | (np.arange(len(start)) >= unknowns.shared)
        self._held = np.flatnonzero(held & (lengths is not None))
        self._from_guess = -unknowns.moves_to(guess, start, self._units)
        self._prior = len(found.errors) ** -0.5
        # The errors that go with the rows of damping and of curvature.
        self._padding = np.zeros(0 if residuals.is_sparse else 2 * len(start))
        self._curvature = MissingCurvature(len(self._padding) // 2)

    def run(self) -> Outcome:
        unknowns, effort = self._unknowns, self._effort
        # SciPy's first trust region is as large as its starting point, so the moves count from `reach`.
        ends = [
            unknowns.moves_to(end, self._start, self._units) + effort.reach
            for end in (unknowns.lower, unknowns.upper)
        ]
        try:
            result = least_squares(
                self._errors,
                np.full(len(self._start), effort.reach),
                self._jacobian,
                ends,
                ftol=max(min(effort.tolerance, max(effort.tolerance**2, 1e-8)), 1e-15),
                xtol=_SMALLEST_MOVE,
                gtol=1e-15,
                max_nfev=effort.iterations + 1,
            )
            converged = result.status > 0
        except _Found:
            assert effort.known is not None
            return effort.known
        except _Settled:
            converged, self._obstacle = True, None
        values, found = self._best
        return Outcome(values, self._residuals.loss(found), converged, self._obstacle)

    def _errors(self, x: np.ndarray) -> np.ndarray:
        moves = x - self._effort.reach
        values = self._unknowns.moved(self._start, self._units, moves)
        if not np.array_equal(values, self._latest[0]):
            units = np.where(self._unknowns.logarithmic, values, self._units)
            try:
                self._latest = values, self._residuals.linearise(values, units, self._lengths)
            except SolverError as error:
                self._obstacle = error
                return np.full(
                    len(self._weights) + len(self._held) + len(self._padding), np.inf
                )  # which shortens the step
        prior = self._prior * (self._from_guess + moves)[self._held]
        self._vector = np.concatenate([self._weights * self._latest[1].errors, prior])
        return np.concatenate([self._vector, self._padding])

    def _jacobian(self, x: np.ndarray) -> Any:
        """SciPy asks for it at the point that it has just evaluated and accepted."""
        self._best = self._latest
        found: Linearisation = self._latest[1]
        jacobian = self._residuals.jacobian(found, self._weights)
        if self._residuals.is_sparse:
            return sparse.vstack(
                [jacobian, self._prior * sparse.identity(len(x), format="csr")[self._held]], "csr"
            )
        jacobian = np.vstack([jacobian, self._prior * np.eye(len(x))[self._held]])
        # Where parameters cannot be told apart, the solver's noise would send them far along their valley.
        damping = np.diag(_DAMPING * np.linalg.norm(jacobian, axis=0))
        damped = np.vstack([jacobian, damping])
        step = np.linalg.lstsq(damped, np.pad(self._vector, (0, len(x))), rcond=None)[0]
        promise = np.square(jacobian @ step).sum() / (self._vector @ self._vector or 1)
        if promise <= self._effort.tolerance or np.abs(step).max() < _SMALLEST_MOVE:
            raise _Settled
        if (known := self._effort.known) and known.converged:
            way = self._unknowns.moves_to(known.values, self._start, self._units) + self._effort.reach - x
            lowest = self._residuals.loss(found) * (1 - promise)
            if np.abs(way + step).max() < _SAME_PLACE and lowest > known.loss * (1 - _SAME_PLACE):
                raise _Found
        return np.vstack([damped, self._curvature.rows(x, self._vector, jacobian)])
