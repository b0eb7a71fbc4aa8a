"""Modes that grow from below `atol`, which a long implicit step would damp."""

import math

import pytest
import torch

from nodeflow import Solver, solve
from tests.ode.native.comparison import assert_as_python
from tests.ode.reference import assert_same

METHODS = pytest.mark.parametrize("method", ["rodas5p", "auto"])
ENGINES = pytest.mark.parametrize("compiled", [False, True], ids=["python", "compiled-native"])


def outbreak(t, z, rate):
    x, y = z.unbind(-1)
    return torch.stack([rate * x * (1 - x), 1e3 * (x - y)], -1)


@METHODS
@ENGINES
@pytest.mark.parametrize("per_sample", [False, True])
def test_an_outbreak_comes_at_its_time(method, per_sample, compiled):
    seeds, t = torch.tensor([1e-10, 1e-14]), torch.tensor([0, 23, 32, 60.0])
    z0, rate = torch.stack([seeds, torch.ones(2)], 1), torch.ones((), requires_grad=True)
    x = solve(outbreak, z0, t, Solver(method, per_sample=per_sample, compile=compiled), (rate,)).z[..., 0]
    expected = (rate * t[:, None] + seeds.logit()).sigmoid()
    assert_same(x, expected, 1e-4)
    assert_same(torch.autograd.grad(x.sum(), rate), torch.autograd.grad(expected.sum(), rate), 1e-4)


@ENGINES
@pytest.mark.parametrize("direction", [1, -1])
def test_a_growing_oscillation_about_a_point_that_is_not_zero(direction, compiled):
    matrix = direction * torch.tensor([[0.5, -4, 0], [4, 0.5, 0], [1, 0, -1e4]])
    offset, solver = torch.tensor([1e-9, 0, 0]), Solver("rodas5p", compile=compiled)
    z = solve(lambda t, z: matrix @ (z - 1), 1 + offset, [0, direction * 40], solver).z[-1]
    assert_same(z[:2] - 1, 1e-9 * math.exp(20) * torch.tensor([math.cos(160), math.sin(160)]), 1e-3)


@ENGINES
def test_what_rests_exactly_or_decays_takes_long_steps(compiled):
    solver = Solver("rodas5p", compile=compiled)
    for z0, rate in (([0.0, 1.0], 1.0), ([1e-10, 1.0], -1.0)):
        assert solve(outbreak, torch.tensor(z0), [0, 1e6], solver, (torch.tensor(rate),)).stats.accepted < 50


@pytest.mark.parametrize("size", [1, 2, 3, 6, 15])
@pytest.mark.parametrize("kind", ["dense", "triangular", "cyclic", "graded"])
def test_both_engines_find_the_same_eigenvalues(size, kind):
    """The steps are those that the fastest growing mode allows, since the state stays far below `atol`."""
    matrix, scales = torch.randn(size, size) + torch.eye(size), torch.logspace(-2, 2, size)
    matrix[0, 0] = matrix[0, 0].abs()
    matrix = {
        "dense": matrix,
        "triangular": matrix.tril(),
        "cyclic": torch.eye(size).roll(1, 0),
        "graded": matrix * scales / scales[:, None],
    }[kind]
    eigenvalues = torch.linalg.eigvals(matrix)
    rate = eigenvalues[eigenvalues.real > 0.2].abs().max()
    solution = assert_as_python(
        lambda t, z: matrix @ z, 1e-30 * torch.randn(size), [0, 5], [], method="rodas5p"
    )
    assert 0.3 < solution.step_times.diff().max() * rate < 0.7


@pytest.mark.parametrize("rate", [-1.0, 1.0])
def test_a_large_system_finds_its_eigenvalues_only_if_a_mode_may_grow(rate, monkeypatch):
    calls, eigvals = [], torch.linalg.eigvals
    monkeypatch.setattr(torch.linalg, "eigvals", lambda x: calls.append(1) or eigvals(x))

    def field(t, z):
        return 1e3 * (z.roll(1) - 2 * z + z.roll(-1)) + rate * z

    z = solve(field, torch.full((70,), 1e-10), [0, 20], Solver("rodas5p")).z[-1]
    assert bool(calls) == (rate > 0)
    assert_same(z, torch.full_like(z, 1e-10 * math.exp(20 * rate)), 1e-5)
