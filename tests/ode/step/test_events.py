import math

import pytest
import torch

from nodeflow import GradientError, MaxStepsError, NonFiniteError, Solver, solve
from tests.ode.reference import all_modes, assert_same, budgets, forced, tight


def fall(t, z, gravity=9.81):
    return torch.stack([z[1], -gravity * torch.ones_like(z[1])])


def ground(t, z):
    return z[0]


@all_modes
@pytest.mark.parametrize("settings", [{}, {"method": "dopri8"}, {"method": "rk4", "step_size": 0.3}], ids=str)
def test_time_and_state_of_an_event_have_the_closed_forms_gradients(mode, settings):
    height, gravity, floor, start = inputs = [
        torch.tensor(x, requires_grad=True) for x in (10.0, 9.81, 1.0, 0.5)
    ]
    z0, solver = torch.stack([height, torch.zeros(())]), tight(mode, **settings)
    event = solve(fall, z0, [start, math.inf], solver, (gravity,), event=lambda t, z: z[0] - floor).event
    duration = (2 * (height - floor) / gravity).sqrt()
    for actual, expected in ((event.t, start + duration), (event.z[1], -gravity * duration + 0 * start)):
        assert_same(actual, expected, 1e-8)
        grads = [torch.autograd.grad(value, inputs, retain_graph=True) for value in (actual, expected)]
        assert_same(*grads, 1e-7)


@budgets
def test_event_gradients_pass_gradcheck(budget):
    def crossing(z0, level):
        solver = Solver("rk4", step_size=0.2, graph_budget_mb=budget)
        solution = solve(forced, z0, [0, 0.1, 3], solver, event=lambda t, z: z**2 - level - t)
        return solution.z, solution.event.t, solution.event.z

    assert torch.autograd.gradcheck(crossing, [torch.tensor(x, requires_grad=True) for x in (1.0, 3.0)])


def test_outputs_and_steps_end_at_the_event():
    solution = solve(fall, torch.tensor([10.0, 0.0]), [0, 1, 2, 3], event=ground)
    assert_same(solution.z[:, 0], torch.tensor([10, 10 - 9.81 / 2]))
    assert solution.step_times[-1] == solution.event.t


def test_without_a_crossing_the_solve_runs_to_its_end():
    solution = solve(fall, torch.tensor([10.0, 0.0]), [0, 1], event=ground)
    assert (solution.event, len(solution.z)) == (None, 2)


def test_the_first_of_several_crossings_is_found_backwards_in_time_too():
    event = solve(
        lambda t, z: z * 0 + 1, torch.zeros(()), [0, -9], event=lambda t, z: z + torch.tensor([2, 1, -1])
    ).event
    assert (event.t.item(), event.index) == (pytest.approx(-1), 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_restart_from_an_event_finds_the_next_one(dtype):
    t, z, times = 0.0, torch.tensor([0.0, 9.81], dtype=dtype), []
    for _ in range(4):
        event = solve(fall, z, [t, math.inf], event=ground).event
        t, z = event.t.item(), event.z * torch.tensor([1, -0.5], dtype=dtype)
        times.append(t)
    assert times == pytest.approx([2, 3, 3.5, 3.75], abs=1e-4)


@pytest.mark.parametrize("settings", [{}, {"method": "euler", "step_size": 0.1}], ids=str)
def test_an_event_that_never_comes_is_an_error(settings):
    with pytest.raises(MaxStepsError, match="No event"):
        solve(
            lambda t, z: 0 * z, torch.ones(1), [0, math.inf], Solver(max_steps=100, **settings), event=ground
        )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_restart_that_passes_through_zero_finds_the_next_crossing(dtype):
    t, z, times = 0.0, torch.tensor([1.0, 0.0], dtype=dtype), []
    for _ in range(3):
        event = solve(lambda t, z: torch.stack([z[1], -z[0]]), z, [t, math.inf], event=ground).event
        t, z = event.t, event.z
        times.append(t.item() / math.pi)
    assert times == pytest.approx([0.5, 1.5, 2.5], abs=1e-4)


def test_a_flat_event_function_gives_the_time_but_no_gradient():
    z0 = torch.ones(1, requires_grad=True)
    event = solve(lambda t, z: torch.ones_like(z), z0, [0, 9], event=lambda t, z: z.floor() - 1.5).event
    assert event.t.item() == pytest.approx(1)
    with pytest.raises(GradientError, match="flat"):
        event.t.backward()


def test_a_nan_on_the_way_to_an_event_is_reported_as_such():
    with pytest.raises(NonFiniteError):
        solve(
            lambda t, z: z / 0 * 0,
            torch.ones(1),
            [0, math.inf],
            Solver(step_size=1, max_steps=5),
            event=ground,
        )


def crossings(levels, speeds, dtype=torch.float64, **settings):
    """The time and the indices of each event of z = speeds t, with a restart from each."""
    levels, speeds = torch.tensor(levels, dtype=dtype), torch.tensor([speeds], dtype=dtype)
    t, z, found = 0.0, torch.zeros_like(speeds), []
    for _ in range(len(levels) + 1):
        event = solve(lambda t, z: speeds, z, [t, 5], Solver(**settings), event=lambda t, z: z - levels).event
        if event is None:
            break
        t, z, indices = (
            event.t.item(),
            event.z,
            event.indices[0] if "per_sample" in settings else event.indices,
        )
        assert event.index == indices[0]
        found.append((pytest.approx(t, abs=1e-5), indices))
    return found


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "settings", [{}, {"per_sample": True}, {"method": "rk4", "step_size": 0.35}], ids=str
)
def test_crossings_at_one_moment_are_all_reported_once(dtype, settings):
    found = crossings([2.1, 2.0, 0.07, 0.7], [3.0, 1.0, 0.1, 1.0], dtype, **settings)
    assert found == [(0.7, (0, 2, 3)), (2.0, (1,))]


@pytest.mark.parametrize("settings", [{}, {"per_sample": True}], ids=str)
@pytest.mark.parametrize("gap", [2e-16, 1e-15, 1e-14, 1e-12, 1e-7])
def test_a_restart_misses_no_crossing_however_close(settings, gap):
    found = crossings([1.0, 1 + gap], [1.0, 1.0], **settings)
    assert [index for _, indices in found for index in indices] == [0, 1]


@pytest.mark.parametrize("per_sample", [False, True])
def test_an_element_that_rests_at_zero_does_not_delay_another(per_sample):
    solver, levels = Solver("euler", step_size=1, per_sample=per_sample), torch.tensor([0, 1e-6])
    speeds = torch.tensor([[0.0, 1.0]])
    event = solve(lambda t, z: speeds, 0 * speeds, [0, 1], solver, event=lambda t, z: z - levels).event
    assert event.t.item() == pytest.approx(1e-6)
