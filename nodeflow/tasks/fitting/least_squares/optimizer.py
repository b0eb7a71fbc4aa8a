"""The optimiser that stands for Gauss-Newton in a config."""

from collections.abc import Callable
from typing import Any

import torch

from nodeflow.tasks.lbfgs import BacktrackingLBFGS


class GaussNewton(BacktrackingLBFGS):
    """Selects a trust-region Gauss-Newton method, SciPy's `least_squares`, for an `ODEFit`.

    The Jacobian comes from forward sensitivities. The optimiser falls back to L-BFGS if the network has
    neural layers or more than 50 parameters, or if the solver's gradient method is not aca.

    Args:
        params: The parameters, as one group.
        lr: About how far a parameter may move in the first iteration: in its logarithm if it is positive,
            and otherwise as a share of its size. The limit grows while such moves succeed.
        max_iter: Iterations in each step.
        history_size: For L-BFGS, the number of past iterations from which the curvature is estimated.
        tolerance: Stop when an iteration's predicted reduction is less than this share of the loss.
    """

    has_jacobian = False  # if True, the task updates the parameters itself, using these settings

    def step(self, closure: Callable[[], Any] | None = None) -> float:  # type: ignore[override]
        if not self.has_jacobian or closure is None:
            return super().step(closure)
        with torch.enable_grad():
            return float(closure().detach())
