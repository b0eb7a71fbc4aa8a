import math

import pytest
import torch

from nodeflow import GradientError, Solver, odeint, odeint_adjoint, odeint_event, solve
from tests.ode.reference import assert_same, forced, tight

WITH_SECOND_DERIVATIVES = [
    {},
    {"graph_budget_mb": 0},
    {"max_checkpoints": 2},
    {"gradient": "naive"},
    {"method": "rodas5p"},
    {"per_sample": True},
    {"per_sample": True, "method": "auto", "graph_budget_mb": 0},
]


def decayed(x, settings):
    """Time and state at which z' = -rate z falls to level e^t, as one number."""
    start, rate, level = x
    z0, solver = start * torch.ones(1), tight(settings)
    event = solve(
        lambda t, z: -rate * z, z0, [0, math.inf], solver, event=lambda t, z: z - level * t.exp()
    ).event
    return (event.t + event.z).sum()


def decayed_exactly(x):
    start, rate, level = x
    t = (start / level).log() / (1 + rate)
    return t + level * t.exp()


X = (2.0, 0.7, 0.6)


@pytest.mark.parametrize("settings", WITH_SECOND_DERIVATIVES, ids=str)
def test_an_event_has_the_closed_forms_second_derivatives(settings):
    hessian, x = torch.autograd.functional.hessian, torch.tensor(X)
    assert_same(hessian(lambda x: decayed(x, settings), x), hessian(decayed_exactly, x), 1e-4)


@pytest.mark.parametrize("per_sample", [False, True])
def test_they_are_exact_for_the_steps_taken(per_sample):
    def crossing(z0, level, start):
        solver = Solver("rk4", step_size=0.4, per_sample=per_sample, graph_budget_mb=0)
        event = solve(forced, z0, [start, 3], solver, event=lambda t, z: z**2 - level - t).event
        return event.t, event.z

    inputs = [torch.tensor(x, requires_grad=True) for x in ([1.0], 3.0, 0.1)]
    assert torch.autograd.gradgradcheck(crossing, inputs, rtol=1e-5, atol=1e-7, fast_mode=True)


def test_samples_with_their_own_events_or_none_have_their_own_second_derivatives():
    def times(z0):
        solver = tight({"per_sample": True})
        return solve(lambda t, z: -z, z0, [0, 2], solver, event=lambda t, z: z - 1).event.t.sum()

    hessian = torch.autograd.functional.hessian(times, torch.tensor([1.5, 4.0, 50.0]), vectorize=True)
    assert_same(hessian, torch.diag(torch.tensor([-(1.5**-2), -(4.0**-2), 0])), 1e-4)


def test_a_third_derivative_is_refused_but_for_torch_func():
    x = torch.tensor(X, requires_grad=True)
    (first,) = torch.autograd.grad(decayed(x, {}), x, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), x, create_graph=True)
    with pytest.raises(GradientError, match="first and second derivatives"):
        second.sum().backward()

    def third(function):
        return torch.func.jacrev(torch.func.jacrev(torch.func.grad(function)))(x.detach())

    assert_same(third(lambda x: decayed(x, {"step_size": 0.1})), third(decayed_exactly), 1e-2)


@pytest.mark.parametrize("settings", [{"gradient": "adjoint"}, {"per_sample": True}], ids=str)
def test_an_event_has_tangents(settings):
    x = torch.tensor(X)
    assert_same(torch.func.jacfwd(decayed)(x, settings), torch.func.grad(decayed_exactly)(x), 1e-5)


def force_reaches_one(stiffness):
    """An event for the energy stiffness z^3 / 3, whose force reaches 1 at z = stiffness^-0.5."""
    return lambda t, z: torch.autograd.grad((stiffness * z**3 / 3).sum(), z, create_graph=True)[0] - 1


@pytest.mark.parametrize(
    "settings", [{}, {"graph_budget_mb": 0}, {"gradient": "adjoint"}, {"per_sample": True}], ids=str
)
def test_an_event_function_may_call_autograd(settings):
    z0, stiffness = inputs = torch.tensor([2.0], requires_grad=True), torch.tensor(3.0, requires_grad=True)
    t = solve(lambda t, z: -z, z0, [0, 9], tight(settings), event=force_reaches_one(stiffness)).event.t.sum()
    expected = (z0 * stiffness.sqrt()).log().sum()
    assert_same(t, expected, 1e-5)
    assert_same(torch.autograd.grad(t, inputs), torch.autograd.grad(expected, inputs), 1e-5)


@pytest.mark.parametrize("context", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("interface", [odeint, odeint_adjoint])
def test_it_may_do_so_in_odeint_and_where_autograd_is_off(context, interface):
    with context():
        g = force_reaches_one(torch.tensor(4.0))
        t, _ = odeint_event(
            lambda t, z: -z, torch.ones(1), torch.tensor(0.0), event_fn=g, odeint_interface=interface
        )
    assert t.item() == pytest.approx(math.log(2), abs=1e-6)


@pytest.mark.parametrize("per_sample", [False, True])
def test_an_interpolant_of_high_order_keeps_the_digits_of_float32(per_sample):
    level, z0 = (
        torch.tensor(0.56, dtype=torch.float32, requires_grad=True),
        torch.ones(1, dtype=torch.float32),
    )
    solver = Solver("dopri8", 1e-6, 1e-6, per_sample=per_sample)
    event = solve(lambda t, z: -z, z0, [0, 9], solver, event=lambda t, z: z - level).event
    assert torch.autograd.grad(event.t.sum(), level)[0].item() == pytest.approx(-1 / 0.56, rel=2e-5)
