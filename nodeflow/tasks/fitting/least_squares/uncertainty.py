"""Standard errors and intervals from the Jacobian at the fit, and which unknowns are not identifiable."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import stdtrit
from torch import Tensor

from nodeflow.data.trajectories.base import Trajectory
from nodeflow.tasks.fitting.least_squares.residuals import Residuals

_WIDEST_FACTOR = 100.0  # an interval that reaches further than this factor is uninformative
_NEAR_A_BOUND = 1e-3  # in the scaled coordinates of `Unknowns`
_NULL_SPACE_SHARE = 1e-4  # smaller entries of the projector onto the null space count as zero


class Uncertainty:
    """The covariance s^2 (J'J)^-1 of the scaled unknowns, with s^2 = SSE / (values - unknowns).

    Attributes:
        at_bound: The unknowns that sit at a bound. The others' errors treat them as fixed.
        insensitive: The unknowns that no fitted value depends on.
        confounded: Groups of unknowns that can change together without changing the fit.
        imprecise: The unknowns whose interval is too wide to mean anything.
        errors: The standard errors, in the unknowns' own units. These and the ends of the intervals,
            `lower` and `upper`, are NaN for all of the unknowns above.
        noise: Each measured column's estimated noise.
    """

    def __init__(self, residuals: Residuals, guess: Mapping[str, float], accuracy: float) -> None:
        """Linearise at the unknowns' current values. `accuracy` is the Jacobian's relative error."""
        self._residuals, unknowns = residuals, residuals.unknowns
        self.values = values = unknowns.read()
        self.names = unknowns.names
        self._units = units = unknowns.units(values, np.array([*map(guess.get, self.names, values)]))
        found = residuals.linearise(values, units, None)
        weights = residuals.weights(found)
        errors = weights[found.columns] * found.errors
        jacobian = residuals.jacobian(found, weights[found.columns])
        curvature = jacobian.T @ jacobian
        curvature = curvature.toarray() if sparse.issparse(curvature) else curvature
        self.count, self.sum_of_squares = len(errors), float(found.errors @ found.errors)
        self.solver_loss = accuracy**2 * float(curvature.trace()) / self.count

        below, above = np.abs(unknowns.moves_to(unknowns.bounds, values, units))
        descent = -(jacobian.T @ errors)
        room = np.where(descent < 0, below, above)
        self.insensitive = curvature.diagonal() == 0
        # SciPy never reaches a bound, so one counts as active if it is near and a step would cross it.
        near = room < _NEAR_A_BOUND
        active = near & (np.abs(descent) >= np.where(near, room, 0) * curvature.diagonal())
        self.at_bound = ~self.insensitive & (active | (np.minimum(below, above) < 1e-9))
        if self.at_bound.any():  # an unknown that only drifted to its bound is reported as confounded
            for group in _invert(curvature, ~self.insensitive, accuracy)[2]:
                self.at_bound[group] = False
        inverse, rank, self.confounded = _invert(curvature, ~(self.at_bound | self.insensitive), accuracy)

        self.freedom = self.count - rank
        variance = float(errors @ errors) / self.freedom if self.freedom > 0 else math.nan
        self.covariance, self._quantile = variance * inverse, stdtrit(max(self.freedom, 1), 0.975)
        with np.errstate(divide="ignore"):
            levels = residuals.noise.deviations(torch.from_numpy(math.sqrt(variance) / weights))
        self.noise = {residuals.data.column_names[i]: levels[i] for i in np.unique(found.columns)}
        self.is_weighted = not residuals.noise.is_uniform
        deviations = np.sqrt(self.covariance.diagonal().clip(0))
        half_widths = self._quantile * deviations
        undetermined = self.at_bound | self.insensitive
        for group in self.confounded:
            undetermined[group] = True
        too_wide = half_widths > np.where(unknowns.logarithmic, math.log(_WIDEST_FACTOR), _WIDEST_FACTOR)
        self.imprecise = ~undetermined & (too_wide | (half_widths > np.maximum(below, above)))
        deviations = np.where(undetermined | self.imprecise, math.nan, deviations)
        self.errors = deviations * units
        self.lower = unknowns.moved(values, units, -self._quantile * deviations)
        self.upper = unknowns.moved(values, units, self._quantile * deviations)

    def band(self, trajectories: Sequence[Trajectory]) -> list[tuple[Tensor, Tensor]]:
        """The curve and the half-width of its 95% band, for each of the leading training trajectories."""
        outputs = self._residuals.curves(trajectories, self.values, self._units)
        places = self._residuals.unknowns.columns(np.arange(len(trajectories)))
        bands = []
        for own, rows in zip(places, outputs.split([len(one.times) for one in trajectories]), strict=True):
            covariance = torch.from_numpy(self.covariance[np.ix_(own, own)])
            variances = (rows[:, 1:] * (covariance @ rows[:, 1:])).sum(1)
            bands.append((rows[:, 0], self._quantile * variances.clamp_min(0).sqrt()))
        return bands


def _invert(
    curvature: np.ndarray, among: np.ndarray, accuracy: float
) -> tuple[np.ndarray, int, list[np.ndarray]]:
    """The pseudo-inverse and rank of J'J over `among`, and the groups of unknowns in its null space."""
    free = np.flatnonzero(among)
    lengths = np.sqrt(curvature.diagonal()[free])
    eigenvalues, eigenvectors = np.linalg.eigh(curvature[np.ix_(free, free)] / lengths / lengths[:, None])
    kept = eigenvalues > accuracy**2
    flat = np.abs(eigenvectors[:, ~kept] @ eigenvectors[:, ~kept].T) > _NULL_SPACE_SHARE
    labels = connected_components(sparse.csr_matrix(flat))[1] if flat.any() else np.zeros(len(free))
    scaled = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]) / lengths[:, None]
    inverse = np.zeros_like(curvature)
    inverse[np.ix_(free, free)] = scaled @ scaled.T
    groups = [free[labels == label] for label in np.unique(labels[flat.diagonal()])]
    return inverse, int(kept.sum()), groups
