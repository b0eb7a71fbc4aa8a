"""The part of the Hessian that Gauss-Newton leaves out: the residuals times their second derivatives.

Where two rates can almost swap roles, this is all the curvature there is, and without it a fit zigzags for
hundreds of iterations. It is estimated by the secant update of Dennis, Gay and Welsch's NL2SOL.
"""

import numpy as np


class MissingCurvature:
    def __init__(self, unknowns: int) -> None:
        self._estimate = np.zeros((unknowns, unknowns))
        self._before: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def rows(self, x: np.ndarray, errors: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Update the estimate S at an accepted point, and return rows R with R'R = S for the Jacobian.

        The rows are zero unless S would have improved the prediction of the last step's reduction.
        """
        before, self._before = self._before, (x.copy(), errors, jacobian)
        if before is None:
            return np.zeros_like(self._estimate)
        step, old_errors, old_jacobian = x - before[0], *before[1:]
        model_error = errors @ errors - np.square(old_errors + old_jacobian @ step).sum()
        predicted = step @ self._estimate @ step
        gradient_change = jacobian.T @ errors - old_jacobian.T @ old_errors
        self._update(step, (jacobian - old_jacobian).T @ errors, gradient_change)
        if abs(model_error - predicted) >= abs(model_error):
            return np.zeros_like(self._estimate)
        eigenvalues, eigenvectors = np.linalg.eigh(self._estimate)
        return (eigenvectors * np.sqrt(eigenvalues.clip(0))).T

    def _update(self, step: np.ndarray, wanted: np.ndarray, change: np.ndarray) -> None:
        """Enforce the secant condition S step = wanted. `change` is the change in the gradient."""
        if abs(present := step @ self._estimate @ step) > abs(step @ wanted):
            self._estimate *= abs(step @ wanted / present)
        if change @ step > 0:
            deficit, along = wanted - self._estimate @ step, change / (change @ step)
            symmetric = np.outer(deficit, along) + np.outer(along, deficit)
            self._estimate += symmetric - deficit @ step * np.outer(along, along)
