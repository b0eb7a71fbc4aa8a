"""Whatever dopri5 solves, auto solves."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.interpolate import CubicSpline
from scipy.special import expit

from nodeflow import NonFiniteError, ODEBlock, Solver, odeint, solve

MODES = {
    "kept": {},
    "replayed": {"graph_budget_mb": 0},
    "recomputed": {"max_checkpoints": 4},
    "naive": {"gradient": "naive"},
    "per sample": {"per_sample": True},
    "compiled": {"compile": True},
    "compiled per sample": {"compile": True, "per_sample": True},
    "odeint": None,
    "block": None,
}
modes = pytest.mark.parametrize("mode", MODES)


def end_of(field, z0, end, mode):
    if mode == "odeint":
        return odeint(field, z0, torch.tensor([0, end]), rtol=1e-6, atol=1e-6, method="auto")[-1]
    if mode == "block":
        return ODEBlock(field, Solver("auto", 1e-6, 1e-6), (0, end))(z0)
    solution = solve(field, z0, [0, end], Solver("auto", 1e-6, 1e-6, **MODES[mode]))
    assert solution.stats.engine == ("native" if "compiled" in mode else "python")
    return solution.z[-1]


def assert_value_and_gradient(z, k, value, gradient):
    assert (z.item(), torch.autograd.grad(z, k)[0].item()) == pytest.approx((value, gradient), rel=1e-4)


@modes
def test_a_sigmoid_that_overflows(mode):
    k = torch.tensor(1.0, requires_grad=True)
    z = end_of(lambda t, z: 300 * (k / (1 + torch.exp(-1000 * (t - 0.99))) - z), torch.zeros(1), 1.0, mode)
    expected = quad(lambda s: 300 * math.exp(300 * (s - 1)) * expit(1000 * (s - 0.99)), 0.9, 1)[0]
    assert_value_and_gradient(z, k, expected, expected)


@modes
def test_a_root_that_rests_at_zero(mode):
    k = torch.tensor(2.0, requires_grad=True)

    def field(t, z):
        return torch.stack([300 * (k**2 - z[:, 0]), -z[:, 1].sqrt()], dim=1)

    if mode == "naive":  # its step sizes carry the root's NaN to every gradient, with dopri5 too
        assert end_of(field, torch.zeros(1, 2), 0.5, mode)[0].tolist() == pytest.approx([4, 0], rel=1e-4)
    else:
        assert_value_and_gradient(end_of(field, torch.zeros(1, 2), 0.5, mode)[0, 0], k, 4, 4)


@pytest.mark.parametrize("budget", [math.inf, 0])
def test_a_root_in_a_sample_that_is_not_stiff_spoils_no_gradient(budget):
    k, rate = torch.tensor(2.0, requires_grad=True), torch.tensor([1e3, 1.0])

    def field(t, z):
        return torch.stack([rate * (k - z[:, 0]), -z[:, 1].sqrt()], dim=1)

    solver = Solver("auto", 1e-6, 1e-6, per_sample=True, graph_budget_mb=budget, max_step=0.02)
    solution = solve(field, torch.tensor([[0.0, 4.0], [0.0, 0.0]]), [0, 1], solver)
    assert solution.stats.accepted < 150
    assert_value_and_gradient(solution.z[-1, :, 0].sum(), k, 2 * (2 - 1 / math.e), 2 - 1 / math.e)


@modes
def test_a_state_that_is_too_large_for_a_jacobian(mode):
    k = torch.tensor(2.0, requires_grad=True)
    z = end_of(lambda t, z: -k * z, torch.ones(1, 2100), 1.0, mode)
    assert_value_and_gradient(z.mean(), k, math.exp(-2), -math.exp(-2))


def test_the_size_is_blamed_only_where_the_explicit_method_runs_out_of_steps():
    z0, solver = torch.ones(64, 64), Solver("auto", max_steps=50)
    with pytest.raises(ValueError, match=r"2,048 unknowns.*has 4,096.*per_sample"):
        solve(lambda t, z: -1e9 * z, z0, [0, 1], solver)
    with pytest.raises(NonFiniteError):
        solve(lambda t, z: math.nan * z, z0, [0, 1], solver)


@pytest.mark.parametrize("mode", ["kept", "per sample", "odeint"])
def test_a_field_that_hands_its_state_to_scipy(mode):
    spline = CubicSpline(knots := np.linspace(-1, 2, 7), knots**3)
    z = end_of(lambda t, z: 300 * (0.125 - torch.from_numpy(spline(z.numpy()))), torch.zeros(1), 1.0, mode)
    assert z.item() == pytest.approx(0.5, rel=1e-5)


def test_a_field_that_raises_at_a_stage_of_the_stiff_method(caplog):
    def field(t, z):
        nonlocal latest
        if t > latest + 0.05:
            raise LookupError("The stream has not been read that far.")
        latest = max(latest, t.item())
        return 300 * (1 - z)

    latest = 0.0
    assert end_of(field, torch.zeros(1), 2.0, "kept").item() == pytest.approx(1, rel=1e-5)
    assert "starts again with dopri5 alone. The stream has not been read" in caplog.text


def test_an_error_before_the_change_of_method_is_raised_at_once():
    times = []

    def field(t, z):
        times.append(t)
        raise LookupError

    with pytest.raises(LookupError):
        solve(field, torch.zeros(1), [0, 1], Solver("auto"))
    assert len(times) == 1
