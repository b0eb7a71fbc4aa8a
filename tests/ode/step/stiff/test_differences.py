"""Fields whose Jacobian autograd cannot give, or cannot differentiate."""

import math

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline
from torch.autograd.function import once_differentiable

from nodeflow import Solver, odeint, solve
from tests.ode.reference import assert_same

stiff_methods = pytest.mark.parametrize("method", ["rodas5p", "auto"])
T = torch.tensor([0.0, 1.0], dtype=torch.float64)
MODES = {
    "kept": {},
    "replayed": {"graph_budget_mb": 0},
    "recomputed": {"max_checkpoints": 8},
    "per sample": {"per_sample": True, "graph_budget_mb": 0},
    "compile": {"compile": True},
}


def end_of(field, z0, method, mode, engine="python"):
    """Return the last state, and check that the solve took far fewer steps than an explicit one would."""
    if mode == "odeint":
        return odeint(field, z0, T, atol=1e-7, method=method, options={"max_num_steps": 200})[-1]
    solution = solve(field, z0, T, Solver(method, 1e-7, 1e-7, max_steps=200, **MODES[mode]))
    assert solution.stats.engine == engine
    return solution.z[-1]


def sine_without_graph(t):
    with torch.no_grad():
        return t.sin()


def sine_written_into_a_view(t):
    result = torch.zeros(2)
    result[1:].copy_(t.detach().sin())
    return result.sum()


SINES = {
    "math": math.sin,
    "numpy": lambda t: torch.as_tensor(np.sin(t.numpy())),
    "tensor": lambda t: torch.tensor([t]).sin(),
    "detach": lambda t: t.detach().sin(),
    "data": lambda t: t.data.sin(),
    "no_grad": sine_without_graph,
    "view": sine_written_into_a_view,
    "half of it": lambda t: (t.sin() + math.sin(t)) / 2,
}


def assert_follows_the_sine(sine, method, mode):
    rate = torch.tensor(2.0, requires_grad=True)

    def field(t, z):
        return torch.stack([sine(t) - rate * z[:, 0], 1e5 * (z[:, 0] - z[:, 1])], dim=1)

    x = end_of(field, torch.zeros(1, 2), method, mode)[0, 0]
    expected = (rate * math.sin(1) - math.cos(1) + (-rate).exp()) / (1 + rate**2)
    assert_same((x, *torch.autograd.grad(x, rate)), (expected, *torch.autograd.grad(expected, rate)), 1e-6)


@pytest.mark.filterwarnings("ignore:The field has no second derivative")
@pytest.mark.parametrize("mode", ["kept", "compile"])
@pytest.mark.parametrize("sine", SINES)
def test_every_way_of_hiding_the_time(sine, mode):
    assert_follows_the_sine(SINES[sine], "rodas5p", mode)


@stiff_methods
@pytest.mark.parametrize("mode", [*MODES, "odeint"])
def test_a_hidden_time_with_every_setting(mode, method):
    assert_follows_the_sine(SINES["detach"], method, mode)


def test_differences_stay_inside_the_interval_and_on_their_side_of_a_jump():
    seen = []

    def field(t, z):
        seen.append(t.item())
        return torch.full_like(z, seen[-1] + (seen[-1] > 0.5))

    solution = solve(field, torch.zeros(1), [1, 0], Solver("rodas5p", 1e-8, 1e-8, jump_times=[0.5]))
    assert (min(seen), max(seen), solution.stats.rejected) == (0, 1, 0)
    assert solution.z[-1].item() == pytest.approx(-1, abs=1e-7)


SPLINE = CubicSpline(np.linspace(-1, 2, 7), np.linspace(-1, 2, 7) ** 3)


class InNumpy(torch.autograd.Function):
    """Its backward pass seems differentiable, but has lost the dependence on x."""

    @staticmethod
    def forward(ctx, x):
        ctx.derivative = torch.from_numpy(SPLINE(x.detach().numpy(), 1))
        return torch.from_numpy(SPLINE(x.detach().numpy()))

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.derivative


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return 3 * grad * ctx.saved_tensors[0] ** 2


def by_distance(x):
    """torch has no second derivative of cdist, but the native engine spells it out."""
    return torch.cdist(x[:, None], torch.zeros(1, 1))[:, 0] ** 3


def cubic_decay(cube, k):
    """x = (1 + 2 k t) ** -0.5 from x = 1, with a second state that follows fast."""
    return lambda t, z: torch.stack([-k * cube(z[:, 0]), 1e5 * (z[:, 0] - z[:, 1])], dim=1)


@stiff_methods
@pytest.mark.parametrize("mode", ["kept", "per sample", "compile", "odeint"])
@pytest.mark.parametrize(
    "cube",
    [
        lambda x: torch.from_numpy(SPLINE(x.numpy())),
        lambda x: x * x.detach() ** 2,
        lambda x: torch.pow(x, 3, out=torch.empty_like(x)),
    ],
    ids=["scipy", "detach", "out"],
)
def test_a_hidden_state(cube, mode, method):
    x = end_of(cubic_decay(cube, 1.5), torch.ones(1, 2), method, mode)[0, 0]
    assert x.item() == pytest.approx(0.5, abs=1e-6)


@stiff_methods
@pytest.mark.filterwarnings("ignore:The field has no second derivative")
@pytest.mark.parametrize("mode", ["kept", "replayed", "per sample", "compile", "odeint"])
@pytest.mark.parametrize(
    "cube",
    [InNumpy.apply, Once.apply, by_distance],
    ids=["numpy", "once", "cdist"],
)
def test_a_field_without_second_derivatives(cube, mode, method):
    k, z0 = torch.tensor(1.5, requires_grad=True), torch.ones(1, 2, requires_grad=True)
    engine = "native" if (cube, mode) == (by_distance, "compile") else "python"
    x = end_of(cubic_decay(cube, k), z0, method, mode, engine)[0, 0]
    by_k, by_start = torch.autograd.grad(x, [k, z0])
    assert [x.item(), by_k.item(), by_start[0, 0].item()] == pytest.approx([0.5, -0.125, 0.125], abs=2e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_other_types_of_state(dtype):
    z0 = torch.ones(1, 2, dtype=dtype)
    solution = solve(cubic_decay(lambda x: x.detach() ** 3, 1.5), z0, T, Solver("rodas5p", 1e-4, 1e-4))
    assert solution.stats.accepted < 50
    assert_same(solution.z[-1], z0 / 2, 1e-3)


def test_reading_the_state_for_a_check_costs_one_evaluation_and_an_index_none():
    def cost(field, **settings):
        stats = solve(field, torch.ones(20), T, Solver("rodas5p", step_size=0.25, **settings)).stats
        return stats.nfe_forward / 4, stats.engine

    def looked_up(t, z):
        return -rates[t.detach().long()] * z * torch.ones_like(z)

    rates = torch.tensor([1.0, 2.0])
    assert cost(lambda t, z: -z if z.max().item() < 9 else None) == (10, "python")
    assert cost(looked_up) == (9, "python")
    assert cost(looked_up, compile=True) == (9, "native")
