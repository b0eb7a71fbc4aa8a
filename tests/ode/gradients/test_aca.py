import gc
import math

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from nodeflow import GradientError, Solver, solve
from nodeflow.ode.methods.catalogue import METHODS
from tests.ode.reference import (
    ADAPTIVE,
    Mlp,
    aca_modes,
    all_modes,
    assert_same,
    budgets,
    gradients,
    plain_solve,
    sum_order_noise,
    tight,
    tolerance_of,
)


def solver_for(method, **settings):
    return Solver(method, 1e-3, 1e-3, step_size=None if method in ADAPTIVE else 0.3, **settings)


def differentiable_grid(solution, t):
    """The accepted steps at constant sizes: they move with the start, and the last one stretches."""
    return [*(time + (t[0] - t[0].detach()) for time in solution.step_times[:-1]), t[-1]]


@budgets
@pytest.mark.parametrize("method", METHODS)
def test_the_gradient_is_plain_autograds_through_the_same_steps(method, budget):
    field, z0, shift = Mlp(), torch.randn(4, 3, requires_grad=True), torch.randn(3, requires_grad=True)
    t = torch.tensor([0, 0.2, 0.25, 1.7, 4], requires_grad=True)
    inputs = [z0, shift, t, *field.parameters()]

    solver = solver_for(method, graph_budget_mb=budget, max_step=0.6)
    solution = solve(lambda t, z, c: field(t, z + c), z0, t, solver, args=(shift,))
    expected = plain_solve(lambda t, z: field(t, z + shift), z0, differentiable_grid(solution, t), method, t)
    assert_same(solution.z, expected)
    assert_same(gradients(solution.z, inputs), gradients(expected, inputs))


def test_the_budget_decides_how_many_steps_are_replayed():
    def stats(budget):
        solution = solve(
            Mlp(), torch.ones(4, 3), [0, 1], Solver("rk4", step_size=0.1, graph_budget_mb=budget)
        )
        assert solution.stats.nfe_backward == 0
        solution.z.sum().backward()
        assert solution.stats.backward_seconds > 0
        return solution.stats

    kept, partly, replayed = stats(math.inf), stats(0.1), stats(0)
    assert kept.nfe_forward == partly.nfe_forward == replayed.nfe_forward == 40
    assert 0 == kept.nfe_backward < partly.nfe_backward < replayed.nfe_backward == 40
    assert 10 * 12 * 8 == replayed.saved_bytes < partly.saved_bytes < 0.1 * 2**20 + replayed.saved_bytes


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 2**16),
    method=st.sampled_from(list(METHODS)),
    times=st.lists(st.integers(-20, 20), min_size=2, max_size=7).filter(lambda times: len(set(times)) > 1),
    backwards=st.booleans(),
    budget=st.sampled_from([0, 0.01, 0.03, 0.1, math.inf]),
    shape=st.sampled_from([(2,), (3, 2), (2, 1, 4)]),
)
def test_random_fields_grids_and_budgets_match_plain_autograd(seed, method, times, backwards, budget, shape):
    torch.manual_seed(seed)
    field, z0 = Mlp(shape[-1], 5), torch.randn(shape, requires_grad=True)
    t = (torch.tensor(sorted(times, reverse=backwards)) * math.pi / 40).requires_grad_()
    solution = solve(field, z0, t, solver_for(method, graph_budget_mb=budget))
    expected = plain_solve(field, z0, differentiable_grid(solution, t), method, t)
    inputs = [z0, t, *field.parameters()]
    assert_same(gradients(solution.z, inputs), gradients(expected, inputs), 1e-9)


@pytest.mark.parametrize("budget", [math.inf, 0])
@pytest.mark.parametrize("method", METHODS)
def test_gradcheck_over_state_and_times(method, budget):
    field, solver = Mlp(2, 3), Solver(method, step_size=0.4, graph_budget_mb=budget)
    inputs = [torch.randn(2, requires_grad=True), torch.tensor([0.1, 0.35, 0.8], requires_grad=True)]
    assert torch.autograd.gradcheck(
        lambda z0, t: solve(field, z0, t, solver).z, inputs, nondet_tol=sum_order_noise(inputs[0])
    )


@all_modes
@pytest.mark.parametrize(
    "t", [torch.linspace(0, 2, 100), torch.tensor([1.0, 1.0, 1.0])], ids=["100", "no length"]
)
def test_every_output_time_gets_its_gradient(mode, t):
    rate = torch.tensor(-0.7, requires_grad=True)
    t = t.to(rate.device, copy=True).requires_grad_()
    z = solve(lambda t, z: rate * z, torch.ones(()), t, tight(mode, rtol=1e-9, atol=1e-9)).z
    assert_same(gradients(z, [t, rate]), gradients(torch.exp(rate * (t - t[0])), [t, rate]), 1e-5)


@all_modes
def test_an_end_time_in_a_list_gets_its_gradient(mode):
    end = torch.tensor(1.5, requires_grad=True)
    z = solve(lambda t, z: -z, torch.ones(()), [0, 2 * end], tight(mode)).z[-1]
    assert_same(torch.autograd.grad(z, end)[0], torch.tensor(-2 * math.exp(-3)), 1e-5)


@budgets
def test_a_gradient_penalty_has_plain_autograds_gradient(budget):
    field, x = Mlp(), torch.randn(4, 3, requires_grad=True)
    t = torch.tensor([0, 0.7, 3], requires_grad=True)
    inputs = [x, t, *field.parameters()]

    def penalised(z):
        penalty = sum(grad.square().sum() for grad in gradients(z, inputs, create_graph=True))
        return torch.autograd.grad(z.sum() + penalty, inputs)

    solution = solve(field, field.net(x), t, Solver(graph_budget_mb=budget))
    assert_same(
        penalised(solution.z),
        penalised(plain_solve(field, field.net(x), differentiable_grid(solution, t), t=t)),
        1e-9,
    )


def test_the_adjoint_refuses_a_gradient_penalty_and_names_the_setting_that_can():
    z0 = torch.ones(3, requires_grad=True)
    with pytest.raises(GradientError, match="'aca'"):
        torch.autograd.grad(
            solve(Mlp(), z0, [0, 1], Solver(gradient="adjoint")).z.sum(), z0, create_graph=True
        )


@all_modes
def test_backward_twice_with_retain_graph_gives_the_same_gradient(mode):
    field = Mlp()
    z = solve(field, torch.randn(4, 3), [0, 0.5, 1], Solver(**mode)).z
    first = gradients(z, list(field.parameters()), retain_graph=True)
    assert_same(gradients(z, list(field.parameters())), first)


@all_modes
def test_an_output_may_be_changed_in_place(mode):
    z0 = torch.tensor([-1.0, 1.0], requires_grad=True)
    solve(lambda t, z: z, z0, [0, 1], tight(mode)).z.relu_()[-1].sum().backward()
    assert_same(z0.grad, torch.tensor([0, math.e]), 1e-5)


@all_modes
@pytest.mark.parametrize("backward_inside", [True, False])
def test_under_autocast_the_replay_has_the_precision_of_the_forward_pass(mode, backward_inside):
    field, z0 = Mlp().float(), torch.randn(4, 3, dtype=torch.float32)
    parameters, solver = list(field.parameters()), Solver("rk4", step_size=0.25, **mode)

    def watched(t, z):
        slope = field(t, z)
        # A record of the dtypes would be a side effect, which keeps a field from being compiled.
        assert (t.dtype, z.dtype, slope.dtype) == (torch.float32, torch.float32, torch.bfloat16)
        return slope

    with torch.autocast("cpu", torch.bfloat16):
        field(torch.zeros(()), z0)  # fills autocast's cache of weights
        z = solve(watched, z0, [0, 0.6, 1], solver).z
        actual = gradients(z, parameters) if backward_inside else None
    actual = actual or gradients(z, parameters)
    assert z.dtype == torch.float32
    for grad, full in zip(
        actual, gradients(solve(field, z0, [0, 0.6, 1], solver).z, parameters), strict=True
    ):
        assert (grad - full).norm() < 0.02 * full.norm()


@all_modes
@pytest.mark.parametrize("backward", [True, False])
def test_solves_leave_no_tensor_behind_even_without_the_garbage_collector(mode, backward):
    field, z0 = Mlp(), torch.randn(4, 3, requires_grad=True)

    def tensors_after(solves):
        for _ in range(solves):
            z = solve(field, z0, [0, 0.5, 1], Solver(**mode)).z
            if backward:
                z.sum().backward()
        return sum(type(found) is torch.Tensor for found in gc.get_objects())

    gc.disable()
    try:
        assert tensors_after(2) == tensors_after(3)
    finally:
        gc.enable()


@aca_modes
def test_rejected_attempts_leave_no_trace_in_the_gradient(mode):
    field, z0 = Mlp(), torch.randn(4, 3, requires_grad=True)
    solution = solve(field, z0, [0, 9], tight(mode, first_step=9))
    assert solution.stats.rejected > 0
    expected = plain_solve(field, z0, solution.step_times)
    assert_same(gradients(solution.z[-1], [z0]), gradients(expected, [z0]), tolerance_of(mode))


def test_a_constant_of_the_field_is_not_charged_to_the_budget():
    matrix, z0 = torch.randn(500, 500) / 500, torch.ones(500, requires_grad=True)
    solution = solve(lambda t, z: matrix @ z, z0, [0, 1], Solver("rk4", step_size=0.1, graph_budget_mb=1))
    solution.z.sum().backward()
    assert solution.stats.nfe_backward == 0
