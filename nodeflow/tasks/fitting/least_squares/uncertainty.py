"""Standard errors and intervals from the Jacobian at the fit, and what the data leave open."""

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

_WIDEST_FACTOR = 100.0  # an interval that reaches further from its value says nothing
_NEAR_A_BOUND = 1e-3  # in moves
_PART_IN_A_VALLEY = 1e-4  # the square of an unknown's share in a direction that changes nothing


class Uncertainty:
    """The covariance s^2 (J'J)^-1 of the moves, with s^2 = SSE / (values - unknowns).

    Attributes:
        at_bound: The unknowns that sit at a bound. The others' errors take them as fixed.
        idle: Those that no fitted value depends on.
        valleys: Groups of them that can move together without changing the fit.
        vague: Those whose interval is too wide to mean anything.
        errors: The standard errors in their own units. These and the ends of the intervals, `lower` and
            `upper`, are NaN for all of the above.
        noise: Each measured column's estimated noise.
    """

    def __init__(self, residuals: Residuals, guess: Mapping[str, float], accuracy: float) -> None:
        """At the unknowns' present values. `accuracy` is the relative one of the Jacobian."""
        self._residuals, unknowns = residuals, residuals.unknowns
        self.values = values = unknowns.read()
        self.names = unknowns.names
        self._units = units = unknowns.units(values, np.array([*map(guess.get, self.names, values)]))
        found = residuals.linearise(values, units, None)
        weights = residuals.weights(found)
        errors, jacobian = (
            weights[found.columns] * found.errors,
            residuals.jacobian(found, weights[found.columns]),
        )
        curvature = jacobian.T @ jacobian
        curvature = curvature.toarray() if sparse.issparse(curvature) else curvature
        self.count, self.sum_of_squares = len(errors), float(found.errors @ found.errors)
        self.solver_loss = accuracy**2 * float(curvature.trace()) / self.count

        below, above = (
            np.abs(unknowns.moves_to(end, values, units)) for end in (unknowns.lower, unknowns.upper)
        )
        descent = -(jacobian.T @ errors)
        room = np.where(descent < 0, below, above)
        self.idle = curvature.diagonal() == 0
        # The method stays strictly inside, so a bound holds what is near it and would go on across it.
        near = room < _NEAR_A_BOUND
        pressing = near & (np.abs(descent) >= np.where(near, room, 0) * curvature.diagonal())
        self.at_bound = ~self.idle & (pressing | (np.minimum(below, above) < 1e-9))
        if self.at_bound.any():  # a bound that has only ended a valley determines nothing
            for valley in _invert(curvature, ~self.idle, accuracy)[2]:
                self.at_bound[valley] = False
        inverse, rank, self.valleys = _invert(curvature, ~(self.at_bound | self.idle), accuracy)

        self.freedom = self.count - rank
        variance = float(errors @ errors) / self.freedom if self.freedom > 0 else math.nan
        self.covariance, self._quantile = variance * inverse, stdtrit(max(self.freedom, 1), 0.975)
        with np.errstate(divide="ignore"):
            levels = residuals.noise.deviations(torch.from_numpy(math.sqrt(variance) / weights))
        self.noise = {
            residuals.data.column_names[column]: levels[column] for column in np.unique(found.columns)
        }
        self.is_weighted = not residuals.noise.is_uniform
        deviations = np.sqrt(self.covariance.diagonal().clip(0))
        reach = self._quantile * deviations
        open_ = self.at_bound | self.idle
        for valley in self.valleys:
            open_[valley] = True
        too_wide = reach > np.where(unknowns.logarithmic, math.log(_WIDEST_FACTOR), _WIDEST_FACTOR)
        self.vague = ~open_ & (too_wide | (reach > np.maximum(below, above)))
        deviations = np.where(open_ | self.vague, math.nan, deviations)
        self.errors = deviations * units
        self.lower, self.upper = (
            unknowns.moved(values, units, side * self._quantile * deviations) for side in (-1, 1)
        )

    def band(self, trajectories: Sequence[Trajectory]) -> list[tuple[Tensor, Tensor]]:
        """For the first training trajectories at any times, the curves and their 95% bands' half-widths."""
        jets = self._residuals.curves(trajectories, self.values, self._units)
        places = self._residuals.unknowns.columns(np.arange(len(trajectories)))
        bands = []
        for own, jet in zip(places, jets.split([len(one.times) for one in trajectories]), strict=True):
            covariance = torch.from_numpy(self.covariance[np.ix_(own, own)])
            variances = (jet[:, 1:] * (covariance @ jet[:, 1:])).sum(1)
            bands.append((jet[:, 0], self._quantile * variances.clamp_min(0).sqrt()))
        return bands


def _invert(
    curvature: np.ndarray, among: np.ndarray, accuracy: float
) -> tuple[np.ndarray, int, list[np.ndarray]]:
    """The inverse and the rank in the directions that the data see, and the valleys that the others make."""
    free = np.flatnonzero(among)
    lengths = np.sqrt(curvature.diagonal()[free])
    strengths, directions = np.linalg.eigh(curvature[np.ix_(free, free)] / lengths / lengths[:, None])
    seen = strengths > accuracy**2
    flat = np.abs(directions[:, ~seen] @ directions[:, ~seen].T) > _PART_IN_A_VALLEY
    labels = connected_components(sparse.csr_matrix(flat))[1] if flat.any() else np.zeros(len(free))
    scaled = directions[:, seen] / np.sqrt(strengths[seen]) / lengths[:, None]
    inverse = np.zeros_like(curvature)
    inverse[np.ix_(free, free)] = scaled @ scaled.T
    return inverse, int(seen.sum()), [free[labels == label] for label in np.unique(labels[flat.diagonal()])]
