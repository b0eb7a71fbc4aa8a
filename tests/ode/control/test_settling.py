"""Gradients of systems that settle, where an explicit method's steps would hover at its stability limit."""

import math

import pytest
import torch

from nodeflow import ODEBlock, Solver, odeint, solve
from nodeflow.ode.step.spectral_radius import SpectralRadiusEstimator
from tests.ode.native.comparison import assert_as_python
from tests.ode.reference import ADAPTIVE, aca_modes, assert_same

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ENGINES = pytest.mark.parametrize("compiled", [False, True], ids=["python", "compiled-native"])


def cubic(t, z, k):
    """It settles at k ** (-1 / 3)."""
    return 1 - k * z**3


def quadratic(t, z, k):
    """It settles at (sqrt(1 + 4 k) - 1) / (2 k)."""
    return 1 - z - k * z**2


SETTLED = {cubic: (200, -1 / 3), quadratic: (400, 1 / math.sqrt(5) - (math.sqrt(5) - 1) / 2)}


def assert_settles(field, solver, end_of=None):
    (end, expected), k = SETTLED[field], torch.ones((), requires_grad=True)
    z = end_of(field, end, k) if end_of else solve(field, torch.zeros(1), [0, end], solver, (k,)).z[-1]
    assert torch.autograd.grad(z.sum(), k)[0].item() == pytest.approx(expected, abs=3 * solver.atol)


@ENGINES
@pytest.mark.parametrize("method", [*ADAPTIVE, "rodas5p", "auto"])
def test_with_every_method(method, compiled):
    assert_settles(cubic, Solver(method, 1e-3, 1e-3, compile=compiled))


@aca_modes
def test_with_the_default_solver(mode):
    assert_settles(quadratic, Solver(**mode))


@pytest.mark.parametrize(
    "settings", [{"gradient": "naive"}, {"per_sample": True}, {"controller": "pi"}], ids=str
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_with_other_settings(settings, dtype):
    torch.set_default_dtype(dtype)
    assert_settles(cubic, Solver(rtol=1e-3, atol=1e-3, **settings))


def test_through_odeint_a_block_and_backwards_in_time():
    solver = Solver(rtol=1e-3, atol=1e-3)

    def by_odeint(field, end, k):
        times = torch.tensor([0.0, end])
        return odeint(lambda t, z: field(t, z, k), torch.zeros(1), times, rtol=1e-3, atol=1e-3)[-1]

    def backwards(field, end, k):
        return ODEBlock(lambda t, z: -field(t, z, k), solver, (end, 0))(torch.zeros(1))

    assert_settles(cubic, solver, by_odeint)
    assert_settles(cubic, solver, backwards)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd])
def test_under_a_transform(transform):
    def end(k):
        return solve(cubic, torch.zeros(()), [0, 60], Solver(rtol=1e-3, atol=1e-3), (k,)).z[-1]

    assert transform(end)(torch.ones(())).item() == pytest.approx(-1 / 3, abs=1e-3)


def test_plain_decay_costs_little_more_than_without_a_gradient():
    k = torch.ones((), requires_grad=True)

    def evaluations():
        return solve(quadratic, torch.zeros(1), [0, 400], args=(k,)).stats.nfe_forward

    assert evaluations() < 1.3 * torch.no_grad()(evaluations)()


@ENGINES
@pytest.mark.parametrize("method", ["dopri5", "rk23", "heun_euler"])
def test_the_fastest_rows_of_a_batch_settle_exactly_while_the_others_move(method, compiled):
    rates, source = torch.logspace(-1, 1.5, 50), torch.ones(50, requires_grad=True)
    solver = Solver(method, 1e-3, 1e-3, compile=compiled)
    z = solve(lambda t, z: rates * (source - z), torch.zeros(50), [0, 10], solver).z[-1]
    assert_same(torch.autograd.grad(z.sum(), source)[0], 1 - (-10 * rates).exp(), 1e-2)


@ENGINES
@pytest.mark.parametrize("method", ["dopri5", "tsit5", "rk23"])
@pytest.mark.parametrize("eigenvalue", [-30 + 0j, -3 + 30j], ids=["decay", "oscillation"])
def test_a_fast_mode_that_follows_slow_motion(method, eigenvalue, compiled):
    """z' = s lambda (z - exp(i t / 5)) for a complex z, of which only the part that follows is left."""

    def field(t, z, speed):
        x, y = z[0] - (t / 5).cos(), z[1] - (t / 5).sin()
        a, b = eigenvalue.real, eigenvalue.imag
        return speed * torch.stack([a * x - b * y, b * x + a * y])

    speed, solver = torch.ones((), requires_grad=True), Solver(method, 1e-4, 1e-4, compile=compiled)
    z = solve(field, torch.tensor([1.0, 0.0]), [0, 15], solver, (speed,)).z[-1]
    following = speed * eigenvalue / (speed * eigenvalue - 0.2j) * torch.tensor(3j).exp()
    assert_same(torch.autograd.grad(z[0], speed), torch.autograd.grad(following.real, speed), 1e-3)


@ENGINES
def test_an_oscillation_whose_derivative_outlasts_it(compiled):
    pitch, turn = torch.tensor(2.0, requires_grad=True), torch.tensor([1.0, -1.0])
    solver = Solver(rtol=1e-4, atol=1e-4, compile=compiled)
    z = solve(lambda t, z: pitch * turn * z.flip(0) - z / 10, torch.tensor([1.0, 0.0]), [0, 70], solver).z[-1]
    assert torch.autograd.grad(z[0], pitch)[0].item() == pytest.approx(
        -70 * math.sin(140) * math.exp(-7), abs=5e-3
    )


@pytest.mark.parametrize("method", ["dopri5", "rk23", "heun_euler", "auto"])
@pytest.mark.parametrize("per_sample", [False, True])
def test_both_engines_take_the_same_steps(method, per_sample):
    k = torch.tensor([1.0, 3.0], requires_grad=True)
    settings = {"method": method, "rtol": 1e-3, "atol": 1e-3, "per_sample": per_sample}
    # The last rates that the stages show are little more than rounding, in which the engines differ.
    assert_as_python(cubic, torch.zeros(2), [0, 7, 30], [k], (k,), tolerance=1e-5, **settings)


def test_the_adjoint_warns_when_it_cannot_retrace_the_state():
    def gradient(rate):
        source = torch.ones((), requires_grad=True)

        def field(t, z):
            return torch.stack([source * z[1].tanh() - z[0] / 10, rate * (t.sin() - z[1]).tanh()])

        z = solve(field, torch.zeros(2), [0, 3], Solver(gradient="adjoint")).z[-1, 0]
        return torch.autograd.grad(z, source)[0].item(), z.item()  # z is proportional to the source

    actual, expected = gradient(rate=0.5)
    assert actual == pytest.approx(expected, abs=1e-4)
    with pytest.warns(RuntimeWarning, match="did not find its way back.*gradient='aca'"):
        actual, expected = gradient(rate=10)
    assert abs(actual - expected) > 1e-2


def test_a_quick_spring_is_not_taken_for_a_decay(monkeypatch):
    """Its speed is 30 times its position, so the Jacobian nearly reverses most vectors."""
    modes, estimate = [], SpectralRadiusEstimator._from_power_iteration
    monkeypatch.setattr(
        SpectralRadiusEstimator, "_from_power_iteration", lambda *x: modes.append(estimate(*x)) or modes[-1]
    )
    matrix = torch.tensor([[0.0, 1, 0], [-900, -4, 120], [0, 0, -3]])
    z0 = torch.tensor([0.135, 0, 1], requires_grad=True)
    assert_as_python(lambda t, z: matrix @ z, z0, [0, 1.5], [z0], method="tsit5", rtol=4e-4, atol=4e-4)
    assert modes and min(mode.rate for mode in modes) > 15


@ENGINES
@pytest.mark.parametrize("method", ["dopri5", "rodas5p"])
@pytest.mark.parametrize("size", [1.0, 1e3, 1e6])
def test_a_large_state_at_rest_with_an_atol_in_its_units(size, method, compiled):
    z0 = torch.tensor([size, 0.0], requires_grad=True)
    solver = Solver(method, 1e-6, 1e-6 * size, compile=compiled)
    z = solve(lambda t, z: torch.stack([z[1], size - z[0]]), z0, [0, 20], solver).z[-1]
    assert_same(torch.autograd.grad(z[0], z0)[0], torch.tensor([math.cos(20), math.sin(20)]), 1e-4)


@ENGINES
@pytest.mark.parametrize(("rest", "rtol", "atol"), [(0.0, 1e-6, 1.0), (1e6, 0.0, 1e-6), (1e6, 0.0, 1e-3)])
def test_the_tangents_tolerance_does_not_depend_on_the_states_origin(rest, rtol, atol, compiled):
    z0, solver = torch.tensor([rest, 0.0], requires_grad=True), Solver("rk23", rtol, atol, compile=compiled)
    solution = solve(lambda t, z: torch.stack([z[1], rest - z[0]]), z0, [0, 20], solver)
    gradient = torch.autograd.grad(solution.z[-1, 0], z0)[0]
    assert_same(gradient, torch.tensor([math.cos(20), math.sin(20)]), 3e-4)
    assert solution.stats.accepted < 1000
