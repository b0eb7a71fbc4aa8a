"""What the solver is tested against: closed forms, and plain autograd through textbook Runge-Kutta steps."""

import math
from itertools import pairwise

import pytest
import torch
from torch import nn

from nodeflow import Solver, solve
from nodeflow.ode.methods.catalogue import METHODS

ADAPTIVE = [name for name, tableau in METHODS.items() if tableau.b_embedded]

# Graphs kept, the first steps kept and the rest replayed, and every step replayed.
budgets = pytest.mark.parametrize("budget", [math.inf, 0.05, 0], ids=["kept", "partly", "replayed"])
_MODES = {
    "kept": {"graph_budget_mb": math.inf},
    "replayed": {"graph_budget_mb": 0},
    "recomputed": {"max_checkpoints": 3},
    "naive": {"gradient": "naive"},
    "adjoint": {"gradient": "adjoint"},
}
_COMPILED = [
    pytest.param(_MODES[name] | {"compile": True}, id=f"compiled-{engine}-{name}", marks=marks)
    for engine, marks in (("native", ()), ("inductor", pytest.mark.slow))
    for name in ("kept", "replayed")
]


def _modes(*names):
    return pytest.mark.parametrize(
        "mode", [*(pytest.param(_MODES[name], id=name) for name in names), *_COMPILED]
    )


aca_modes = _modes("kept", "replayed", "recomputed")
all_modes = _modes(*_MODES)
python_modes = pytest.mark.parametrize("mode", _MODES.values(), ids=_MODES)


class Mlp(nn.Module):
    def __init__(self, size=3, width=8, *extra):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(size, width), *extra, nn.Tanh(), nn.Linear(width, size))

    def forward(self, t, z):
        return self.net(z) * torch.cos(t.unsqueeze(1) if t.dim() else t)


def forced(t, z):
    return z * torch.cos(t) + torch.exp(torch.sin(t)) * torch.cos(2 * t)


def forced_exactly(t):
    """The solution of `forced` from z(0) = 1."""
    return torch.exp(torch.sin(t)) * (1 + torch.sin(2 * t) / 2)


def plain_solve(f, z0, grid, method="dopri5", t=None):
    """The state at the end of `grid`, or at the times `t`, by ordinary differentiable arithmetic."""
    tableau = METHODS[method]
    grid = [torch.as_tensor(time, dtype=z0.dtype) for time in grid]
    z, outputs, pending = z0, [z0], [] if t is None else list(t[1:-1])
    for t0, t1 in pairwise(grid):
        h, slopes = t1 - t0, []
        for row in [*tableau.a, *(tableau.interpolant.extra_stages if pending else ())]:
            state = z + h * sum(a * k for a, k in zip(row, slopes, strict=True))
            slopes.append(f(t0 + sum(row) * h, state))
        while pending and (pending[0] - t1) * h <= 0:
            theta = (pending.pop(0) - t0) / h
            terms = enumerate(tableau.interpolant.weights, start=1)
            outputs.append(
                z + h * sum(w * theta**p * k for p, row in terms for w, k in zip(row, slopes, strict=True))
            )
        z = z + h * sum(b * k for b, k in zip(tableau.b, slopes, strict=False))
    return z if t is None else torch.stack([*outputs, z])


def gradients(z, inputs, **options):
    """Of a loss that weights every element differently."""
    weights = torch.linspace(0.5, 1.5, z.numel(), dtype=z.dtype, device=z.device).view(z.shape)
    return torch.autograd.grad((weights * z.square()).sum(), inputs, allow_unused=True, **options)


def assert_same(actual, expected, tolerance=1e-10):
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def sum_order_noise(like):
    """The gradients of times pass through the CPU, whose thread and a device's add theirs in either order."""
    return 0.0 if like.is_cpu else 1e-13


def tolerance_of(mode):
    """Only ACA is exact for the accepted steps. The others converge to it."""
    return 1e-4 if "gradient" in mode else 1e-10


def tight(mode, **settings):
    return Solver(**{"rtol": 1e-7, "atol": 1e-7} | mode | settings)


def assert_gradients_are_plain_autograds(f, z0, inputs, mode, **settings):
    solver = tight(mode, **settings)
    solution = solve(f, z0, [0, 1], solver)
    actual = gradients(solution.z[-1], inputs, retain_graph=True)
    expected = gradients(plain_solve(f, z0, solution.step_times, solver.method), inputs)
    assert any(grad is not None for grad in expected)
    assert_same(actual, expected, tolerance_of(mode))
