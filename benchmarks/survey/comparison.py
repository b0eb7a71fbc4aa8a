"""One system solved by nodeflow, and how far that is from the reference."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.survey.reference import Reference
from benchmarks.survey.systems import System
from nodeflow import MaxStepsError, Solver, solve

# In tolerances. Errors add up over a long solve, so only a right value calls for a right gradient.
RIGHT_VALUE, RIGHT_GRADIENT = 10, 100


class Result(NamedTuple):
    """The errors are the largest among the entries, in units of `atol + rtol * size`.

    Attributes:
        value_error: Each output is measured against its own size. NaN if the solve ran out of steps.
        gradient_error: The size is that of the gradient's largest entry.
        entry_error: The size is each entry's own, which asks more of a small entry beside a large one.
    """

    value_error: float = np.nan
    gradient_error: float = np.nan
    entry_error: float = np.nan
    warned: bool = False
    evaluations: int = 0
    engine: str = ""

    @property
    def has_right_value(self) -> bool:
        return self.value_error <= RIGHT_VALUE

    @property
    def is_silently_wrong(self) -> bool:
        return self.has_right_value and not (self.gradient_error <= RIGHT_GRADIENT or self.warned)


def compare(system: System, reference: Reference, **settings: Any) -> Result:
    z0 = torch.tensor(system.z0, requires_grad=system.learns_start)
    parameters = {name: torch.tensor(value, requires_grad=True) for name, value in system.parameters.items()}
    solver, equations = Solver(system.method, system.tolerance, system.tolerance, **settings), system.field
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            solution = solve(lambda t, z: equations(torch, t, z, **parameters), z0, system.times, solver)
        except MaxStepsError:
            return Result()
        z, inputs = solution.z[1:], [z0] * system.learns_start + [*parameters.values()]
        parts = torch.autograd.grad(z, inputs, torch.from_numpy(system.weights))
    gradient = torch.cat([part.flatten() for part in parts])
    expected = reference.gradient[-len(gradient) :]

    def error(actual: torch.Tensor, expected: np.ndarray, size: np.ndarray) -> float:
        return float((np.abs(actual.detach().numpy() - expected) / (1 + size)).max() / system.tolerance)

    return Result(
        error(z, reference.z, np.abs(reference.z)),
        error(gradient, expected, np.abs(expected).max()),
        error(gradient, expected, np.abs(expected)),
        bool(caught),
        solution.stats.nfe_forward,
        solution.stats.engine,
    )
