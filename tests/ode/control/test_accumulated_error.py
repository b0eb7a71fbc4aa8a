"""Gradients of long oscillations, in which the errors of the steps add up."""

import math

import pytest
import torch

from benchmarks.survey.comparison import RIGHT_GRADIENT, compare
from benchmarks.survey.reference import reference_for
from benchmarks.survey.systems import draw
from nodeflow import Solver, odeint, solve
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
@pytest.mark.parametrize("per_sample", [False, True])
def test_tightening_does_not_make_a_solve_fail(per_sample, compiled):
    settings = {"compile": compiled, "per_sample": per_sample}
    most = math.ceil(1.2 * steps_without_a_gradient(100.0))
    assert solved(100.0, **settings)[0].accepted > most
    assert solved(100.0, max_steps=most, **settings)[0].accepted <= most
    assert solved(100.0, min_step=0.5, **settings)[0].accepted <= 200


def test_nor_does_it_exceed_max_num_steps():
    speed, times = torch.ones((), requires_grad=True), torch.tensor([0.0, 100.0])
    z = odeint(
        lambda t, z: turning(t, z, speed),
        torch.eye(2)[0],
        times,
        rtol=1e-4,
        atol=1e-4,
        options={"max_num_steps": 160},
    )
    assert z[-1, 0].item() == pytest.approx(math.cos(100), abs=0.01)


def test_a_solve_that_ends_at_an_event_is_tightened_too():
    speed, solver = torch.ones((), requires_grad=True), Solver(rtol=1e-3, atol=1e-3)
    event = solve(turning, torch.eye(2)[0], [0, math.inf], solver, (speed,), event=lambda t, z: t - 300).event
    assert event.z[0].item() == pytest.approx(math.cos(300), abs=0.02)


@ENGINES
@pytest.mark.parametrize(("method", "rate"), [("dopri5", 5.0), ("auto", 1e3)])
def test_a_driven_filter_does_not_hide_the_oscillation_beside_it(method, rate, compiled):
    def field(t, z):
        return torch.cat([turning(t, z[:2], speed), rate * (t.sin() - z[2:])])

    speed, end = torch.ones((), requires_grad=True), 60.5 * math.pi
    z = solve(field, torch.eye(3)[0], [0, end], Solver(method, 1e-3, 1e-3, compile=compiled)).z[-1]
    assert torch.autograd.grad(z[0], speed)[0].item() == pytest.approx(-end, rel=5e-3)


@ENGINES
def test_a_sample_at_min_step_leaves_the_others_tightened(compiled):
    def steps(*speeds):
        solver = Solver(rtol=1e-4, atol=1e-4, min_step=0.15, per_sample=True, compile=compiled)
        z0, speeds = torch.eye(2)[[0, 0]], torch.tensor(speeds, requires_grad=True)
        return solve(turning, z0, [0, 120], solver, (speeds[:, None],)).stats.accepted_per_sample

    assert steps(1.0, 2.5)[0] == steps(1.0, 1.0)[0] > 1.5 * steps_without_a_gradient(120.0)


def test_the_steps_that_a_lax_controller_accepts_are_summed_too():
    def lax(attempt):
        factor = (1.5 / max(attempt.error_ratio, 1e-10)) ** (1 / attempt.order)
        return attempt.error_ratio <= 2, attempt.size * min(max(factor, 0.2), 5)

    assert solved(100.5 * math.pi, rtol=1e-3, atol=1e-3, controller=lax)[1] < 30 * 1e-3


def test_both_engines_sum_the_steps_that_are_forced_through():
    for compiled in (False, True):
        speed, times = torch.ones((), requires_grad=True), torch.tensor([0.0, 1000.0])
        options = {"min_step": 0.2, "compile": compiled}
        with pytest.warns(RuntimeWarning, match="add up to over 1000 tolerances"):
            odeint(lambda t, z, speed=speed: turning(t, z, speed), torch.eye(2)[0], times, options=options)


@ENGINES
def test_starting_again_without_tightening_is_logged(compiled, caplog, monkeypatch):
    """The tangent's tolerance, which is tighter than this atol, would need too many steps."""
    monkeypatch.setattr("nodeflow.ode.run._explained", set())
    z0 = torch.zeros(2, requires_grad=True)
    solver = Solver("rk23", 0, 1e-3, max_steps=200, compile=compiled)
    z = solve(turning, z0, [0, 20], solver, (1.0,)).z[-1]
    assert torch.autograd.grad(z[0], z0)[0].tolist() == pytest.approx([math.cos(20), math.sin(20)], abs=0.03)
    assert "started again without that" in caplog.text


@ENGINES
def test_it_starts_again_if_only_one_members_atol_was_tightened(compiled):
    z0 = torch.zeros(1), torch.zeros(2, requires_grad=True)
    solver = Solver("rk23", (1e-2, 1e-6), (1e-6, 1e-2), min_step=0.2, compile=compiled)
    z = solve(lambda t, z: (0 * z[0], turning(t, z[1], 1.0)), z0, [0, 2], solver).z[1][-1]
    assert torch.autograd.grad(z[0], z0[1])[0].tolist() == pytest.approx([math.cos(2), math.sin(2)], abs=0.02)


@ENGINES
def test_the_states_units_do_not_decide_the_cost(compiled):
    def evaluations(size):
        z0, solver = (
            size * torch.eye(2)[0].requires_grad_(),
            Solver(rtol=1e-6, atol=1e-6 * size, compile=compiled),
        )
        return solve(turning, z0, [0, 100], solver, (1.0,)).stats.nfe_forward

    assert evaluations(1e6) == pytest.approx(evaluations(1.0), rel=0.1)


@ENGINES
@pytest.mark.parametrize("per_sample", [False, True])
def test_it_warns_once_if_there_is_no_room_to_tighten(per_sample, compiled):
    with pytest.warns(RuntimeWarning, match="add up to over 1000 tolerances.*Raise max_steps") as caught:
        solved(2500.0, rtol=1e-3, atol=1e-3, max_steps=2800, per_sample=per_sample, compile=compiled)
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
