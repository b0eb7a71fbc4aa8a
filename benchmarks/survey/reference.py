"""A system's outputs and gradient from SciPy's LSODA, which integrates the forward sensitivities with it."""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.integrate import odeint

from benchmarks.survey.systems import System

# A system that magnifies a change of its start this much counts as chaotic. No solver can meet a tolerance
# on it, since the error of every step is magnified as much.
MOST_MAGNIFICATION = 1e3
_IMAGINARY_STEP = 1e-30
_MOST_STEPS = 300_000  # between two outputs


class Reference(NamedTuple):
    z: np.ndarray  # at each time after the first
    gradient: np.ndarray  # of the loss, by the first state and then by each parameter
    is_chaotic: bool


def reference_for(system: System) -> Reference | None:
    """None if SciPy cannot solve it. Derivatives come from the complex step, which is exact to rounding."""
    states, sizes = len(system.z0), [value.size for value in system.parameters.values()]
    count = states + sum(sizes)
    of_start, *of_parameters = np.split(np.eye(count), np.cumsum([states, *sizes[:-1]]), axis=1)
    moved = {
        name: value + 1j * _IMAGINARY_STEP * directions.reshape(count, *value.shape)
        for (name, value), directions in zip(system.parameters.items(), of_parameters, strict=True)
    }

    def slopes(t: float, flat: np.ndarray) -> np.ndarray:
        rows = flat.reshape(-1, states)
        slope = system.field(np, t, rows[0] + 1j * _IMAGINARY_STEP * rows[1:], **moved)
        return np.concatenate([slope[0].real, slope.imag.ravel() / _IMAGINARY_STEP])

    def jacobian(t: float, flat: np.ndarray) -> np.ndarray:
        """The field's own, once for each row. That is close enough for Newton's method."""
        slope = system.field(
            np, t, flat[:states] + 1j * _IMAGINARY_STEP * np.eye(states), **system.parameters
        )
        return np.kron(np.eye(1 + count), slope.imag.T / _IMAGINARY_STEP)

    start, times = np.concatenate([system.z0, of_start.ravel()]), system.times
    tolerances = dict.fromkeys(("rtol", "atol"), 1e-4 * system.tolerance)
    try:
        with warnings.catch_warnings(action="error"):
            solved = odeint(
                slopes, start, times, Dfun=jacobian, tfirst=True, mxstep=_MOST_STEPS, **tolerances
            )
    except Warning:
        return None
    z, sensitivities = np.split(solved[1:].reshape(-1, 1 + count, states), [1], axis=1)
    gradient = np.einsum("tps,ts->p", sensitivities, system.weights)
    return Reference(z[:, 0], gradient, np.abs(sensitivities[:, :states]).max() > MOST_MAGNIFICATION)
