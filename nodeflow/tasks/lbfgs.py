"""L-BFGS for losses that cannot be evaluated everywhere."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from nodeflow import SolverError

_SUFFICIENT_DECREASE, _CURVATURE = 1e-4, 0.9  # Wolfe's two conditions
_MAX_TRIALS = 20
_SMALLEST_MOVE = 1e-11


class _Point(NamedTuple):
    x: Tensor
    loss: float
    gradient: Tensor


class BacktrackingLBFGS(Optimizer):
    """L-BFGS whose line search shortens the step when a solve fails, instead of raising the error.

    Unlike torch's L-BFGS, it has no absolute threshold, so it goes on converging at a loss of 1e-20. It
    discards its history when the loss changes between two steps, as happens when a fit's horizon grows.

    Args:
        params: The parameters, as one group.
        lr: The most by which a parameter moves in one iteration. It doubles while such moves succeed.
        max_iter: Iterations in each step.
        history_size: The number of past iterations from which the curvature is estimated.
        tolerance: Stop when an iteration's predicted reduction is less than this share of the loss.
    """

    def __init__(
        self,
        params: Iterable,
        lr: float = 0.5,
        max_iter: int = 30,
        history_size: int = 50,
        tolerance: float = 1e-8,
    ) -> None:
        if not (lr > 0 and max_iter >= 1 and history_size >= 1):
            raise ValueError(
                f"lr, max_iter and history_size must be positive; got {lr}, {max_iter}, {history_size}."
            )
        defaults = {"lr": lr, "max_iter": max_iter, "history_size": history_size, "tolerance": tolerance}
        super().__init__(params, defaults)
        if len(self.param_groups) != 1:
            raise ValueError("BacktrackingLBFGS takes one group of parameters.")

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> float:  # type: ignore[override]
        """Iterate from the current parameters, where `closure` must succeed, and return the final loss."""
        if closure is None:
            raise ValueError("L-BFGS needs a closure, which a gradient scaler withholds: avoid 16-mixed.")
        options = self.param_groups[0]
        state = self.state[options["params"][0]]
        point = self._evaluate(closure, _flatten(options["params"]))
        if not math.isclose(point.loss, state.get("loss", math.nan), rel_tol=1e-6):
            state.update(history=[], converged=False)
        radius = options["lr"]
        for _ in range(0 if state["converged"] else options["max_iter"]):
            history = state["history"]
            direction = _direction(point, history)
            predicted_reduction = -float(point.gradient @ direction)
            found = None
            if predicted_reduction > options["tolerance"] * abs(point.loss):
                found = self._search(closure, point, direction, radius)
            if found is None:
                state["converged"] = True
                break
            move, change = found.x - point.x, found.gradient - point.gradient
            if move @ change > 0:
                state["history"] = [*history, [move, change]][-options["history_size"] :]
            radius = 2 * radius if move.abs().max() > 0.99 * radius else options["lr"]
            point = found
        unflatten_into(options["params"], point.x)
        state["loss"] = point.loss
        return point.loss

    def _search(
        self, closure: Callable[[], Any], start: _Point, direction: Tensor, radius: float
    ) -> _Point | None:
        """Search along `direction` for a point with a sufficient decrease. Returns None if there is none."""
        slope, size = float(start.gradient @ direction), float(direction.abs().max())
        longest = radius / size
        length, found = min(1.0, longest), None
        for _ in range(_MAX_TRIALS):
            if length * size < _SMALLEST_MOVE:
                break
            try:
                trial = self._evaluate(closure, start.x + length * direction)
            except SolverError:
                trial = start._replace(loss=math.inf)
            if trial.loss < (found or start).loss + _SUFFICIENT_DECREASE * length * slope:
                found = trial
                if length >= longest or trial.gradient @ direction > _CURVATURE * slope:
                    break
                length = min(4 * length, longest)
            elif found:
                break
            else:
                # Backtrack by quadratic interpolation, to between 0.1 and 0.5 of the length.
                excess = trial.loss - start.loss - length * slope
                longest = length = length * min(max(0.1, -length * slope / (2 * excess)), 0.5)
        return found

    def _evaluate(self, closure: Callable[[], Any], x: Tensor) -> _Point:
        parameters = self.param_groups[0]["params"]
        unflatten_into(parameters, x)
        with torch.enable_grad():
            loss = closure()
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        return _Point(x, float(loss), _flatten(gradients))


def unflatten_into(parameters: Sequence[Tensor], x: Tensor) -> None:
    """Copy the vector `x` into the parameters. torch's vector_to_parameters would make them views of it."""
    for parameter, values in zip(parameters, x.split([p.numel() for p in parameters]), strict=True):
        parameter.detach().copy_(values.view_as(parameter))


def _flatten(tensors: list[Tensor]) -> Tensor:
    # torch's parameters_to_vector fails on channels-last weights.
    return torch.cat([tensor.flatten() for tensor in tensors])


def _direction(point: _Point, history: list[list[Tensor]]) -> Tensor:
    """Minus the gradient times the estimated inverse Hessian, by the two-loop recursion."""
    direction = -point.gradient
    if not history:
        # This step would be exact for an isotropic quadratic whose minimum is zero.
        return direction * (2 * abs(point.loss) / (direction @ direction)).nan_to_num(posinf=0.0)
    weights = []
    for move, change in reversed(history):
        weights.append(move @ direction / (move @ change))
        direction = direction - weights[-1] * change
    move, change = history[-1]
    direction = direction * (move @ change / (change @ change))
    for (move, change), weight in zip(history, reversed(weights), strict=True):
        direction = direction + (weight - change @ direction / (move @ change)) * move
    return direction
