import gc
import math
from functools import cache

import pytest
import torch

from nodeflow import GradientError, Solver, solve
from nodeflow.ode.gradients.stored_states import FewCheckpoints
from tests.ode.per_sample.alone import ensemble, oscillators
from tests.ode.reference import assert_same, gradients


def recomputed_steps(steps, limit, passes=1):
    """In the last pass. Each state is its own number, which shows that the right one comes back."""
    store, count = FewCheckpoints(limit), 0
    for state in range(1, steps + 1):
        store.append(torch.tensor(state))
        assert 1 + len(store) <= limit
    ((last,),) = store.slabs()

    def advance(i, state):
        nonlocal count
        count += 1
        assert state == i and 2 + len(store) <= limit
        return i + 1

    for _ in range(passes):
        count = 0
        assert list(store.backwards(0, last, advance)) == list(range(steps, -1, -1))
    return count


@cache
def fewest_steps(states, free):
    """To visit some states in reverse from the first, by trying every place for the next checkpoint."""
    splits = [
        k + fewest_steps(states - k, free - 1) + fewest_steps(k, free) for k in range(1, states) if free
    ]
    return min([states * (states - 1) // 2, *splits])


@pytest.mark.parametrize("limit", [2, 3, 4, 7])
def test_any_number_of_steps_comes_back_in_reverse_within_the_limit(limit):
    for steps in range(1, 40):
        from_nothing = fewest_steps(steps, limit - 2)
        assert recomputed_steps(steps, limit, passes=2) == from_nothing
        assert recomputed_steps(steps, limit) <= (0 if steps < limit else from_nothing)


@pytest.mark.parametrize(("steps", "limit", "sweeps"), [(700, 40, 1), (1500, 40, 2), (10_000, 40, 3)])
def test_long_solves_take_few_sweeps(steps, limit, sweeps):
    assert recomputed_steps(steps, limit) <= sweeps * steps


def test_1500_steps_in_40_states_take_at_most_three_times_the_evaluations():
    def run(**settings):
        z0 = torch.ones(5, requires_grad=True)
        solution = solve(lambda t, z: z.cos(), z0, [0, 1.5], Solver("euler", step_size=1e-3, **settings))
        return gradients(solution.z, z0)[0], solution.stats

    (expected, every), (actual, few) = run(graph_budget_mb=0), run(max_checkpoints=40)
    assert torch.equal(actual, expected)
    assert few.accepted == every.nfe_backward == 1500 < few.nfe_backward <= 3 * every.nfe_backward
    assert few.saved_bytes < 40 * 5 * 8


def test_the_states_in_memory_do_not_grow_with_the_steps():
    shape, counts, calls = (7, 11, 13), [], iter(range(10**6))

    def field(t, z):
        if next(calls) % 83 == 0:
            states = (x for x in gc.get_objects() if type(x) is torch.Tensor and x.shape[-3:] == shape)
            counts.append(len({x.untyped_storage().data_ptr() for x in states}))
        return z.cos()

    z0, solver = torch.ones(shape, requires_grad=True), Solver("euler", step_size=0.01, max_checkpoints=10)
    solve(field, z0, [0, 1.5], solver).z.sum().backward()
    assert len(counts) > 4 and 10 < max(counts) <= 10 + 8  # the rest are inputs, results and the step at hand


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "dopri8", "jump_times": [1.0]},
        {"method": "rodas5p"},
        {"method": "auto", "per_sample": True},
    ],
    ids=str,
)
def test_the_gradient_is_the_same_however_it_is_asked_for(settings):
    def derivatives(**memory):
        z0, damping, drive = ensemble(dampings=(0.5, 2.0, 60.0 if "per_sample" in settings else 4.0))
        t = torch.tensor([0, 0.3, 0.3, 1.1, 2], requires_grad=True)
        z = solve(oscillators, z0, t, Solver(**settings, **memory, rtol=1e-3, atol=1e-3), (damping, drive)).z
        inputs = [z0, damping, drive, t]
        first, again = gradients(z, inputs, retain_graph=True), gradients(z, inputs, create_graph=True)
        return z, first, again, gradients(again[1], inputs)

    assert_same(derivatives(max_checkpoints=4), derivatives(graph_budget_mb=math.inf), 1e-8)


@pytest.mark.parametrize("create_graph", [False, True])
def test_a_field_that_has_changed_is_noticed(create_graph):
    rates, z0 = [1.0], torch.ones(2, requires_grad=True)
    z = solve(lambda t, z: -rates[0] * z, z0, [0, 1], Solver("euler", step_size=0.05, max_checkpoints=3)).z
    rates[0] = 1.001
    with pytest.raises(GradientError, match="changed between"):
        gradients(z, z0, create_graph=create_graph)
