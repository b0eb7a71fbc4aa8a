"""The solver core, on torch alone."""

from nodeflow.ode.control.step_size import Attempt
from nodeflow.ode.errors import GradientError, MaxStepsError, NonFiniteError, SolverError, StepSizeError
from nodeflow.ode.methods.tableau import Tableau
from nodeflow.ode.solution import Event, Solution, Stats
from nodeflow.ode.solve import solve
from nodeflow.ode.solver import Solver

__all__ = [
    "Attempt",
    "Event",
    "GradientError",
    "MaxStepsError",
    "NonFiniteError",
    "Solution",
    "Solver",
    "SolverError",
    "Stats",
    "StepSizeError",
    "Tableau",
    "solve",
]
