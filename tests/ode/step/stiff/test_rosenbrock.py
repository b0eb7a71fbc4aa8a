import math
from itertools import pairwise

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from nodeflow import MaxStepsError, NonFiniteError, ODEBlock, Solver, solve
from nodeflow.ode.methods.stiff import RODAS5P
from tests.ode.reference import Mlp, assert_same, budgets, forced, forced_exactly, gradients
from tests.ode.stiff_problems import OREGONATOR, ROBERTSON, VAN_DER_POL


def textbook_solve(f, z, grid):
    """The state at the end of `grid`, in the published variables, by ordinary differentiable arithmetic."""
    method = RODAS5P
    for t0, t1 in pairwise(grid):
        h, us = t1 - t0, []
        by_time, by_state = torch.autograd.functional.jacobian(f, (t0, z), create_graph=True)
        matrix = torch.eye(len(z)) / (h * method.gamma) - by_state
        for a, c, d, fraction in zip(method.a, method.c, method.d, method.times, strict=True):
            slope = f(t0 + fraction * h, z + sum(x * u for x, u in zip(a, us, strict=True)))
            earlier = sum(x * u for x, u in zip(c, us, strict=True)) / h
            us.append(torch.linalg.solve(matrix, slope + earlier + h * d * by_time))
        z = z + sum(b * u for b, u in zip(method.b, us, strict=True))
    return z


def logistic(t, z):
    return z * (1 - z)


@pytest.mark.parametrize(
    ("field", "exact"), [(forced, forced_exactly), (logistic, torch.sigmoid)], ids=["forced", "logistic"]
)
@pytest.mark.parametrize("outputs", [2, 101], ids=["at the end", "between steps"])
def test_the_error_falls_with_the_fifth_power_of_the_step(field, exact, outputs):
    t = torch.linspace(0, 3, outputs)

    def error(steps):
        return (solve(field, exact(t[0]), t, Solver("rodas5p", step_size=3 / steps)).z - exact(t)).abs().max()

    assert math.log2(error(16) / error(32)) > 4.65


@pytest.mark.parametrize("method", ["rodas5p", pytest.param("auto", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("problem", "rtol"),
    # A relaxation jump makes the sensitivities huge for a moment, and their error stays when they shrink.
    [(ROBERTSON, 1e-6), (VAN_DER_POL, 1e-9), pytest.param(OREGONATOR, 1e-6, marks=pytest.mark.slow)],
    ids=["robertson", "van der pol", "oregonator"],
)
def test_a_stiff_classic_has_radaus_values_and_finite_differences(problem, rtol, method):
    logs, solver = problem.logs(), Solver(method, rtol, rtol * problem.smallest)
    z = solve(problem.field, torch.tensor(problem.z0), problem.t, solver, (logs,)).z
    expected = problem.radau(logs, min(rtol / 10, 1e-8))
    torch.testing.assert_close(z, expected, rtol=20 * rtol, atol=10 * solver.atol)

    def loss(z):
        return (z / expected.abs().amax(0)).square().mean()

    nudge = 1e-4 * torch.tensor([1.0, -0.7, 0.4])[: len(logs)]
    difference = (loss(problem.radau(logs + nudge)) - loss(problem.radau(logs - nudge))) / 2
    torch.testing.assert_close(torch.autograd.grad(loss(z), logs)[0] @ nudge, difference, rtol=1e-3, atol=0)


@budgets
@pytest.mark.parametrize("size", [2, 5], ids=["row by row", "rows at once"])
def test_the_gradient_is_plain_autograds_through_the_same_steps(budget, size):
    field, z0 = Mlp(size), torch.randn(size, requires_grad=True)
    t = torch.tensor([3.0, 0.5], requires_grad=True)
    solution = solve(field, z0, t, Solver("rodas5p", 1e-4, 1e-4, graph_budget_mb=budget))
    grid = [*(time + (t[0] - t[0].detach()) for time in solution.step_times[:-1]), t[-1]]
    expected, inputs = textbook_solve(field, z0, grid), [z0, t, *field.parameters()]
    assert_same(solution.z[-1], expected)
    assert_same(gradients(solution.z[-1], inputs), gradients(expected, inputs))


@pytest.mark.parametrize("budget", [math.inf, 0])
def test_first_and_second_derivatives_of_dense_outputs_are_finite_differences(budget):
    def outputs(z0, rate, between):
        solver = Solver("rodas5p", step_size=0.5, graph_budget_mb=budget)
        return solve(lambda t, z: rate * (t * z.flip(0)).sin() - z, z0, [0, between, 1], solver).z

    inputs = [torch.tensor(x, requires_grad=True) for x in ([0.3, 0.8], 1.5, 0.7)]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(outputs, inputs, fast_mode=True)


@pytest.mark.parametrize("mode", [{"gradient": "naive"}, {"gradient": "adjoint", "adjoint_method": "dopri5"}])
def test_the_other_gradient_methods_converge_to_the_closed_form(mode):
    rate = torch.tensor(2.0, requires_grad=True)
    z = solve(lambda t, z: -rate * z, torch.ones(()), [0, 1], Solver("rodas5p", 1e-8, 1e-8, **mode)).z[-1]
    assert torch.autograd.grad(z, rate)[0].item() == pytest.approx(-math.exp(-2), rel=1e-5)


def test_a_tuple_with_a_complex_member_need_not_be_holomorphic():
    def field(t, state):
        wave, level = state
        return -1e4 * (wave - wave.conj()) - 1e4 * level * 1j - wave.real, -level

    z0 = torch.ones(2, 1, dtype=torch.complex128, requires_grad=True), torch.tensor(1.0)
    solution = solve(field, z0, [0, 1], Solver("rodas5p", 1e-7, 1e-7))
    wave = solution.z[0][-1]
    assert solution.stats.accepted < 100
    assert_same(wave, torch.full_like(wave, math.exp(-1) * (1 - 1e4j / (2e4 - 1))), 1e-6)
    assert_same(torch.autograd.grad(wave.real.sum(), z0[0])[0], torch.full_like(wave, math.exp(-1)), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_a_state_keeps_its_precision(dtype):
    tolerance = 1e-4 if dtype == torch.float32 else 2e-2
    z0 = torch.zeros(3, dtype=dtype)
    z = solve(lambda t, z: -500 * (z - 1), z0, [0, 10], Solver("rodas5p", tolerance, tolerance)).z[-1]
    assert_same(z, torch.ones_like(z0), tolerance)


def test_a_singular_matrix_is_a_rejected_step():
    z0 = torch.tensor([1.0, 0.0], requires_grad=True)
    h = 0.9
    rates = torch.tensor([1.0, 1 / (RODAS5P.gamma * h)])
    assert 1 - RODAS5P.gamma * h * rates[1] == 0
    solver = Solver("rodas5p", 0.1, 0.1, first_step=h)
    # With a gradient, the element at rest has a step rejected for its derivative's sake too.
    plain, solution = (solve(lambda t, z: rates * z, start, [0, 1], solver) for start in (z0.detach(), z0))
    assert (plain.stats.rejected, plain.step_times[1], solution.step_times[1]) == (1, 0.2 * h, 0.2 * h)
    assert torch.autograd.grad(solution.z[-1, 0], z0)[0].tolist() == pytest.approx([math.e, 0], abs=1e-3)


def test_jumps_and_events_are_found_on_a_stiff_problem():
    rate = torch.tensor(1e4, requires_grad=True)
    solver = Solver("rodas5p", 1e-9, 1e-9, jump_times=[1])
    event = solve(
        lambda t, z: rate * ((t > 1).double() - z),
        torch.zeros(1),
        [0, math.inf],
        solver,
        event=lambda t, z: z - 0.5,
    ).event
    assert event.t.item() - 1 == pytest.approx(math.log(2) / 1e4, rel=1e-6)
    assert torch.autograd.grad(event.t, rate)[0].item() == pytest.approx(-math.log(2) / 1e8, rel=1e-5)


def test_the_jacobian_is_found_where_autograd_is_off():
    with torch.inference_mode():
        rate = torch.tensor(1e6)
        solution = solve(lambda t, z: rate * (t.cos() - z), torch.ones(1), [0, 1], Solver("rodas5p"))
    assert solution.stats.accepted < 30
    assert_same(solution.z[-1], torch.ones(1).cos(), 1e-5)


def test_a_solve_that_needs_no_gradient_has_no_graph():
    assert not solve(logistic, torch.ones(2) / 3, [0, 1], Solver("rodas5p")).z.requires_grad


def test_layers_with_state_are_replayed_as_they_were():
    def run(wrap, budget):
        torch.manual_seed(0)
        field = Mlp(2, 4, nn.BatchNorm1d(4), nn.Dropout(0.3))
        block = ODEBlock(field, Solver("rodas5p", step_size=0.5, graph_budget_mb=budget))
        z0 = torch.randn(3, 2, requires_grad=True)
        z = wrap(block, z0)
        assert field.net[1].num_batches_tracked == 2 * 8
        return gradients(z, [z0, *field.parameters()])

    kept = run(ODEBlock.__call__, math.inf)
    assert_same(run(ODEBlock.__call__, 0), kept)
    assert_same(run(lambda block, z0: checkpoint(block, z0, use_reentrant=False), 1), kept)


def test_a_large_jacobian_is_refused_before_any_evaluation():
    with pytest.raises(ValueError, match=r"2,048 unknowns.*has 4,096.*per_sample"):
        solve(lambda t, z: pytest.fail("evaluated"), torch.ones(64, 64), [0, 1], Solver("rodas5p"))


@pytest.mark.parametrize("method", ["rodas5p", "auto"])
def test_a_stiff_backward_solve_is_refused(method):
    with pytest.raises(ValueError, match=f"backward solve cannot use {method}.*aca"):
        Solver(method, gradient="adjoint")


def test_failures_give_advice_that_fits_a_stiff_method():
    with pytest.raises(NonFiniteError, match="finite Jacobian"):
        solve(lambda t, z: 1 + z.sqrt(), torch.zeros(1), [0, 1], Solver("rodas5p"))
    with pytest.raises(MaxStepsError, match="too tight") as caught:
        solve(forced, torch.ones(1), [0, 100], Solver("rodas5p", max_steps=5))
    assert "rodas5p" not in str(caught.value)
