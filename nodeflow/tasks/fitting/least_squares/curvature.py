"""The part of the loss's curvature that Gauss-Newton leaves out: the errors times their second derivatives.

Where two rates can almost swap roles, it is all the curvature there is, and without it a fit zigzags for
hundreds of iterations. This is the secant estimate of Dennis, Gay and Welsch's NL2SOL.
"""

import numpy as np


class MissingCurvature:
    def __init__(self, unknowns: int) -> None:
        self._estimate = np.zeros((unknowns, unknowns))
        self._before: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def rows(self, x: np.ndarray, errors: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Take in an accepted point. Added to the Jacobian with errors of zero, the rows supply the estimate.

        They are zero unless it would have foretold the last step's gain better than Gauss-Newton did.
        """
        before, self._before = self._before, (x.copy(), errors, jacobian)
        if before is None:
            return np.zeros_like(self._estimate)
        step, old_errors, old_jacobian = x - before[0], *before[1:]
        surprise = errors @ errors - np.square(old_errors + old_jacobian @ step).sum()
        foretold = step @ self._estimate @ step
        self._update(
            step, (jacobian - old_jacobian).T @ errors, jacobian.T @ errors - old_jacobian.T @ old_errors
        )
        if abs(surprise - foretold) >= abs(surprise):
            return np.zeros_like(self._estimate)
        strengths, directions = np.linalg.eigh(self._estimate)
        return (directions * np.sqrt(strengths.clip(0))).T

    def _update(self, step: np.ndarray, wanted: np.ndarray, change: np.ndarray) -> None:
        """Make the estimate take `step` to `wanted`. `change` is that of the gradient."""
        if abs(present := step @ self._estimate @ step) > abs(step @ wanted):
            self._estimate *= abs(step @ wanted / present)
        if change @ step > 0:
            lack, along = wanted - self._estimate @ step, change / (change @ step)
            self._estimate += (
                np.outer(lack, along) + np.outer(along, lack) - lack @ step * np.outer(along, along)
            )
