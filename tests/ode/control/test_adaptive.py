import math

import pytest
import torch
from torch.overrides import TorchFunctionMode

from nodeflow import Solver, solve
from tests.ode.reference import Mlp, assert_same, forced


def steps(**settings):
    return solve(forced, torch.ones(1), [0, 3], Solver(**settings)).step_times


def test_the_first_step_is_the_one_given():
    assert steps(first_step=0.01)[1] == 0.01
    assert steps(first_step=2, rtol=1, atol=1)[1] == 2


def test_no_step_is_longer_than_max_step():
    assert steps(max_step=0.1).diff().max() <= 0.1 + 1e-9 < steps().diff().max()


def test_no_step_is_shorter_than_min_step():
    assert steps().diff().min() < 0.2 <= steps(min_step=0.2).diff()[:-1].min() + 1e-9


@pytest.mark.parametrize("step_size", [None, 0.5])
def test_steps_end_on_the_step_times_inside_the_interval(step_size):
    grid = steps(step_size=step_size, step_times=[2.5, 0.123, 0, 3, 7]).tolist()
    assert {0.123, 2.5} < set(grid)
    assert grid == sorted(set(grid))
    assert grid[-1] == 3


def test_a_custom_norm_sees_the_structure_of_the_state():
    def f(t, z):
        return -z[0], 50 * torch.cos(50 * t) * torch.ones_like(z[1])

    z0 = (torch.ones(2), torch.zeros(3))
    ignoring = solve(f, z0, [0, 1], Solver(norm=lambda error: error[0].abs().max()))
    assert 5 * ignoring.stats.accepted < solve(f, z0, [0, 1]).stats.accepted


def test_each_member_of_a_tuple_meets_its_own_tolerance():
    def error(tolerances):
        solver = Solver(rtol=tolerances, atol=tolerances)
        z = solve(lambda t, z: (0 * z[0], -5 * z[1]), (torch.ones(1000), torch.ones(1)), [0, 1], solver).z
        return abs(z[1][-1].item() - math.exp(-5))

    assert error((1e-2, 1e-9)) < 1e-8 < 1e-5 < error((1e-9, 1e-2))


def test_tolerances_for_each_member_need_a_tuple_of_that_length():
    with pytest.raises(ValueError, match=r"2 values.*single tensor"):
        solve(forced, torch.ones(2), [0, 1], Solver(rtol=(1e-3, 1e-3)))


def test_a_purely_relative_tolerance_copes_with_an_element_at_zero():
    z = solve(lambda t, z: -z, torch.tensor([0.0, 1.0]), [0, 1], Solver(atol=0)).z
    assert_same(z[-1], torch.tensor([0, math.exp(-1)]), 1e-5)


def test_the_pi_controller_rejects_less_at_the_stability_limit():
    def relaxing(controller):
        return solve(
            lambda t, z: -200 * (z - t.cos()),
            torch.zeros(1),
            [0, 2],
            Solver(rtol=1e-3, controller=controller),
        )

    plain, smoothed = relaxing("i"), relaxing("pi")
    assert 3 * smoothed.stats.rejected < plain.stats.rejected
    assert_same(smoothed.z, plain.z, 2e-3)


class Reads(TorchFunctionMode):
    """Counts every way in which Python gets at a tensor's values."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += func.__name__ in {
            "item",
            "tolist",
            "numpy",
            "equal",
            "__bool__",
            "__float__",
            "__int__",
        }
        return func(*args, **kwargs or {})


@pytest.mark.parametrize(
    "settings", [{}, {"graph_budget_mb": 0}, {"gradient": "naive"}, {"gradient": "adjoint"}], ids=str
)
def test_the_device_is_read_once_per_attempt_or_once_per_fixed_solve(settings):
    def reads(**more):
        with Reads() as counter:
            stats = solve(Mlp(), torch.ones(3), [0, 1, 9], Solver(**settings, **more)).stats
        return counter.count, stats.accepted + stats.rejected

    reads()  # derives the interpolant
    count, attempts = reads(first_step=9)
    assert count == attempts > 3
    count, attempts = reads()
    assert count == attempts + 1  # the first step's estimate
    assert reads(step_size=0.5) == (1, 18)
