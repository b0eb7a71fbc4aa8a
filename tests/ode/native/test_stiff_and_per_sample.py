"""Stiff methods, per-sample steps and a limit on checkpoints, against the Python loop."""

import math

import pytest
import torch
from scipy.integrate import solve_ivp

from nodeflow import Solver, SolverError, solve
from nodeflow.ode.field.unchanging import UnchangingField
from nodeflow.ode.native import engine
from tests.ode.native.comparison import assert_as_python, outcome
from tests.ode.per_sample.alone import ensemble, oscillators
from tests.ode.per_sample.test_steps import OWN_TIMES, SETTINGS
from tests.ode.reference import Mlp, assert_same

budgets = pytest.mark.parametrize("budget", [math.inf, 0])


def check_ensemble(t, dampings=(0.1, 1.0, 6.0), **settings):
    z0, *args = ensemble(dampings)
    settings = {"rtol": 1e-4, "atol": 1e-4, "per_sample": True} | settings
    return assert_as_python(oscillators, z0, t, [z0, *args], args, **settings)


@budgets
@pytest.mark.parametrize("settings", sorted(SETTINGS.keys() - {"own norm"}))
def test_each_sample_has_its_own_times_and_steps(settings, budget):
    check_ensemble(torch.tensor(OWN_TIMES), **SETTINGS[settings], graph_budget_mb=budget)


@pytest.mark.parametrize("budget", [math.inf, 0.01, 0])
@pytest.mark.parametrize("t", [[0, 3], [[0, 1, 0], [1, 1, 0.5], [2, 1, 3]]], ids=str)
def test_samples_may_share_their_times_or_take_no_step(t, budget):
    check_ensemble(t, graph_budget_mb=budget)


@budgets
@pytest.mark.parametrize("per_sample", [False, True])
def test_auto_changes_over_where_the_python_loop_does(per_sample, budget):
    settings = {"method": "auto", "per_sample": per_sample, "graph_budget_mb": budget, "tolerance": 1e-6}
    assert check_ensemble([0, 0.5, 3], (0.1, 30.0, 1000.0), **settings).stats.accepted < 150


def test_robertson_s_reactions_against_radau():
    log_rates = torch.tensor([0.04, 3e7, 1e4]).log().requires_grad_()

    def field(t, z):
        first, second, third = log_rates.exp() * torch.stack([z[0], z[1] ** 2, z[1] * z[2]])
        return torch.stack([third - first, first - second - third, second])

    z0, t = torch.tensor([1.0, 0, 0]), [0, 1, 1e3, 1e5]
    solution = assert_as_python(
        field, z0, t, [log_rates], method="rodas5p", rtol=1e-8, atol=1e-12, tolerance=1e-4
    )
    with torch.no_grad():
        radau = solve_ivp(
            lambda t, z: field(t, torch.tensor(z)), (0, 1e5), z0, "Radau", t, rtol=1e-9, atol=1e-13
        )
    torch.testing.assert_close(solution.z, torch.from_numpy(radau.y.T), rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-4, 1e-5])
def test_auto_survives_a_tolerance_that_hides_the_fast_species(tolerance):
    rates = torch.tensor([0.04, 3e7, 1e4]) * (0.5 + torch.rand(50, 3))

    def field(t, z):
        first, second, third = (
            rates * z[:, [0, 1, 1]] * torch.stack([z[:, 0] * 0 + 1, z[:, 1], z[:, 2]], 1)
        ).T
        return torch.stack([third - first, first - second - third, second], 1)

    z0, settings = torch.tensor([1.0, 0, 0]).expand(50, 3), {"per_sample": True, "compile": True}
    loose = solve(field, z0, [0, 100], Solver("auto", tolerance, tolerance, **settings))
    assert_same(
        loose.z, solve(field, z0, [0, 100], Solver("rodas5p", 1e-8, 1e-12, **settings)).z, 30 * tolerance
    )


def test_an_infinite_jacobian_fails_and_does_not_freeze_the_state():
    with pytest.raises(SolverError, match="finite Jacobian"):
        solve(lambda t, z: 1 - 2 * z.sqrt(), torch.zeros(1), [0, 3], Solver("rodas5p", compile=True))


@budgets
def test_a_sample_that_takes_no_step_spoils_no_gradient(budget):
    rate, z0 = torch.tensor(1.0, requires_grad=True), torch.tensor([[1.0], [0.0]], requires_grad=True)
    settings = {"per_sample": True, "graph_budget_mb": budget}
    solution = assert_as_python(lambda t, z: -(rate * z).sqrt(), z0, [[0, 0], [1, 0]], [z0, rate], **settings)
    assert torch.autograd.grad(solution.z[-1].sum(), rate)[0] == pytest.approx(-0.25, rel=1e-3)


def test_a_singular_matrix_is_a_rejected_step():
    gamma, z0 = 0.21193756319429014, torch.ones(2, requires_grad=True)
    solution = assert_as_python(lambda t, z: z / gamma, z0, [0, 1], [z0], method="rodas5p", first_step=1)
    assert solution.stats.rejected > 0


@budgets
@pytest.mark.parametrize("method", ["dopri5", "heun_euler", "rodas5p"])
def test_an_attempt_outside_the_domain_spoils_no_gradient(method, budget):
    rate, z0 = torch.tensor(1.0, requires_grad=True), torch.tensor([[0.3], [50.0]], requires_grad=True)
    settings = {
        "method": method,
        "first_step": 1,
        "rtol": 1e-3,
        "per_sample": True,
        "graph_budget_mb": budget,
    }
    solution = assert_as_python(lambda t, z: -(rate * z).sqrt(), z0, [0, 0.5, 1], [z0, rate], **settings)
    assert solution.stats.rejected_per_sample[0] > solution.stats.rejected_per_sample[1]


@pytest.mark.parametrize("method", ["dopri5", "rodas5p"])
def test_a_tuple_through_a_network_with_a_look_up_for_each_sample(method):
    net, knots = Mlp(6, 12, torch.nn.LayerNorm(12)), torch.linspace(0, 2, 5)
    order = torch.randperm(6)
    z0, drives = (torch.randn(4, 2, 3, requires_grad=True), torch.randn(4)), torch.randn(4, 6)

    def field(t, z):
        drive = drives.gather(1, torch.searchsorted(knots, t)[:, None])[:, 0]
        return net(t, z[0].flatten(1)[:, order]).view(4, 2, 3), drive - z[1] * z[0].sum((1, 2))

    settings = {"method": method, "rtol": (1e-3, 1e-5), "jump_times": knots, "per_sample": True}
    assert_as_python(field, z0, [0, 0.7, 1.2], [z0[0], *net.parameters()], **settings)


@pytest.mark.parametrize(
    "coupled",
    [
        lambda t, z: z - z.mean(0),
        lambda t, z: t * z,
        lambda t, z: torch.ones(9, 9) @ z,
        lambda t, z: z[t.long() * 0],
        lambda t, z: z.index_add(0, t.long() * 0, z),
    ],
)
def test_coupled_rows_are_refused_as_in_python(coupled):
    with pytest.raises(ValueError, match="independent rows"):
        solve(coupled, torch.randn(9, 9), [0, 1], Solver(per_sample=True, compile=True))


@pytest.mark.parametrize(
    "settings", [{"max_steps": 9}, {"min_step": 0.01}, {"method": "rk4", "step_size": 0.1}]
)
def test_a_failure_names_the_sample(settings):
    def failure(compiled):
        with pytest.raises(SolverError) as raised:
            solver = Solver(per_sample=True, compile=compiled, **settings)
            solve(lambda t, z: z * z, torch.tensor([0.1, 1, -1]), [0, 3], solver)
        return raised.type, str(raised.value), raised.value.sample

    assert failure(True) == failure(False)


@pytest.mark.parametrize("limit", [2, 3, 7, 1000])
@pytest.mark.parametrize(
    "settings", [{}, {"per_sample": True}, {"per_sample": True, "method": "auto"}], ids=str
)
def test_a_limit_on_checkpoints_leaves_the_gradient_alone(limit, settings, monkeypatch):
    monkeypatch.setattr(engine, "_WORK_BETWEEN_PAUSES", 2000)
    z0, *args = ensemble((0.1, 1.0, 30.0))

    def run(**more):
        solution, grads = outcome(
            oscillators, z0, [0, 1, 3], [z0, *args], args, compile=True, **settings, **more
        )
        assert solution.stats.engine == "native"
        return grads, torch.autograd.grad(solution.z.sum(), z0)

    assert_same(run(max_checkpoints=limit), run(graph_budget_mb=0), 0)


def test_forty_checkpoints_for_1500_steps_cost_at_most_three_replays():
    z0 = torch.randn(512, requires_grad=True)
    settings = {"method": "rk4", "step_size": 1 / 1500, "compile": True}
    few, every = (
        outcome(lambda t, z: z.sin(), z0, [0, 1], [z0], **settings, **more)[0].stats
        for more in ({"max_checkpoints": 40}, {"graph_budget_mb": 0})
    )
    assert every.nfe_backward < few.nfe_backward <= 3 * every.nfe_backward
    assert every.saved_bytes - few.saved_bytes >= (1500 - 40) * z0.nbytes


def test_adding_at_constant_indices_leaves_the_samples_independent():
    def reactions(t, z):
        return -z.index_add(1, torch.tensor([1, 0, 1]), z * z)

    z0 = torch.rand(2, 3, dtype=torch.float64, requires_grad=True)
    assert_as_python(reactions, z0, [0, 1], [z0], per_sample=True)


def test_an_unchanging_field_is_followed_once_and_reads_each_solves_arguments():
    field = UnchangingField(lambda t, z, rate, level: level - rate * z, "relaxation")
    z0, rate, level = torch.rand(3, 2, 1, dtype=torch.float64)
    for args in ((rate, level), (level, rate), (rate, rate)):
        assert_as_python(field, z0, [0, 1], [], args, per_sample=True)
    assert len(field.programs) == 2  # one tensor in both places is another program


def test_a_stiff_solve_may_start_from_a_tensor_of_inference_mode():
    with torch.inference_mode():
        assert_as_python(lambda t, z: -z, torch.ones(2), [0, 1], [], method="auto")
