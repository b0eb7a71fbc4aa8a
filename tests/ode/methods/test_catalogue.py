import math

import numpy as np
import pytest
import torch
from scipy.integrate import RK23, RK45, solve_ivp

from nodeflow import Solver, Tableau, solve
from nodeflow.ode.methods.catalogue import METHODS
from nodeflow.ode.methods.order_conditions import conditions
from tests.ode.reference import ADAPTIVE, forced, forced_exactly

ORDERS = {"euler": 1, "midpoint": 2, "heun3": 3, "rk4": 4, "rk38": 4, "heun_euler": 2, "fehlberg2": 2}
ORDERS |= {"rk23": 3, "dopri5": 5, "tsit5": 5, "dopri8": 8}


def test_there_is_one_order_condition_for_each_rooted_tree():
    assert [len(conditions([[]], order)) for order in range(1, 9)] == [1, 1, 2, 4, 9, 20, 48, 115]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("outputs", [2, 101], ids=["at the end", "between steps"])
def test_the_error_falls_with_the_order_of_the_method(method, outputs):
    t = torch.linspace(0, 3, outputs)

    def error(steps):
        z = solve(forced, torch.tensor(1.0), t, Solver(method, step_size=3 / steps)).z
        return (z - forced_exactly(t)).abs().max()

    steps = {8: 10, 5: 32}.get(ORDERS[method], 128)
    assert math.log2(error(steps) / error(2 * steps)) > ORDERS[method] - 0.35


@pytest.mark.parametrize("method", ADAPTIVE)
def test_adaptive_solutions_agree_with_scipy(method):
    def van_der_pol(t, z):
        return [z[1], (1 - z[0] ** 2) * z[1] - z[0]]

    t = np.linspace(0, 2, 9)
    expected = solve_ivp(van_der_pol, (0, 2), [2.0, 0.0], "DOP853", t, rtol=1e-12, atol=1e-12).y.T
    tolerance = 1e-8 if ORDERS[method] > 2 else 1e-6
    # Fehlberg's error estimate is Heun-Euler's divided by 256, so this gives it the same steps.
    asked = tolerance / 256 if method == "fehlberg2" else tolerance
    solver = Solver(method, rtol=asked, atol=asked)
    z = solve(lambda t, z: torch.stack(van_der_pol(t, z)), torch.tensor([2.0, 0.0]), t, solver).z
    assert np.abs(z.numpy() - expected).max() < 30 * tolerance


@pytest.mark.parametrize(("method", "published"), [("rk23", RK23), ("dopri5", RK45)])
def test_derived_interpolants_are_the_published_ones(method, published):
    np.testing.assert_allclose(np.array(METHODS[method].interpolant.weights).T, published.P, atol=1e-10)


@pytest.mark.parametrize(
    ("spelling", "name"),
    [("HeunEuler", "heun_euler"), ("RK23", "rk23"), ("RK45", "dopri5"), ("rk2", "midpoint")],
)
def test_other_spellings_name_the_same_method(spelling, name):
    assert Solver(spelling, step_size=1) == Solver(name, step_size=1)


def test_a_users_tableau_steps_adaptively_and_interpolates():
    kutta = Tableau(
        a=[[0, 0, 0], [1 / 2, 0, 0], [-1, 2, 0]], b=[1 / 6, 2 / 3, 1 / 6], order=3, b_embedded=[0, 1, 0]
    )
    t = torch.linspace(0, 2, 30)
    z = solve(forced, torch.tensor(1.0), t, Solver(kutta, rtol=1e-6, atol=1e-6)).z
    assert (z - forced_exactly(t)).abs().max() < 3e-5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"order": 3}, "up to order 2"),
        ({"b": [0.5, 0.4]}, "up to order 0"),
        ({"b": [1.0]}, "each of 2 stages"),
        ({"a": [[0.5, 0], [1, 0]]}, "only explicit"),
        ({"b_embedded": [0.5, 0.5]}, "differ from"),
    ],
)
def test_a_faulty_tableau_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        Tableau(**{"a": [[], [1]], "b": [0.5, 0.5], "order": 2} | settings)
