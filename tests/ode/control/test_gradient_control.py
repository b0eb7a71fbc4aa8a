"""Gradients where the state's error says nothing about theirs, against closed forms."""

import gc
import math
from functools import cache

import pytest
import torch
from scipy.integrate import quad
from torch import nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from benchmarks.solvers.workloads import build
from nodeflow import ODEBlock, Solver, odeint, solve
from tests.ode.native.comparison import assert_as_python
from tests.ode.reference import Mlp, all_modes, assert_same, gradients

pytestmark = pytest.mark.filterwarnings("error:The field has no second")
ENGINES = pytest.mark.parametrize("compiled", [False, True], ids=["python", "compiled-native"])


def slope_of(field, z0, end, value, solver):
    """The derivative of the first element of z(end) by the field's one parameter."""
    parameter = torch.tensor(value, requires_grad=True)
    solution = solve(field, torch.tensor(z0), [0, end], solver, (parameter,))
    assert (solution.stats.engine != "python") == solver.compile
    return torch.autograd.grad(solution.z[-1].flatten()[0], parameter)[0].item()


def relaxing(t, z, goal):
    return 2 * (goal - z)


def wiggling(t, z, w):
    return 1 + w * (9 * z).sin()


def falling(t, z, w):
    return torch.stack([z[1], w * (5 * t).cos() - 9.81])


@cache
def wiggle_slope(w):
    """From the time that z takes to get anywhere, which is an integral."""
    end = solve(wiggling, torch.zeros(()), [0, 3], Solver(rtol=1e-12, atol=1e-12), (w,)).z[-1].item()
    integral, _ = quad(lambda z: math.sin(9 * z) / (1 + w * math.sin(9 * z)) ** 2, 0, end, limit=200)
    return integral * (1 + w * math.sin(9 * end))


@all_modes
@pytest.mark.parametrize("value", [0.0, 1e-6, 1e-3])
def test_the_gradient_at_rest_and_near_it(mode, value):
    assert slope_of(relaxing, [0.0], 6, value, Solver(**mode)) == pytest.approx(1 - math.exp(-12), rel=1e-4)
    assert slope_of(wiggling, [0.0], 3, value, Solver(**mode)) == pytest.approx(wiggle_slope(value), rel=3e-3)


@ENGINES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "method",
    [
        "dopri5",
        "tsit5",
        "dopri8",
        "rk23",
        "rodas5p",
        "auto",
        pytest.param("heun_euler", marks=pytest.mark.slow),
    ],
)
def test_with_every_method(method, dtype, compiled):
    torch.set_default_dtype(dtype)
    solver = Solver(method, rtol=1e-4, atol=1e-4, compile=compiled)
    assert slope_of(relaxing, [5.0], 6, 5.0, solver) == pytest.approx(1, rel=3e-3)
    assert slope_of(wiggling, [0.0], 3, 0.0, solver) == pytest.approx(0.14357, rel=2e-2)


@ENGINES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_along_a_parabola(dtype, compiled):
    torch.set_default_dtype(dtype)
    expected = (1 - math.cos(20)) / 25
    assert slope_of(falling, [10.0, 1.0], 4, 0.0, Solver(compile=compiled)) == pytest.approx(
        expected, rel=5e-3
    )


@ENGINES
@pytest.mark.parametrize(
    "settings", [{"first_step": 3}, {"max_step": 0.5}, {"step_times": [1, 1.001]}], ids=str
)
def test_however_the_steps_start_or_are_limited(settings, compiled):
    solver = Solver(compile=compiled, **settings)
    assert slope_of(wiggling, [0.0], 3, 1e-4, solver) == pytest.approx(wiggle_slope(1e-4), rel=3e-3)


@ENGINES
def test_a_state_that_comes_to_rest_later(compiled):
    def field(t, z, w):
        return torch.where(t < 1, 3 * (5 * t).cos(), w * (9 * t).sin()).expand_as(z)

    expected = (math.cos(9) - math.cos(54)) / 9
    assert slope_of(field, [0.0], 6, 0.0, Solver(jump_times=[1], compile=compiled)) == pytest.approx(
        expected, rel=5e-3
    )


@pytest.mark.parametrize(
    "settings", [{}, {"per_sample": True}, {"method": "rodas5p"}, {"max_checkpoints": 3}], ids=str
)
def test_a_network_whose_last_layer_starts_at_zero_in_both_engines(settings):
    field, z0 = Mlp(), torch.randn(2, 3, requires_grad=True)
    for parameter in field.net[-1].parameters():
        nn.init.zeros_(parameter)
    inputs = [z0, *field.parameters()]
    # The field is its last layer times cos(t), and z stays where it is.
    expected = gradients(z0 + field.net(z0) * math.sin(20), inputs)
    assert_same(gradients(solve(field, z0, [0, 20], Solver(**settings)).z[-1], inputs), expected, 2e-3)
    if "max_checkpoints" not in settings:
        assert_as_python(field, z0, [0, 7, 20], inputs, tolerance=1e-7, **settings)


@pytest.mark.parametrize("settings", [{}, {"method": "rodas5p"}, {"per_sample": True}], ids=str)
def test_in_forward_mode_and_under_transforms(settings):
    def end(weights):
        return solve(lambda t, z: wiggling(t, z, weights["w"]), torch.zeros(1), [0, 3], Solver(**settings)).z[
            -1, 0
        ]

    w = torch.zeros(())
    with torch.no_grad(), forward_ad.dual_level():
        dual = forward_ad.unpack_dual(end({"w": forward_ad.make_dual(w, torch.ones(()))})).tangent
    for slope in (
        dual,
        *(transform(end)({"w": w})["w"] for transform in (torch.func.grad, torch.func.jacfwd)),
    ):
        assert slope == pytest.approx(0.14357, rel=3e-3)


@ENGINES
@pytest.mark.parametrize("end", [6, 60])
def test_one_element_at_rest_beside_a_slow_one(end, compiled):
    def field(t, z, goal):
        return torch.stack([relaxing(t, z[0], goal), -0.1 * z[1]])

    assert slope_of(field, [0.0, 1.0], end, 0.0, Solver(compile=compiled)) == pytest.approx(1, rel=1e-3)


@ENGINES
def test_a_weight_that_has_just_left_zero(compiled):
    assert slope_of(wiggling, [0.0], 3, 0.01, Solver(compile=compiled)) == pytest.approx(
        wiggle_slope(0.01), rel=3e-3
    )


def test_a_parameter_that_only_the_graph_shows():
    weights = [*range(100), torch.zeros((), requires_grad=True)]
    z = solve(lambda t, z: wiggling(t, z, weights[-1]), torch.zeros(()), [0, 3]).z
    assert torch.autograd.grad(z[-1], weights[-1])[0] == pytest.approx(0.14357, rel=3e-3)


@ENGINES
def test_an_unstable_rest_that_no_parameter_moves_takes_few_steps(compiled):
    rate = torch.ones((), requires_grad=True)
    solution = solve(lambda t, z: rate * z * (1 - z), torch.zeros(1), [0, 1000], Solver(compile=compiled))
    assert solution.stats.accepted < 15


@ENGINES
def test_the_tangent_is_not_held_to_less_than_rounding(compiled):
    goal, solver = (
        torch.zeros((), dtype=torch.float32, requires_grad=True),
        Solver(rtol=1e-9, atol=1e-12, compile=compiled),
    )
    solution = solve(relaxing, torch.zeros(1, dtype=torch.float32), [0, 6], solver, (goal,))
    assert solution.stats.accepted < 30
    assert torch.autograd.grad(solution.z[-1], goal)[0] == pytest.approx(1 - math.exp(-12), rel=1e-5)


def test_through_odeint_and_a_warm_block():
    goal = torch.zeros((), requires_grad=True)
    z = odeint(lambda t, z: relaxing(t, z, goal), torch.zeros(()), torch.tensor([0.0, 6.0]))
    block = ODEBlock(relaxing, Solver(warm_start=True), (0, 6))
    for end in (z[-1], *(block(torch.zeros(()), goal) for _ in range(8))):
        assert torch.autograd.grad(end, goal)[0] == pytest.approx(1, rel=1e-4)


@ENGINES
def test_a_stiff_system_at_rest_takes_long_steps_once_its_tangent_has_settled(compiled):
    goal = torch.zeros((), requires_grad=True)
    solution = solve(
        lambda t, z: 1e6 * (goal - z), torch.zeros(1), [0, 1e3], Solver("auto", compile=compiled)
    )
    assert solution.stats.accepted < 300
    assert torch.autograd.grad(solution.z[-1], goal)[0] == pytest.approx(1, rel=1e-4)


@all_modes
def test_control_gradient_sees_a_fast_sensitivity_beside_an_ordinary_state(mode):
    def field(t, z, w):
        return w * (60 * t).cos() - z

    expected = (math.cos(120) + 60 * math.sin(120) - math.exp(-2)) / 3601
    assert slope_of(field, [1.0], 2, 0.0, Solver(**mode, control_gradient=True)) == pytest.approx(
        expected, rel=1e-2
    )


@pytest.mark.parametrize(
    "settings", [{}, {"per_sample": True}, {"method": "auto"}, {"method": "rodas5p"}], ids=str
)
def test_control_gradient_takes_the_same_steps_in_both_engines(settings):
    field, z0 = Mlp(), torch.randn(2, 3, requires_grad=True)
    assert_as_python(field, z0, [0, 1, 3], [z0, *field.parameters()], control_gradient=True, **settings)


@pytest.mark.parametrize("name", ["small", "orbit", "predator", "robertson"])
def test_an_ordinary_solve_measures_no_gradient(name):
    torch.set_default_dtype(torch.float32)
    load = build(name)

    def evaluations():
        return solve(load.field, load.z0, load.t, Solver(load.method, load.rtol, load.atol)).stats.nfe_forward

    assert evaluations() == torch.no_grad()(evaluations)()


@ENGINES
@pytest.mark.parametrize("shape", [(), (3,), (40,), (2, 2), (9, 4)], ids=str)
def test_a_term_that_starts_at_zero_beside_ordinary_motion(shape, compiled):
    weights = torch.ones(shape)
    weights.view(-1)[-1] = 0
    weights.requires_grad_()

    def field(t, z):
        return weights.flatten()[-1] * (5 * t).sin() - z / 10

    z = solve(field, torch.ones(1), [0, 10], Solver(compile=compiled)).z[-1]
    expected = (math.sin(50) / 10 - 5 * math.cos(50) + 5 * math.exp(-1)) / 25.01
    assert torch.autograd.grad(z, weights)[0].flatten()[-1].item() == pytest.approx(expected, abs=1e-4)


@ENGINES
def test_a_term_that_vanishes_on_a_straight_line_although_no_weight_does(compiled):
    def field(t, z, w):
        return wiggling(t, z, w.log())

    assert slope_of(field, [0.0], 3, 1.0, Solver(compile=compiled)) == pytest.approx(0.14357, rel=3e-3)


def test_a_zero_term_in_a_later_branch():
    def field(t, z, w):
        return -z / 10 + (w * (5 * t).sin() if t > 1 else 0)

    expected = quad(lambda t: math.exp((t - 10) / 10) * math.sin(5 * t), 1, 10, limit=200)[0]
    assert slope_of(field, [1.0], 10, 0.0, Solver(jump_times=[1])) == pytest.approx(expected, abs=1e-4)


@ENGINES
@pytest.mark.parametrize("rows", [2, 300])
@pytest.mark.parametrize("amplitude", [0.0, 1e-9])
def test_a_quick_oscillator_that_hardly_moves_among_slow_ones(rows, amplitude, compiled):
    speeds, z0, turn = torch.full((rows, 1), 0.3), torch.ones(rows, 2), torch.tensor([1.0, -1.0])
    speeds[0], z0[0] = 3, amplitude
    z = solve(
        lambda t, z: speeds * turn * z.flip(1), z0.requires_grad_(), [0, 10], Solver(compile=compiled)
    ).z
    assert_same(torch.autograd.grad(z[-1, 0, 0], z0)[0][0], torch.tensor([math.cos(30), math.sin(30)]), 1e-2)


@ENGINES
@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("gate", [1.0, 0.02])
def test_the_kinks_of_a_network_do_not_multiply_its_steps(width, gate, compiled):
    net, z0 = nn.Sequential(nn.Linear(width, 16), nn.ReLU(), nn.Linear(16, width)), torch.randn(64, width)
    gate = torch.tensor(gate, requires_grad=True)

    def stats():
        return solve(lambda t, z: net(z) + gate * z, z0, [0, 5], Solver(compile=compiled)).stats

    served, plain = stats(), torch.no_grad()(stats)()
    assert served.accepted + served.rejected <= 2 * (plain.accepted + plain.rejected)
    assert gate < 1 or served.nfe_forward == plain.nfe_forward


@pytest.mark.filterwarnings("ignore:None of the inputs")
def test_a_field_that_allows_only_backward_is_warned_of_and_solved():
    layer, z0 = nn.Linear(2, 2), torch.ones(2, requires_grad=True)
    nn.init.zeros_(layer.weight), nn.init.zeros_(layer.bias)
    with pytest.warns(RuntimeWarning, match="set max_step"):
        z = solve(lambda t, z: checkpoint(layer, z, use_reentrant=True), z0, [0, 1]).z[-1]
    z.sum().backward()
    assert_same(layer.weight.grad, torch.ones(2, 2))


def test_measuring_leaves_no_trace_in_buffers_hooks_or_garbage():
    field, z0, calls = Mlp(3, 8, nn.BatchNorm1d(8)), torch.randn(5, 3), []
    field.net[0].weight.register_hook(calls.append)
    gc.collect()
    stats = solve(field, z0, [0, 1], Solver(control_gradient=True)).stats
    assert (field.net[1].num_batches_tracked, calls, gc.collect()) == (1 + 6 * stats.accepted, [], 0)


class DifferentiableOnce(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        return NotDifferentiable.apply(grad)


class NotDifferentiable(torch.autograd.Function):
    forward = staticmethod(DifferentiableOnce.forward)


class MarkedOnce(DifferentiableOnce):
    backward = staticmethod(torch.autograd.function.once_differentiable(lambda ctx, grad: grad.clone()))


@pytest.mark.parametrize("function", [DifferentiableOnce, MarkedOnce])
def test_a_field_without_a_second_derivative_is_warned_of(function):
    w = torch.zeros(1, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="set max_step"):
        solve(lambda t, z: function.apply(w - z), torch.zeros(1, 1), [0, 1])
