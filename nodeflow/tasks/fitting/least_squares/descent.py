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
_SAME_MINIMUM = 0.02  # in the scaled coordinates of `Unknowns`, and as a share of the loss


@dataclass(frozen=True)
class Options:
    radius: float  # the initial trust-region radius, for each unknown
    iterations: int
    tolerance: float  # stop when the predicted reduction is below this share of the loss
    known: "Outcome | None" = None  # a minimum that was found before, at which the descent may stop early


@dataclass
class Outcome:
    values: np.ndarray
    loss: float
    converged: bool
    solver_error: SolverError | None = None  # a failed solve that may have stopped the descent


def descend(
    residuals: Residuals, start: np.ndarray, guess: np.ndarray, lengths: np.ndarray | None, options: Options
) -> Outcome:
    """Fit the first `lengths` rows, or all. A failed solve is raised only if it is the one at `start`."""
    outcome = _Descent(residuals, start, guess, lengths, options).run()
    # Iteratively reweighted least squares: estimate the noise levels and the parameters in turn.
    for _ in range(_MOST_REWEIGHTINGS if residuals.noise.has_own_factors and lengths is None else 0):
        before, outcome = outcome, _Descent(residuals, outcome.values, guess, lengths, options).run()
        if outcome.loss >= before.loss * (1 - options.tolerance):
            break
    return outcome


class _Converged(Exception):
    """The predicted reduction is negligible. SciPy would go on with steps that only measure solver error."""


class _ReachedKnownMinimum(Exception):
    """The next step would end at `Options.known`."""


class _Descent:
    def __init__(
        self,
        residuals: Residuals,
        start: np.ndarray,
        guess: np.ndarray,
        lengths: np.ndarray | None,
        options: Options,
    ) -> None:
        self._residuals, self._start, self._lengths, self._options = residuals, start, lengths, options
        self._unknowns = unknowns = residuals.unknowns
        self._units = unknowns.units(start, guess)
        self._latest = self._best = (start, residuals.linearise(start, self._units, lengths))
        self._solver_error: SolverError | None = None
        found = self._latest[1]
        weights = residuals.weights(found)[found.columns] if lengths is None else np.ones(len(found.errors))
        # Normalise the residuals, so that SciPy's absolute thresholds do not depend on the units.
        self._weights = weights / (np.linalg.norm(weights * found.errors) or 1)
        # Without a weak prior, the first few rows could drive a parameter to zero for good.
        has_prior = unknowns.logarithmic | (np.arange(len(start)) >= unknowns.shared)
        self._with_prior = np.flatnonzero(has_prior & (lengths is not None))
        self._from_guess = -unknowns.moves_to(guess, start, self._units)
        self._prior = len(found.errors) ** -0.5
        # The Jacobian gains rows for damping and for the missing curvature, whose residuals are zero.
        self._padding = np.zeros(0 if residuals.is_sparse else 2 * len(start))
        self._curvature = MissingCurvature(len(self._padding) // 2)

    def run(self) -> Outcome:
        unknowns, options = self._unknowns, self._options
        # SciPy's first radius is the norm of its starting point, so the coordinates are offset by `radius`.
        ends = unknowns.moves_to(unknowns.bounds, self._start, self._units) + options.radius
        try:
            result = least_squares(
                self._errors,
                np.full(len(self._start), options.radius),
                self._jacobian,
                tuple(ends),
                ftol=max(min(options.tolerance, max(options.tolerance**2, 1e-8)), 1e-15),
                xtol=_SMALLEST_MOVE,
                gtol=1e-15,
                max_nfev=options.iterations + 1,
            )
            converged = result.status > 0
        except _ReachedKnownMinimum:
            assert options.known is not None
            return options.known
        except _Converged:
            converged, self._solver_error = True, None
        values, found = self._best
        return Outcome(values, self._residuals.loss(found), converged, self._solver_error)

    def _errors(self, x: np.ndarray) -> np.ndarray:
        moves = x - self._options.radius
        values = self._unknowns.moved(self._start, self._units, moves)
        if not np.array_equal(values, self._latest[0]):
            units = np.where(self._unknowns.logarithmic, values, self._units)
            try:
                self._latest = values, self._residuals.linearise(values, units, self._lengths)
            except SolverError as error:
                self._solver_error = error
                # Infinite residuals make SciPy shrink its trust region.
                return np.full(len(self._weights) + len(self._with_prior) + len(self._padding), np.inf)
        prior = self._prior * (self._from_guess + moves)[self._with_prior]
        self._vector = np.concatenate([self._weights * self._latest[1].errors, prior])
        return np.concatenate([self._vector, self._padding])

    def _jacobian(self, x: np.ndarray) -> Any:
        """SciPy calls this only at the point that it has just evaluated and accepted."""
        self._best, options = self._latest, self._options
        found: Linearisation = self._latest[1]
        jacobian = self._residuals.jacobian(found, self._weights)
        if self._residuals.is_sparse:
            prior = self._prior * sparse.identity(len(x), format="csr")[self._with_prior]
            return sparse.vstack([jacobian, prior], "csr")
        jacobian = np.vstack([jacobian, self._prior * np.eye(len(x))[self._with_prior]])
        # Without damping, solver error would push confounded parameters far along their flat direction.
        damping = np.diag(_DAMPING * np.linalg.norm(jacobian, axis=0))
        damped = np.vstack([jacobian, damping])
        step = np.linalg.lstsq(damped, np.pad(self._vector, (0, len(x))), rcond=None)[0]
        predicted_reduction = np.square(jacobian @ step).sum() / (self._vector @ self._vector or 1)
        if predicted_reduction <= options.tolerance or np.abs(step).max() < _SMALLEST_MOVE:
            raise _Converged
        if (known := options.known) and known.converged:
            to_known = self._unknowns.moves_to(known.values, self._start, self._units) + options.radius - x
            lowest = self._residuals.loss(found) * (1 - predicted_reduction)
            if np.abs(to_known + step).max() < _SAME_MINIMUM and lowest > known.loss * (1 - _SAME_MINIMUM):
                raise _ReachedKnownMinimum
        return np.vstack([damped, self._curvature.rows(x, self._vector, jacobian)])
