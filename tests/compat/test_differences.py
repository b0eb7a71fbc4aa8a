"""Where nodeflow differs from torchdiffeq on purpose."""

import math

import pytest
import torch

from nodeflow import odeint, odeint_adjoint, odeint_event
from tests.ode.reference import assert_same

T = torch.tensor([0.0, 1.0])


def decay(t, y):
    return -y


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "dopri"}, "Choose from"),
        ({"method": "scipy_solver", "event_fn": lambda t, y: y}, "cannot look for an event"),
        ({"method": "implicit_adams", "options": {"max_order": 13}}, "max_order must be from 2 to 12"),
        ({"options": {"graph_budget_mb": -1}}, "at least 0"),
        ({"options": {"norm": "seminorm"}}, "adjoint_options"),
        ({"method": "rk4", "options": {"step_size": -0.1}}, "positive"),
        ({"method": "rk4", "options": {"interp": "spline"}}, "'linear' or 'cubic'"),
        ({"method": "rk4", "options": {"step_size": 0.1, "grid_constructor": lambda f, y, t: t}}, "not both"),
        ({"method": "rk4", "options": {"grid_constructor": lambda f, y, t: t / 2}}, "must run from 0 to 1"),
        ({"method": "rk4", "event_fn": lambda t, y: y - 0.5}, "step_size"),
    ],
)
def test_a_wrong_argument_is_an_error(arguments, message):
    with pytest.raises(ValueError, match=message):
        odeint(decay, torch.ones(1), T, **arguments)


def test_the_adjoint_finds_tensors_that_the_function_does_not_own():
    rate = torch.tensor(-1.0, requires_grad=True)
    odeint_adjoint(lambda t, y: rate * y, torch.ones(()), T)[-1].backward()
    assert_same(rate.grad, torch.tensor(math.exp(-1)), 1e-5)


def test_the_event_functions_own_tensors_get_their_gradient():
    level = torch.tensor(0.5, requires_grad=True)
    odeint_event(decay, torch.ones(()), T[0], event_fn=lambda t, y: y - level)[0].backward()
    assert_same(level.grad, torch.tensor(-2.0), 1e-4)


def test_a_list_of_times_keeps_its_precision():
    y = odeint(decay, torch.ones((), dtype=torch.float64), [1.7e9 + i / 10 for i in range(11)], method="rk4")
    assert y[-1] == pytest.approx(math.exp(-1), rel=1e-5)
