"""What step control cannot see, and the remedies that the manual gives."""

import math

import pytest
import torch
from torch.autograd import forward_ad

from nodeflow import Solver, odeint, odeint_adjoint, solve
from tests.ode.reference import all_modes, assert_same, tight


def error_of_the_oscillator(rows, **settings):
    speeds, z0 = torch.zeros(rows, 1), torch.tensor([[1.0, 0.0]]).repeat(rows, 1)
    speeds[0] = 20
    turn = torch.tensor([1.0, -1.0])
    z = solve(lambda t, z: speeds * turn * z.flip(1), z0, [0, 1], Solver(**settings)).z[-1, 0]
    return (z - torch.tensor([math.cos(20), -math.sin(20)])).norm().item()


@pytest.mark.parametrize("settings", [{}, {"method": "rodas5p"}, {"compile": True}], ids=str)
def test_with_its_own_steps_a_fast_oscillator_has_the_error_that_it_has_alone(settings):
    alone = error_of_the_oscillator(1, **settings)
    assert alone < 1e-3
    assert error_of_the_oscillator(301, per_sample=True, **settings) == pytest.approx(alone, rel=1e-6)


def test_resting_batch_mates_dilute_its_error_by_the_root_of_their_number():
    alone = error_of_the_oscillator(1)
    assert 15 < error_of_the_oscillator(301) / alone < 25
    assert error_of_the_oscillator(301, norm=lambda error: error.abs().max()) <= alone


@pytest.mark.parametrize(
    "settings", [{}, {"per_sample": True}, {"method": "rodas5p"}, {"compile": True}], ids=str
)
def test_a_late_pulse_is_missed_without_max_step_or_jump_times(settings):
    def area(**remedy):
        def pulse(t, z):
            return 100.0 * ((t > 1.9) & (t < 1.91)) + 0 * z

        return solve(pulse, torch.zeros(1), [0, 2], Solver(**settings, **remedy)).z[-1].item()

    assert area() == 0
    assert area(jump_times=[1.9, 1.91]) == pytest.approx(1, abs=1e-9)
    assert area(max_step=0.01) == pytest.approx(1, abs=1e-2)


def switched(tau):
    return lambda t, z: torch.where(t < tau, z, -2 * z)


def switched_exactly(tau):
    return torch.exp(tau - 2 * (1 - tau))


@pytest.mark.parametrize("name", ["jump_times", "step_times"])
@pytest.mark.parametrize("form", [lambda tau: tau.reshape(1), lambda tau: [0.1, tau]], ids=["tensor", "list"])
def test_a_solver_refuses_stops_that_would_lose_their_derivative(name, form):
    with pytest.raises(ValueError, match=f"{name} are constants.*end one solve at it"):
        Solver(**{name: form(torch.tensor(0.4, requires_grad=True))})
    with forward_ad.dual_level(), pytest.raises(ValueError, match="are constants"):
        Solver(**{name: form(forward_ad.make_dual(torch.tensor(0.4), torch.ones(())))})


def test_it_takes_them_where_no_gradient_is_wanted():
    with torch.no_grad():
        assert Solver(jump_times=torch.tensor([0.5], requires_grad=True)).jump_times == (0.5,)


@all_modes
def test_two_solves_give_the_gradient_of_a_switch_time(mode):
    tau = torch.tensor(0.4, requires_grad=True)
    z = solve(lambda t, z: z, torch.ones(()), [0, tau], tight(mode)).z[-1]
    z = solve(lambda t, z: -2 * z, z, [tau, 1], tight(mode)).z[-1]
    assert_same(torch.autograd.grad(z, tau)[0], 3 * switched_exactly(tau), 1e-5)


@pytest.mark.parametrize("options", [{}, {"graph_budget_mb": 0}, {"compile": True}], ids=str)
def test_odeint_gives_it_for_jump_t(options, without_inductor):
    tau = torch.tensor(0.4, requires_grad=True)
    t = torch.tensor([0.0, 1.0])
    z = odeint(switched(tau.detach()), torch.ones(()), t, options={"jump_t": tau.reshape(1), **options})[-1]
    assert_same(torch.autograd.grad(z, tau)[0], 3 * switched_exactly(tau), 1e-5)


def test_odeint_adjoint_refuses_it():
    tau = torch.tensor([0.4], requires_grad=True)
    with pytest.raises(ValueError, match="jump_t are constants"):
        odeint_adjoint(switched(tau), torch.ones(1), torch.tensor([0.0, 1.0]), options={"jump_t": tau})
