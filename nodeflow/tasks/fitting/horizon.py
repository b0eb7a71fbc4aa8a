"""The fit's horizon: how much of each trajectory is fitted, and how to backtrack after a failed solve."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from nodeflow import SolverError
from nodeflow.data.trajectories.base import Trajectory

_FEWEST_FIRST_ROWS = 5
_MAX_BACKTRACKS = 12


class Horizon:
    """The `share` of the rows in use. It grows with each epoch, and shrinks where the solve fails."""

    def __init__(self, first: float, growth: float) -> None:
        if not 0 < first <= 1 < growth:
            raise ValueError(f"Need 0 < first_horizon <= 1 < horizon_growth; got {first} and {growth}.")
        self.first, self.growth, self.share = first, growth, first
        # The latest share and parameters that could be solved.
        self.solved: tuple[float, list[Tensor]] | None = None

    def restart(self, trajectories: list[Trajectory]) -> None:
        rows = max(len(trajectory.times) for trajectory in trajectories)
        self.share, self.solved = min(1.0, max(self.first, _FEWEST_FIRST_ROWS / rows)), None

    def grow(self) -> None:
        if self.solved is not None:
            self.share = min(1.0, self.share * self.growth)

    def cut(self, trajectories: list[Trajectory]) -> list[Trajectory]:
        return list(map(Trajectory.head, trajectories, self.lengths(trajectories, self.share)))

    @staticmethod
    def lengths(trajectories: list[Trajectory], share: float) -> list[int]:
        """The rows in use of each trajectory. They go at least as far as its first measurement."""
        lengths = []
        for whole in trajectories:
            rows, first = len(whole.times), int(whole.values.isfinite().any(1).byte().argmax())
            lengths.append(min(rows, max(2, first + 1, math.ceil(share * rows - 1e-9))))
        return lengths

    def shorten(self, trajectories: list[Trajectory]) -> bool:
        """Bisect towards the last share that was solved until a row drops out. Returns whether one did."""
        failed, safe = self.lengths(trajectories, self.share), self.solved[0] if self.solved else 0.0
        while self.lengths(trajectories, safe) != failed:
            self.share = (self.share + safe) / 2
            if self.lengths(trajectories, self.share) != failed:
                return True
        return False

    def step(self, optimizer: Any, closure: Callable[[], Tensor], parameters: list[nn.Parameter]) -> bool:
        """Take an optimiser's step, backtracking while the solve fails. Returns whether anything moved."""
        before, lowest = _snapshot(parameters), math.inf

        def checked_closure() -> Tensor:
            nonlocal lowest
            loss = closure()
            gradients = [p.grad for p in parameters if p.grad is not None]
            if not all(tensor.isfinite().all() for tensor in (loss, *gradients)):
                raise SolverError("The loss or its gradient is not finite.")
            if loss < lowest:
                lowest, self.solved = float(loss), (self.share, _snapshot(parameters))
            return loss

        for backtracks in itertools.count():
            try:
                optimizer.step(closure=checked_closure)
                break
            except SolverError as error:
                if backtracks == _MAX_BACKTRACKS:
                    if self.solved is None:
                        error.add_context("The starting guess fails at once, so try another")
                    raise
            self._backtrack(parameters)
            if isinstance(optimizer, torch.optim.LBFGS):
                optimizer.state.clear()  # the failure interrupted it with its history half updated
        return not all(map(torch.equal, before, parameters))

    def _backtrack(self, parameters: list[nn.Parameter]) -> None:
        """Go half-way back to the last share and parameters that worked."""
        share, safe = self.solved or (0.0, [])
        self.share = (self.share + share) / 2
        for parameter, value in zip(parameters, safe, strict=False):
            parameter.detach().lerp_(value.to(parameter.device), 0.5)


def _snapshot(parameters: list[nn.Parameter]) -> list[Tensor]:
    return [parameter.detach().clone() for parameter in parameters]
