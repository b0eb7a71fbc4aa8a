"""Point masses under gravity. SciPy simulates them, so the true orbit is independent of our solver."""

from typing import Any

import numpy as np
import torch
from scipy.integrate import solve_ivp

from nodeflow.data.trajectories.base import Trajectory, TrajectoryData

_POSITIONS = [[0.0, 0.2, 0.0], [0.5, 0.0, 0.5], [0.0, 0.0, 0.5]]
_VELOCITIES = (0.72393239 * np.eye(3)[[1, 2, 0]]).tolist()


class ThreeBody(TrajectoryData):
    """The three-body problem of the ACA paper, or any other bodies. Only their positions are observed.

    The state is x, y and z of each body in turn, followed by the velocities in the same order.

    Args:
        masses: The true masses.
        positions: Each body's [x, y, z] at time 0. Three bodies have the paper's by default.
        velocities: Each body's velocity at time 0. Three bodies have the paper's by default.
        gravity: The gravitational constant.
        horizon: The end of the training range, which starts at 0.
        test_horizon: The end of the test and of predictions; twice the horizon by default.
        points: The number of evenly spaced training times. The test goes on at the same spacing.
        noise: The standard deviation of Gaussian noise on the training positions. The test has none.
        noise_seed: The seed of that noise.
    """

    def __init__(
        self,
        masses: tuple[float, ...] = (1.1, 1.1, 0.9),
        positions: list[list[float]] | None = None,
        velocities: list[list[float]] | None = None,
        *,
        gravity: float = 1.4513713,
        horizon: float = 1.0,
        test_horizon: float | None = None,
        points: int = 1000,
        noise: float = 0.0,
        noise_seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if len(masses) < 2 or not all(0 < mass < np.inf for mass in masses):
            raise ValueError(f"masses must be two or more positive numbers; got {list(masses)}.")
        test_horizon = 2 * horizon if test_horizon is None else test_horizon
        if not 0 < horizon <= test_horizon < np.inf:
            raise ValueError(f"0 < horizon <= test_horizon must hold; got {horizon} and {test_horizon}.")
        if not np.isfinite(gravity):
            raise ValueError(f"gravity must be a finite number; got {gravity}.")
        if points < 2 or not 0 <= noise < np.inf:
            raise ValueError(f"points must be at least 2 and noise at least 0; got {points} and {noise}.")
        self.masses = np.array(masses, dtype=float)
        self.positions = _vectors("positions", positions or _POSITIONS, len(masses))
        self.velocities = _vectors("velocities", velocities or _VELOCITIES, len(masses))
        if len(np.unique(self.positions, axis=0)) < len(masses):
            raise ValueError("Two bodies start at the same place: change positions.")
        self.gravity, self.points, self.noise, self.noise_seed = gravity, points, noise, noise_seed
        self.times = np.arange(round((points - 1) * test_horizon / horizon) + 1) * horizon / (points - 1)
        bodies = range(1, len(masses) + 1)
        self.state_names = [f"{kind}{axis}{body}" for kind in ("", "v") for body in bodies for axis in "xyz"]

    @property
    def network_args(self) -> dict[str, Any]:
        """The arguments that a network gets from the data. The masses are left for it to learn."""
        return {"bodies": len(self.masses), "gravity": self.gravity}

    def setup(self, stage: str) -> None:
        truth = self._simulate(self.times[: self.points] if stage in ("fit", "validate") else self.times)
        seen = truth.head(self.points)
        noise = np.random.default_rng(self.noise_seed).normal(0, self.noise, seen.values.shape)
        seen.values = seen.values + torch.tensor(noise)
        self.training, self.testing, self.predicting = [seen], [truth], [truth]

    def _simulate(self, times: np.ndarray) -> Trajectory:
        start = np.concatenate([self.positions, self.velocities]).ravel()
        solution = solve_ivp(self._newton, times[[0, -1]], start, "DOP853", times, rtol=1e-13, atol=1e-13)
        if not solution.success:
            raise ValueError(
                f"Two bodies collide just after t = {solution.t[-1]:.4g}, where the true orbit ends. "
                "Shorten horizon and test_horizon, or change the masses or the initial state."
            )
        values = torch.tensor(solution.y.T).contiguous()
        values[:, self.positions.size :] = torch.nan
        return Trajectory("", torch.tensor(times), values, torch.tensor(start))

    def _newton(self, t: float, state: np.ndarray) -> np.ndarray:
        positions, velocities = state.reshape(2, -1, 3)
        gaps = positions[None] - positions[:, None]
        distances = np.linalg.norm(gaps, axis=-1)
        np.fill_diagonal(distances, np.inf)
        accelerations = self.gravity * np.einsum("ij,ijk->ik", self.masses / distances**3, gaps)
        return np.concatenate([velocities, accelerations]).ravel()


def _vectors(name: str, rows: list[list[float]], bodies: int) -> np.ndarray:
    if len(rows) != bodies or any(len(row) != 3 for row in rows) or not np.isfinite(rows).all():
        raise ValueError(
            f"There are {bodies} masses, so {name} must be {bodies} lists of x, y and z; got {rows}."
        )
    return np.array(rows, dtype=float)
