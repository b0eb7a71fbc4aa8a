import math

import pytest
import torch

from nodeflow import Solver, SolverError, solve
from tests.ode.reference import Mlp, assert_same, forced, gradients, plain_solve, sum_order_noise


@pytest.mark.parametrize("first_step", [None, 4.0], ids=["through the estimate", "through rejections"])
@pytest.mark.parametrize("controller", ["i", "pi"])
def test_naive_is_the_derivative_of_the_whole_adaptive_solve(first_step, controller):
    def solved(z0, t, gradient="naive"):
        solver = Solver("rk23", 1e-2, 1e-2, gradient, first_step=first_step, controller=controller)
        return solve(forced, z0, t, solver).z

    inputs = [torch.tensor([1.0], requires_grad=True), torch.tensor([0, 1.1, 3], requires_grad=True)]
    assert torch.autograd.gradcheck(
        solved, inputs, atol=1e-7, rtol=1e-6, nondet_tol=sum_order_noise(inputs[0])
    )
    naive, aca = (gradients(solved(*inputs, gradient), inputs[0])[0] for gradient in ("naive", "aca"))
    assert (naive - aca).abs() > 1e-4


def test_the_gradient_methods_share_one_forward_pass():
    field, z0 = Mlp(), torch.randn(4, 3)
    aca, *others = (
        solve(field, z0, [0, 1, 4], Solver(gradient=name)) for name in ("aca", "adjoint", "naive")
    )
    for other in others:
        assert_same(other.z, aca.z)
        assert other.stats.nfe_forward == aca.stats.nfe_forward


def adjoint_stats(**settings):
    torch.manual_seed(0)
    solution = solve(Mlp(), 3 * torch.randn(64, 3), [0, 4], Solver(gradient="adjoint", **settings))
    solution.z.square().sum().backward()
    return solution.stats


def test_the_adjoint_holds_the_same_memory_for_any_number_of_steps():
    assert adjoint_stats(step_size=1).saved_bytes == adjoint_stats(step_size=0.1).saved_bytes


def test_the_backward_solve_has_its_own_settings():
    default = adjoint_stats().nfe_backward
    assert adjoint_stats(adjoint_rtol=1e-8, adjoint_atol=1e-8).nfe_backward > default
    assert adjoint_stats(adjoint_seminorm=False).nfe_backward > default
    # Two more evaluations check that the field has not changed.
    assert adjoint_stats(adjoint_method="midpoint", adjoint_step_size=0.5).nfe_backward == 2 * 8 + 2
    assert adjoint_stats(method="rk4", step_size=1).nfe_backward == 4 * 4 + 2


def test_the_adjoint_takes_a_tolerance_for_each_member():
    field, z0 = Mlp(), torch.randn(2, 3, requires_grad=True)
    solver = Solver(gradient="adjoint", rtol=(1e-8, 1e-7), atol=1e-8)
    z = solve(lambda t, z: (field(t, z[0]), z[1]), (z0, torch.ones(1)), [0, 1], solver).z[0][-1]
    inputs = [z0, *field.parameters()]
    assert_same(
        gradients(z, inputs), gradients(plain_solve(field, z0, torch.linspace(0, 1, 21)), inputs), 1e-6
    )


def test_a_failure_of_the_backward_solve_says_so():
    z0 = torch.tensor([2.0], requires_grad=True)
    z = solve(lambda t, z: 30 * (z - z**3), z0, [0, 5], Solver(gradient="adjoint", max_steps=500)).z
    with pytest.raises(SolverError, match="backward solve"):
        (z[-1] * math.pi).backward()
