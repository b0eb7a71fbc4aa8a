"""Neural ODEs in PyTorch, trained with the Adaptive Checkpoint Adjoint method."""

from nodeflow import moved
from nodeflow.block import ODEBlock
from nodeflow.compat import odeint, odeint_adjoint, odeint_dense, odeint_event
from nodeflow.ode import (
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

moved.keep_old_modules()

__all__ = [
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
