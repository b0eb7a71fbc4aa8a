"""Neural ODEs in PyTorch, trained with the Adaptive Checkpoint Adjoint method."""

from typing import TYPE_CHECKING

from nodeflow import moved
from nodeflow.lazy import import_on_use

if TYPE_CHECKING:
    from nodeflow.block import ODEBlock
    from nodeflow.compat import odeint, odeint_adjoint, odeint_dense, odeint_event
    from nodeflow.ode import (
        Attempt,
        Event,
        GradientError,
        MaxStepsError,
        NonFiniteError,
        Solution,
        Solver,
        SolverError,
        Stats,
        StepSizeError,
        Tableau,
        solve,
    )
else:
    __getattr__, __dir__ = import_on_use(globals(), ["ode", "block", "compat"])

moved.keep_old_modules()

__version__ = "0.2.0"

__all__ = [
    "Attempt",
    "Event",
    "GradientError",
    "MaxStepsError",
    "NonFiniteError",
    "ODEBlock",
    "Solution",
    "Solver",
    "SolverError",
    "Stats",
    "StepSizeError",
    "Tableau",
    "odeint",
    "odeint_adjoint",
    "odeint_dense",
    "odeint_event",
    "solve",
]
