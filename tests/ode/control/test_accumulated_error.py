"""Gradients of long oscillations, in which the errors of the steps add up."""

import math

import pytest
import torch

from benchmarks.survey.comparison import RIGHT_GRADIENT, compare
from benchmarks.survey.reference import reference_for
from benchmarks.survey.systems import draw
from nodeflow import Solver, solve
from tests.ode.native.comparison import assert_as_python

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ENGINES = pytest.mark.parametrize("compiled", [False, True], ids=["python", "compiled-native"])


def turning(t, z, speed):
    return speed * torch.stack([z[..., 1], -z[..., 0]], -1)


def solved(end, **settings):
    """The statistics, and the relative error of the gradient by the speed."""
    speed, solver = torch.ones((), requires_grad=True), Solver(**{"rtol": 1e-4, "atol": 1e-4} | settings)
    solution = solve(turning, torch.tensor([[1.0, 0.0]]), [0, end], solver, (speed,))
    (gradient,) = torch.autograd.grad(solution.z[-1, 0, 0], speed)
    return solution.stats, abs(gradient.item() + end * math.sin(end)) / end


def steps_without_a_gradient(end, **settings):
    solver = Solver(**{"rtol": 1e-4, "atol": 1e-4} | settings)
    with torch.no_grad():
        return solve(turning, torch.tensor([[1.0, 0.0]]), [0, end], solver, (1.0,)).stats.accepted


@ENGINES
@pytest.mark.parametrize("per_sample", [False, True])
def test_fifty_periods_keep_the_gradient_within_thirty_tolerances(per_sample, compiled):
    stats, error = solved(100.5 * math.pi, per_sample=per_sample, compile=compiled)
    assert error < 30 * 1e-4
    assert stats.accepted < 3.2 * steps_without_a_gradient(100.5 * math.pi)


@ENGINES
@pytest.mark.parametrize("seed", [897, 2329, 6657], ids="relaxation oscillator {}".format)
def test_a_limit_cycle_whose_value_is_right_by_chance(seed, compiled):
    system = draw(seed)
    assert compare(system, reference_for(system), compile=compiled).gradient_error < RIGHT_GRADIENT


@ENGINES
def test_a_short_solve_takes_the_steps_that_its_state_needs(compiled):
    stats, _ = solved(6.0, rtol=1e-6, atol=1e-6, compile=compiled)
    assert stats.accepted == steps_without_a_gradient(6.0, rtol=1e-6, atol=1e-6)


@ENGINES
def test_tightening_does_not_make_a_solve_run_out_of_steps(compiled):
    most = math.ceil(1.2 * steps_without_a_gradient(100.0))
    assert solved(100.0, compile=compiled)[0].accepted > most
    assert solved(100.0, max_steps=most, compile=compiled)[0].accepted <= most


@ENGINES
@pytest.mark.parametrize("per_sample", [False, True])
def test_it_warns_once_if_there_is_no_room_to_tighten(per_sample, compiled):
    with pytest.warns(RuntimeWarning, match="add up to over 1000 tolerances.*Raise max_steps") as caught:
        solved(2500.0, rtol=1e-3, atol=1e-3, max_steps=2500, per_sample=per_sample, compile=compiled)
    assert len(caught) == 1


def test_the_remedy_ends_the_warning():
    _, error = solved(2500.0, rtol=1e-3, atol=1e-3, max_steps=20_000, compile=True)
    assert error < 100 * 1e-3


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("method", ["dopri5", "rk23", "rodas5p"])
def test_both_engines_tighten_alike(method, per_sample):
    z0, speed = torch.tensor([[1.0, 0.0], [0.0, 0.2]], requires_grad=True), torch.ones((), requires_grad=True)
    settings = {"method": method, "rtol": 1e-3, "atol": 1e-3, "per_sample": per_sample}
    assert_as_python(turning, z0, [0, 7, 15], [z0, speed], (speed,), **settings)
