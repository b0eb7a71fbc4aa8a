"""SciPy's `solve_ivp`, behind steps from each output time to the next."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.errors import SolverError
from nodeflow.ode.step.stepper import Step, Stepper


class ScipyStepper(Stepper):
    """Solves the whole interval in its first step, and reads each step's end off that solution.

    Args:
        options: torchdiffeq's `solver`, `min_step` and `max_step`.
    """

    def __init__(self, options: dict[str, Any], *parts: Any, **named: Any) -> None:
        super().__init__(*parts, **named)
        self._method = options.get("solver", "LSODA")
        self._limits = {name: float(options[name]) for name in ("min_step", "max_step") if name in options}
        self._path: Any = None

    def _step(self, t0: float, t1: float, z0: Tensor, slope: Tensor, with_error: bool) -> Step:
        if self._path is None:
            self._path = self._solve(z0)
        # Nothing reads the slope at the end, and passing one on spares the loop an evaluation.
        return Step(t0, t1, z0, slope, None, _like(z0, self._path(t1)), slope, None)

    @torch.no_grad()
    def _solve(self, z0: Tensor) -> Any:
        from scipy.integrate import solve_ivp  # `import nodeflow` loads torch alone

        rtol, atol = (
            _flat(level.expand_as(z0)) if isinstance(level, Tensor) else level
            for level in (self.tolerance.rtol, self.tolerance.atol)
        )
        result = solve_ivp(
            lambda t, z: _flat(self.evaluate(self.clock.tensor(float(t)), _like(z0, z))),
            (self.clock.start, self.clock.end),
            _flat(z0),
            self._method,
            dense_output=True,
            rtol=rtol,
            atol=atol,
            **self._limits,
        )
        if not result.success:
            raise SolverError(
                f"SciPy failed at t={result.t[-1]:.6g}: {result.message} Try another `solver`, or loosen "
                "rtol and atol.",
                float(result.t[-1]),
            )
        return result.sol


def _flat(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).reshape(-1)


def _like(z: Tensor, values: np.ndarray) -> Tensor:
    return z.new_tensor(values).view(z.shape)
