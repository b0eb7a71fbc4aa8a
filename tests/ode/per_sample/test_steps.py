import math
from functools import partial

import pytest
import torch
from torch import nn

from nodeflow import ODEBlock, Solver, solve
from tests.ode.per_sample.alone import assert_as_if_alone, ensemble, oscillators
from tests.ode.reference import assert_same, budgets, gradients

SETTINGS = {
    "dopri5": {},
    "no last slope": {"method": "heun_euler", "rtol": 1e-2, "atol": 1e-2},
    "extra stages": {"method": "dopri8"},
    "stiff": {"method": "rodas5p", "rtol": 1e-3, "atol": 1e-3},
    "pi": {"controller": "pi", "first_step": 1.5},
    "limits": {"min_step": 1e-3, "max_step": 0.3},
    "stops": {"step_times": [0.7], "jump_times": [1.1, 2.0]},
    "own norm": {"norm": lambda error: max(error.abs().flatten())},
    "fixed": {"method": "rk4", "step_size": 0.09, "step_times": [0.7]},
}
# Forwards with repeats at both ends, backwards, and a short series that repeats its last time.
OWN_TIMES = [[0.0, 1.3, 0.5], [0.0, 1.0, 0.6], [0.4, 0.7, 1.2], [2.0, 0.65, 1.2], [2.0, 0.2, 1.2]]


def per_sample(**settings):
    return Solver(**{"rtol": 1e-4, "atol": 1e-4, "per_sample": True} | settings)


@pytest.mark.parametrize("budget", [math.inf, 0], ids=["kept", "replayed"])
@pytest.mark.parametrize("settings", SETTINGS)
def test_each_sample_is_solved_as_if_alone(settings, budget):
    z0, damping, drive = ensemble()
    t, solver = (
        torch.tensor(OWN_TIMES, requires_grad=True),
        per_sample(**SETTINGS[settings], graph_budget_mb=budget),
    )
    assert_as_if_alone(oscillators, z0, t, solver, damping, drive)


@budgets
@pytest.mark.parametrize("t", [[0.0, 3.0], [0.0, 0.1, 0.2, 2.5, 3.0], [1.0, 1.0, 1.0]], ids=str)
def test_samples_may_share_their_output_times(t, budget):
    z0, damping, drive = ensemble()
    t, solver = torch.tensor(t, requires_grad=True), per_sample(graph_budget_mb=budget)
    assert_as_if_alone(oscillators, z0, t, solver, damping, drive)


@budgets
def test_a_sample_whose_times_are_all_the_same_takes_no_step(budget):
    z0, damping, drive = ensemble()
    t = torch.tensor([[0.0, 0.3, 0.0], [0.5, 0.3, 0.2], [1.0, 0.3, 0.4]], requires_grad=True)
    solution = assert_as_if_alone(oscillators, z0, t, per_sample(graph_budget_mb=budget), damping, drive)
    assert solution.stats.accepted_per_sample[1] == 0


@pytest.mark.parametrize("settings", [{}, {"method": "rk4", "step_size": 0.1}], ids=str)
def test_a_sample_that_takes_no_step_keeps_its_value_outside_the_domain(settings):
    z0, t = torch.tensor([1.0, -1.0]), [[0, 0], [2, 0]]
    z = solve(lambda t, z: z.sqrt(), z0, t, per_sample(**settings)).z[-1]
    assert_same(z, torch.tensor([4.0, -1.0]), 1e-4)


def test_large_jacobians_are_factorised_on_several_threads(request):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(2)
    solver = per_sample(method="rodas5p", step_size=0.1)
    z = solve(lambda t, z: -z.flip(1), torch.ones(2, 200), [0, 0.1], solver).z[-1]
    assert_same(z, torch.full_like(z, math.exp(-0.1)), 1e-8)


@pytest.mark.parametrize("budget", [math.inf, 0], ids=["kept", "replayed"])
def test_each_sample_changes_to_the_stiff_method_by_itself(budget):
    z0, damping, drive = ensemble(dampings=(0.5, 40.0, 1000.0))
    solver = per_sample(method="auto", graph_budget_mb=budget)
    solution = assert_as_if_alone(oscillators, z0, torch.linspace(0, 3, 12), solver, damping, drive, 1e-7)
    assert solution.stats.accepted < 100  # dopri5 needs 2,000


def test_each_side_of_a_jump_sees_only_its_own_values():
    t, solver = torch.tensor([[0.0, 2.0, 0.0], [2.0, 0.5, 1.0]]), per_sample(jump_times=[1])
    z = solve(lambda t, z: torch.where(t < 1, 1.0, -3.0), torch.zeros(3), t, solver).z[-1]
    assert_same(z, torch.tensor([-2.0, 2.5, 1.0]))


@budgets
@pytest.mark.parametrize(
    "root",
    [torch.sqrt, lambda z: torch.where(z > 0, z.sqrt(), 0.0)],
    ids=["gives NaN", "hides NaN"],
)
def test_an_attempt_outside_the_domain_spoils_no_gradient(root, budget):
    z0, own, rate = (torch.tensor(x, requires_grad=True) for x in ([1.0, 1e4], [1.0, 1.0], 1.0))
    t, solver = (
        torch.tensor([0, 1.0, 1.9]),
        per_sample(rtol=1e-7, atol=1e-7, first_step=1.9, graph_budget_mb=budget),
    )
    solution = assert_as_if_alone(
        lambda t, z, own, rate: -own * root(rate * z), z0, t, solver, own, rate, 1e-7
    )
    assert solution.stats.rejected_per_sample[0] > solution.stats.rejected_per_sample[1] == 0


@budgets
def test_a_finished_sample_spoils_no_gradient(budget):
    # The first sample's only step ends below zero, where the field is NaN.
    z0, own, rate = (torch.tensor(x, requires_grad=True) for x in ([0.1, 9.0], [1.0, 1.0], 1.0))
    t = torch.tensor([[0.0, 0.0], [0.5, 2.0]])
    solver = per_sample(method="euler", step_size=0.5, graph_budget_mb=budget)
    solution = assert_as_if_alone(lambda t, z, own, rate: -own * (rate * z).sqrt(), z0, t, solver, own, rate)
    assert solution.z[-1, 0] < 0


@pytest.mark.parametrize("method", ["dopri5", "rodas5p"])
@pytest.mark.parametrize("budget", [math.inf, 0], ids=["kept", "replayed"])
def test_a_tuple_may_hold_any_shapes_and_types(method, budget):
    rate = torch.tensor([0.5, 4.0], requires_grad=True)
    z0 = (
        torch.ones(2, 2, 1, 2),
        torch.ones(2, dtype=torch.complex128),
        torch.ones(2, 0),
        torch.zeros(2, 1).float(),
    )

    def field(t, state):
        image, wave, nothing, _ = state
        return -rate.view(2, 1, 1, 1) * image, 1j * rate * wave, nothing, t.unsqueeze(1)

    t = torch.tensor([[0.0, 0.0], [0.3, 0.8], [1.0, 0.9]])
    solver = per_sample(method=method, rtol=(1e-7, 1e-7, 1, 1e-5), atol=1e-7, graph_budget_mb=budget)
    image, wave, nothing, clock = solve(field, z0, t, solver).z
    assert_same(image, (-rate * t).exp().view(3, 2, 1, 1, 1).expand_as(image), 1e-5)
    assert_same(wave, (1j * rate * t).exp(), 1e-5)
    assert_same(clock, (t * t / 2).float().unsqueeze(2), 1e-5)
    assert nothing.shape == (3, 2, 0)
    assert_same(torch.autograd.grad(wave[-1].imag.sum(), rate)[0], t[-1] * (rate * t[-1]).cos(), 1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16, torch.complex64])
def test_a_state_keeps_its_type(dtype):
    z0, ends = torch.ones(3, 2, 2, dtype=dtype, requires_grad=True), torch.tensor([0.5, 1.0, 2.0])
    z = solve(lambda t, z: -z, z0, [0, ends / 2, ends], per_sample(rtol=1e-3, atol=1e-3)).z[-1]
    expected = (-ends).exp().view(3, 1, 1).expand_as(z).to(dtype)
    assert_same((z, *torch.autograd.grad(z.real.sum(), z0)), (expected, expected), 1e-2)


@pytest.mark.parametrize("t", [[0.5], [0, 0.5, 1]], ids=str)
@pytest.mark.parametrize("batch", [0, 1])
def test_the_smallest_batches_and_series_work(batch, t):
    z = solve(lambda t, z: torch.ones_like(z), torch.zeros(batch, 2), t, per_sample()).z
    assert_same(z, (torch.tensor(t) - t[0]).view(-1, 1, 1).expand(-1, batch, 2))


@pytest.mark.parametrize("budget", [math.inf, 0], ids=["kept", "replayed"])
def test_second_derivatives_are_the_closed_form(budget):
    rate, t = torch.tensor([0.5, 3.0], requires_grad=True), torch.tensor([[0, 0], [0.4, 0.2], [1.0, 2.0]])
    solver = per_sample(rtol=1e-8, atol=1e-8, graph_budget_mb=budget)
    z = solve(lambda t, z: -rate * z, torch.ones(2), t, solver).z
    (first,) = torch.autograd.grad(z.sum(), rate, create_graph=True)
    assert_same(torch.autograd.grad(first.sum(), rate)[0], (t * t * (-rate * t).exp()).sum(0), 1e-6)


def test_a_block_with_noise_repeats_itself_and_starts_every_sample_cold():
    net = nn.Sequential(nn.Linear(2, 8), nn.LayerNorm(8), nn.Dropout(0.3), nn.Tanh(), nn.Linear(8, 2))
    block, z0 = ODEBlock(lambda t, z: net(z), t_span=(0, torch.tensor([1.0, 2.0, 3.0]))), torch.randn(3, 2)

    def run():
        torch.manual_seed(1)
        z = block(z0)
        return z, gradients(z, list(net.parameters()))

    block.solver = per_sample(warm_start=True)
    kept = run()
    assert kept[0].shape == z0.shape
    assert_same(run(), kept)
    block.solver = per_sample(graph_budget_mb=0)
    assert_same(run(), kept)


def test_the_field_sees_the_whole_batch_within_its_intervals_and_every_call_is_counted():
    seen, t = [], torch.tensor(OWN_TIMES)
    z0, damping, drive = ensemble()
    solution = solve(lambda t, z: seen.append(t) or oscillators(t, z, damping, drive), z0, t, per_sample())
    times = torch.stack(seen)
    assert times.shape == (solution.stats.nfe_forward, 3)
    assert ((t.amin(0) <= times) & (times <= t.amax(0))).all()
