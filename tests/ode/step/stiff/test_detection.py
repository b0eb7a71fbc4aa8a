import math

import pytest
import torch

from nodeflow import MaxStepsError, Solver, solve
from tests.ode.reference import assert_same, gradients
from tests.ode.stiff_problems import ROBERTSON, VAN_DER_POL


def stiffening(t, z, rate):
    """Its solution from z(0) = 1 is cos(t), towards which it pulls ever harder."""
    return -rate * t**8 * (z - t.cos()) - t.sin()


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9])
def test_auto_is_dopri5_while_nothing_is_stiff(tolerance):
    auto, explicit = (
        solve(
            VAN_DER_POL.field,
            torch.ones(2),
            range(12),
            Solver(method, tolerance, tolerance),
            (torch.zeros(1),),
        )
        for method in ("auto", "dopri5")
    )
    assert torch.equal(auto.z, explicit.z)
    assert auto.stats.nfe_forward == explicit.stats.nfe_forward


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
def test_auto_changes_over_when_the_problem_turns_stiff(direction, tolerance):
    t, rate = direction * torch.linspace(0, 6, 25), torch.tensor(1.0 * direction)
    auto = solve(stiffening, torch.tensor(1.0), t, Solver("auto", tolerance, tolerance), (rate,))
    assert auto.stats.accepted < 400  # dopri5 needs 300,000
    assert_same(auto.z, t.cos(), 100 * tolerance)
    solver = Solver("dopri5", tolerance, tolerance)
    explicit = solve(stiffening, torch.tensor(1.0), t, solver, (rate,), event=lambda t, z: t.abs() - 2)
    assert torch.equal(auto.step_times[:15], explicit.step_times[:15])


def test_auto_changes_over_where_a_tight_tolerance_keeps_the_steps_stable():
    def steps(method):
        solver = Solver(method, 1e-11, 1e-11)
        return solve(lambda t, z: -1e4 * (z - t.cos()), torch.ones(1), [0, 0.2], solver).stats.accepted

    assert steps("auto") < steps("rodas5p") + 30 < 200  # dopri5 needs 1,800


def test_each_step_is_replayed_by_the_method_that_took_it():
    def gradient(**settings):
        logs, z0 = ROBERTSON.logs(), torch.tensor(ROBERTSON.z0, requires_grad=True)
        solver = Solver("auto", 1e-4, 1e-8, **settings)
        return gradients(solve(ROBERTSON.field, z0, ROBERTSON.t[:6], solver, (logs,)).z, [logs, z0])

    kept = gradient(graph_budget_mb=math.inf)
    assert_same(gradient(graph_budget_mb=0), kept)
    assert_same(gradient(graph_budget_mb=0.5), kept)
    assert_same(gradient(gradient="naive")[0], kept[0], 1e-3)


def test_an_explicit_method_that_runs_out_of_steps_names_the_stiff_ones():
    with pytest.raises(MaxStepsError, match=r"stiff.*'rodas5p'.*'auto'"):
        solve(lambda t, z: -1e9 * z, torch.ones(1), [0, 1], Solver(max_steps=50))


def test_auto_refuses_fixed_steps():
    with pytest.raises(ValueError, match=r"no step_size.*dopri5 or rodas5p"):
        Solver("auto", step_size=0.1)
