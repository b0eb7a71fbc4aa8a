"""What a per-sample solve is tested against: an ordinary solve of each row by itself."""

from dataclasses import replace

import torch

from nodeflow import solve
from tests.ode.reference import assert_same, gradients


def oscillators(t, z, damping, drive):
    """Forced van der Pol oscillators, each with its own damping. `t` is one time, or one for each."""
    x, v = z.unbind(-1)
    return torch.stack([v, damping * (1 - x * x) * v - x + drive * t.cos()], dim=-1)


def ensemble(dampings=(0.1, 1.0, 6.0)):
    """The first states, the dampings and the drive that all share."""
    z0 = torch.tensor([[1.0, 0.0], [-0.5, 1.0], [2.0, 0.5]])
    return [x.requires_grad_() for x in (z0, torch.tensor(dampings), torch.tensor(0.5))]


def each_alone(f, z0, t, solver, own, shared, event=None):
    times = t.unsqueeze(1).expand(-1, len(z0)) if t.dim() == 1 else t
    solver = replace(solver, per_sample=False, graph_budget_mb=256)
    return [
        solve(f, z0[i : i + 1], times[:, i], solver, (own[i : i + 1], shared), event=event)
        for i in range(len(z0))
    ]


def assert_as_if_alone(f, z0, t, solver, own, shared, tolerance=1e-9):
    """The same steps, values and gradients. `own` is an argument with a row for each sample."""
    together, alone = solve(f, z0, t, solver, (own, shared)), each_alone(f, z0, t, solver, own, shared)
    assert together.stats.accepted_per_sample == tuple(one.stats.accepted for one in alone)
    assert together.stats.rejected_per_sample == tuple(one.stats.rejected for one in alone)
    for grid, one in zip(together.step_times.T, alone, strict=True):
        padding = one.step_times[-1].expand(len(grid) - len(one.step_times))
        assert_same(grid, torch.cat([one.step_times, padding]), 1e-6)
    expected, inputs = torch.cat([one.z for one in alone], dim=1), [z0, own, shared, *[t] * t.requires_grad]
    assert_same(together.z, expected, tolerance)
    assert_same(gradients(together.z, inputs), gradients(expected, inputs), tolerance)
    return together
