import math

import numpy as np
import pytest
import torch

from nodeflow import Solver, solve
from nodeflow.ode.methods.catalogue import METHODS
from tests.ode.reference import ADAPTIVE, aca_modes, all_modes, assert_same, forced, forced_exactly, tight


def decay(t, z):
    return -z


@aca_modes
def test_float32_times_leave_no_sliver_of_a_step(mode):
    t, z0 = (
        torch.linspace(0, 5, 51, dtype=torch.float32),
        torch.ones(1, dtype=torch.float32, requires_grad=True),
    )
    solution = solve(decay, z0, t, Solver("rk4", step_size=0.01, **mode))
    assert solution.stats.accepted == 500
    assert solution.step_times[-1] == 5
    assert torch.equal(solution.z[0], z0)
    assert_same(solution.z[:, 0], torch.exp(-t), 1e-5)


def test_the_last_fixed_step_ends_exactly_at_the_end():
    solution = solve(decay, torch.ones(1), [0, 1], Solver("rk4", step_size=0.3))
    assert solution.step_times.tolist() == pytest.approx([0, 0.3, 0.6, 0.9, 1])
    assert solution.step_times[-1] == 1


def test_an_output_at_the_end_of_a_step_is_that_state_exactly():
    solver = Solver("dopri5", step_size=0.25)
    whole = solve(forced, torch.ones(1), [0, 0.5, 1], solver).z
    assert torch.equal(whole[1], solve(forced, torch.ones(1), [0, 0.5], solver).z[-1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("span", [(0.1, 0.7), (0.7, 0.1), (0, 1e-9)])
@pytest.mark.parametrize("gradient", ["aca", "adjoint", "naive"])
def test_the_field_is_never_called_outside_the_interval(method, span, gradient):
    seen = []

    def slow(t, z):
        assert (t.dim(), t.dtype) == (0, torch.float32)
        seen.append(t.item())
        return -1e-3 * z

    solver = Solver(
        method, step_size=None if method in ADAPTIVE else 0.25, gradient=gradient, graph_budget_mb=0
    )
    z0 = torch.ones(1, dtype=torch.float32, requires_grad=True)
    solve(slow, z0, [span[0], sum(span) / 2, span[1]], solver).z.sum().backward()
    assert min(span) <= min(seen) <= max(seen) <= max(span)


@all_modes
@pytest.mark.parametrize(
    "t",
    [[2, 1.5, 0], [0, 0, 0.5, 0.5, 1, 1], torch.arange(3), np.array([0.5, 1.0]), range(3), [1.0], [1, 1, 1]],
    ids=["decreasing", "repeated", "integer", "numpy", "range", "single", "no length"],
)
def test_any_sorted_times_work(mode, t):
    times = torch.as_tensor(t, dtype=torch.float64)
    z0 = forced_exactly(times[0]).requires_grad_()
    z = solve(forced, z0, t, tight(mode)).z
    assert_same(z, forced_exactly(times), 1e-5)
    assert_same(torch.autograd.grad(z.sum(), z0)[0], torch.exp(times.sin() - times[0].sin()).sum(), 1e-4)


@pytest.mark.parametrize(
    ("t", "error", "message"),
    [
        ([0, 2, 1], ValueError, r"t\[2\]=1 follows"),
        ([0, 1, 0], ValueError, "sorted"),
        ([0, math.nan], ValueError, "finite"),
        ([0, math.inf], ValueError, "finite"),
        ([], ValueError, "empty"),
        (torch.zeros(2, 2), ValueError, "one-dimensional"),
        (1.0, TypeError, "sequence"),
        ([[0, 1]], TypeError, "one real number"),
    ],
)
def test_bad_times_are_refused(t, error, message):
    with pytest.raises(error, match=message):
        solve(decay, torch.ones(1), t)


@pytest.mark.parametrize("method", [m for m in ADAPTIVE if m != "fehlberg2"])
def test_the_error_between_steps_stays_near_the_tolerance(method):
    t = torch.linspace(0, 1, 200)
    assert (solve(lambda t, z: z, torch.tensor(1.0), t, Solver(method)).z - t.exp()).abs().max() < 2e-4


@aca_modes
def test_the_last_step_is_tested_like_any_other(mode):
    solution = solve(
        lambda t, z: -50 * z, torch.ones(1, requires_grad=True), [0, 1], Solver(first_step=1, **mode)
    )
    assert solution.z[-1].abs() < 1e-4
    assert solution.stats.rejected > 0


@all_modes
@pytest.mark.parametrize("step_size", [None, 0.25])
@pytest.mark.parametrize("span", [(0, 1), (1, 0)])
@pytest.mark.parametrize("after", [torch.ge, torch.gt])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_side_of_a_declared_jump_sees_its_own_forcing(mode, step_size, span, after, dtype):
    force = torch.tensor([1.0, -2.0], dtype=dtype, requires_grad=True)
    solver = Solver(step_size=step_size, jump_times=[0.3], **mode)
    solution = solve(
        lambda t, z: torch.where(after(t, 0.3), force[1], force[0]), force.new_zeros(()), span, solver
    )
    assert 0.3 in solution.step_times.tolist()
    assert solution.stats.rejected == 0
    expected = torch.tensor([0.3, 0.7], dtype=dtype) * (span[1] - span[0])
    assert_same(solution.z[-1], expected @ force, 1e-5)
    assert_same(torch.autograd.grad(solution.z[-1], force)[0], expected, 1e-5)


def test_times_far_from_zero_work_and_float32_gets_a_warning():
    t = [1.7e12, 1.7e12 + 1000]
    assert_same(solve(lambda t, z: 0 * z + 1e-3, torch.zeros(()), t).z[-1].item(), 1.0)
    with pytest.warns(UserWarning, match="start the times near zero"):
        solve(decay, torch.zeros((), dtype=torch.float32), t, Solver(step_size=500))
