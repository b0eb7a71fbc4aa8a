import math

import pytest
import torch

from nodeflow import MaxStepsError, Solver, solve
from tests.ode.per_sample.alone import each_alone, ensemble, oscillators
from tests.ode.reference import assert_same, budgets, gradients


def falling(t, z, gravity):
    return torch.stack([z[:, 1], -gravity.expand(len(z))], dim=1)


def height(t, z):
    return z[:, 0]


@budgets
@pytest.mark.parametrize("direction", [1, -1])
def test_each_ball_lands_at_its_own_time(budget, direction):
    start, gravity = torch.tensor([1.0, 20.0, 5.0], requires_grad=True), torch.tensor(9.8, requires_grad=True)
    z0, t = torch.stack([start, torch.zeros(3)], dim=1), torch.tensor([0, 0.7, math.inf]) * direction
    solution = solve(
        falling, z0, t, Solver(per_sample=True, graph_budget_mb=budget), (gravity,), event=height
    )
    landing = (2 * start / gravity).sqrt()
    held = torch.minimum(t.abs().unsqueeze(1), landing) * direction
    expected = torch.stack([start - gravity * held**2 / 2, -gravity * held], dim=2)
    event = solution.event
    assert_same((event.t, event.z, solution.z), (held[-1], expected[-1], expected))
    assert_same(solution.step_times[-1], held[-1])
    actual, wanted = torch.cat([event.t, solution.z.flatten()]), torch.cat([held[-1], expected.flatten()])
    assert_same(gradients(actual, [start, gravity]), gradients(wanted, [start, gravity]), 1e-9)


@pytest.mark.parametrize("settings", [{}, {"method": "auto"}, {"method": "rk4", "step_size": 0.05}], ids=str)
def test_events_are_those_of_each_sample_alone(settings):
    z0, damping, drive = ensemble(dampings=(0.1, 1.0, 300.0 if settings.get("method") == "auto" else 6.0))
    t, solver = torch.tensor([0.0, 3.5], requires_grad=True), Solver(**settings, per_sample=True)

    def walls(t, z):
        return torch.stack([z[:, 0] + drive, z[:, 1] - 1.3 - t / 10], dim=1)

    solution = solve(oscillators, z0, t, solver, (damping, drive), event=walls)
    first, second, last = each_alone(oscillators, z0, t, solver, damping, drive, walls)
    assert (solution.event.index.tolist(), last.event) == ([first.event.index, second.event.index, -1], None)
    assert solution.stats.accepted_per_sample == tuple(one.stats.accepted for one in (first, second, last))
    times = torch.stack([first.event.t, second.event.t, t[-1]]).unsqueeze(1)
    expected = torch.cat([times, torch.cat([first.event.z, second.event.z, last.z[-1]])], dim=1)
    actual, inputs = (
        torch.cat([solution.event.t.unsqueeze(1), solution.event.z], dim=1),
        [z0, damping, drive, t],
    )
    assert_same((actual, gradients(actual, inputs)), (expected, gradients(expected, inputs)), 1e-7)


def test_a_solve_that_restarts_from_the_events_finds_the_next():
    solver, gravity = Solver(per_sample=True), torch.tensor(2.0)
    z0 = torch.tensor([[1.0, 0.0], [4.0, 0.0], [0.0, 3.0]])
    first = solve(falling, z0, [0, math.inf], solver, (gravity,), event=height).event
    bounced = first.z * torch.tensor([1, -1])
    second = solve(falling, bounced, [first.t, math.inf], solver, (gravity,), event=height).event
    assert_same(torch.stack([first.t, second.t]), torch.tensor([[1.0, 2, 3], [3, 6, 6]]))


def test_there_is_no_event_if_no_sample_has_one():
    solution = solve(lambda t, z: z, torch.ones(2, 1), [0, 1], Solver(per_sample=True), event=height)
    assert solution.event is None
    assert_same(solution.z[-1], torch.full((2, 1), math.e), 1e-4)


@pytest.mark.parametrize("settings", [{}, {"method": "euler", "step_size": 0.3}], ids=str)
def test_a_sample_that_never_meets_its_event_is_named(settings):
    solver, speed = Solver(**settings, per_sample=True, max_steps=20), torch.tensor([[-1.0], [1.0]])
    with pytest.raises(MaxStepsError, match="In sample 1: No event had occurred"):
        solve(lambda t, z: speed, torch.ones(2, 1), [0, math.inf], solver, event=height)


def test_an_event_function_of_the_whole_batch_is_refused():
    with pytest.raises(ValueError, match="for each of the 2 samples"):
        solve(lambda t, z: z, torch.ones(2, 3), [0, 1], Solver(per_sample=True), event=lambda t, z: z.sum())
