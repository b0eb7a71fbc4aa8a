import math
import pickle

import pytest
import torch
from torch import nn

from nodeflow import MaxStepsError, NonFiniteError, Solver, SolverError, StepSizeError, solve
from tests.ode.reference import Mlp, aca_modes, all_modes, assert_same


def one(dtype=torch.float64):
    return torch.ones(1, dtype=dtype, requires_grad=True)


@all_modes
@pytest.mark.parametrize(
    "settings", [{}, {"first_step": 0.1}, {"method": "euler", "step_size": 0.5}], ids=str
)
def test_a_nan_weight_is_reported_with_time_and_step(mode, settings):
    field = Mlp()
    field.net[0].weight.data[0, 0] = math.nan
    with pytest.raises(NonFiniteError, match=r"non-finite.*t=0.*step size.*weights"):
        solve(field, torch.ones(3), [0, 1], Solver(**settings, **mode))


@aca_modes
def test_unstable_fixed_steps_name_the_step_that_overflowed(mode):
    # Each step multiplies the state by 4e6, and its stages by more, so the sixth leaves float32's range.
    with pytest.raises(NonFiniteError, match=r"step 6, from t=0.5 to t=0.6.*step_size") as caught:
        solve(lambda t, z: -1000 * z, one(torch.float32), [0, 2], Solver("rk4", step_size=0.1, **mode))
    assert caught.value.time == pytest.approx(0.5)


@aca_modes
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_blow_up_is_reported_where_it_happens(mode, dtype):
    with pytest.raises(SolverError, match=r"accepted.*rejected.*blows up") as caught:
        solve(lambda t, z: z**2, one(dtype), [0, 2], Solver(**mode))
    assert caught.value.time == pytest.approx(1, abs=1e-3)


@aca_modes
def test_a_stiff_problem_is_reported_with_the_setting_to_change(mode):
    with pytest.raises(MaxStepsError, match=r"max_steps=200 at t=.*stiff.*raise max_steps"):
        solve(lambda t, z: -1e9 * z, one(), [0, 1], Solver(max_steps=200, **mode))


def test_a_step_below_min_step_is_refused():
    with pytest.raises(StepSizeError, match=r"min_step=0.1"):
        solve(lambda t, z: -1000 * z, one(), [0, 1], Solver(min_step=0.1))


def test_an_absurd_number_of_fixed_steps_is_refused_at_once():
    with pytest.raises(ValueError, match="longer steps"):
        solve(lambda t, z: z, one(), [0, 1], Solver("euler", step_size=1e-12))


def test_an_overflow_in_the_last_step_is_not_accepted():
    huge = torch.full((1,), 3e38, dtype=torch.float32)
    with pytest.raises(SolverError):
        solve(lambda t, z: huge, huge, [0, 1], Solver("heun_euler", first_step=1, max_steps=100))


@all_modes
def test_a_nan_attempt_is_rejected_and_leaves_the_gradient_right(mode):
    z0 = one()
    solver = Solver(first_step=1.9, rtol=1e-8, atol=1e-8, **mode)
    solution = solve(lambda t, z: -z.sqrt(), z0, [0, 1.9], solver)
    assert solution.stats.rejected > 0
    assert_same(solution.z[-1], torch.tensor([0.05**2]), 1e-6)
    assert_same(torch.autograd.grad(solution.z[-1], z0)[0], torch.tensor([0.05]), 1e-4)


def test_a_failed_solve_leaves_the_buffers_as_they_were():
    norm = nn.BatchNorm1d(3)
    with pytest.raises(NonFiniteError):
        solve(lambda t, z: norm(z) / 0, torch.randn(4, 3), [0, 1], Solver("euler", step_size=0.5))
    assert torch.equal(norm.running_mean, torch.zeros(3))


def test_an_error_keeps_its_message_and_time_between_processes():
    error = NonFiniteError("It failed.", 0.5)
    error.add_context("In block 1")
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), copy.time) == (NonFiniteError, "In block 1: It failed.", 0.5)
