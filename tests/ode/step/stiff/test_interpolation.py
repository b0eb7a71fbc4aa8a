"""Outputs, events and gradients between the steps of a stiff method."""

import math

import pytest
import torch

from nodeflow import Solver, odeint, odeint_dense, solve
from tests.ode.native.comparison import assert_as_python
from tests.ode.reference import assert_same

METHODS = pytest.mark.parametrize("method", ["rodas5p", "auto"])
ENGINES = pytest.mark.parametrize("compiled", [False, True], ids=["python", "compiled-native"])
RATE = 1e6


def following(t, z, size, pace):
    return RATE * (size * (pace * t).sin() - z)


def following_exactly(t, size, pace):
    """The exact solution from z(0) = 0, once the transient is over."""
    return size * RATE * (RATE * (pace * t).sin() - pace * (pace * t).cos()) / (RATE**2 + pace**2)


def parameters(size=1.0):
    return torch.tensor(size, requires_grad=True), torch.tensor(1.0, requires_grad=True)


@METHODS
@ENGINES
@pytest.mark.parametrize("per_sample", [False, True])
def test_outputs_meet_the_tolerances(method, per_sample, compiled):
    t, args = torch.linspace(0, 20, 41), torch.ones(2).unbind()
    z = solve(following, torch.zeros(1), t, Solver(method, per_sample=per_sample, compile=compiled), args).z
    assert_same(z[1:, 0], following_exactly(t[1:], *args), 2e-5)


@ENGINES
@pytest.mark.parametrize("size", [1.0, 0.0], ids=["moving", "at rest"])
@pytest.mark.parametrize("budget", [math.inf, 0])
def test_so_do_their_gradients(size, budget, compiled):
    t, args, weights = torch.linspace(0, 8, 9), parameters(size), torch.randn(8)
    z = solve(
        following, torch.zeros(()), t, Solver("rodas5p", graph_budget_mb=budget, compile=compiled), args
    ).z
    expected = torch.autograd.grad(following_exactly(t[1:], *args), args, weights)
    assert_same(torch.autograd.grad(z[1:], args, weights), expected, 5e-4)


@METHODS
@pytest.mark.parametrize("per_sample", [False, True])
def test_an_event_is_found_with_its_gradient(method, per_sample):
    size, pace = args = parameters()
    solver = Solver(method, per_sample=per_sample)
    event = solve(following, torch.zeros(1), [0, 20], solver, args, event=lambda t, z: z + 0.9).event
    expected = (math.pi + (0.9 / size).asin()) / pace
    assert_same(event.t.sum(), expected, 2e-5)
    assert_same(torch.autograd.grad(event.t.sum(), args), torch.autograd.grad(expected, args), 1e-3)


def test_through_odeint_and_odeint_dense():
    t, args = torch.linspace(0, 20, 11), torch.ones(2).unbind()
    settings = {"method": "rodas5p", "rtol": 1e-5, "atol": 1e-5}
    dense = odeint_dense(lambda t, z: following(t, z, *args), torch.zeros(()), 0, 20, **settings)
    z = odeint(lambda t, z: following(t, z, *args), torch.zeros(()), t, **settings)
    for actual in (z[1:], torch.stack([dense(time) for time in t[1:]])):
        assert_same(actual, following_exactly(t[1:], *args), 2e-5)


def test_only_the_steps_that_hold_an_output_are_shortened():
    def steps(t):
        return solve(following, torch.zeros(()), t, Solver("rodas5p"), torch.ones(2).unbind()).stats.accepted

    assert steps([0, 100, 200]) < steps([0, 200]) + 15 < steps(range(201)) / 2


@METHODS
@pytest.mark.parametrize("size", [1.0, 0.0], ids=["moving", "at rest"])
def test_both_engines_take_the_same_steps(method, size):
    args = parameters(size)
    assert_as_python(following, torch.zeros(2), [0, 1, 2.5, 4], args[:1], args, method=method, tolerance=1e-6)
