"""`odeint_adjoint` with `compile`, whose backward solve needs df/dy from compiled and eager calls alike."""

import math

import pytest
import torch

from nodeflow import odeint_adjoint
from tests.ode.reference import assert_same

pytestmark = pytest.mark.filterwarnings("ignore:nodeflow cannot compile")


def plain(k):
    return lambda t, y: -k * y


def counting(k):
    calls = []
    return lambda t, y: calls.append(None) or -k * y


def branching(k):
    return lambda t, y: -k * y if t < 2 else y


def in_place(k):
    return lambda t, y: -k * y.clamp_(max=2).clone()  # the members of a tuple share a version counter


def noisy(k):
    return lambda t, y: -k * y + 0 * torch.rand_like(y)


def differentiating(k):
    def field(t, y):
        with torch.enable_grad():
            y = y if y.requires_grad else y.requires_grad_()
            return -torch.autograd.grad((k * y * y / 2).sum(), y, create_graph=True)[0]

    return field


def setting_requires_grad(k):
    def field(t, y):
        y.requires_grad = True  # which only a leaf allows
        return -k * y

    return field


STATES = {
    "tensor": lambda: torch.ones(2, 3, dtype=torch.float64),
    "transposed": lambda: torch.ones(3, 2, dtype=torch.float64).T,
    "half": lambda: torch.ones(2, 3, dtype=torch.float16),
    "tuple": lambda: torch.ones(2, 3, dtype=torch.float64),
}
COMPILABLE = [plain, noisy]
CASES = [
    *(
        (habit, state)
        for habit in [*COMPILABLE, counting, branching, in_place, differentiating]
        for state in STATES
    ),
    (setting_requires_grad, "tensor"),
    (setting_requires_grad, "transposed"),
]


def assert_decays(habit, state, method):
    """y' = -k y from 1 to the time 1, with k = 1."""
    k, y0 = torch.ones((), dtype=torch.float64, requires_grad=True), STATES[state]().requires_grad_()
    field, t = habit(k), torch.tensor([0.0, 1.0], dtype=torch.float64)
    tolerance = 5e-3 if state == "half" else 1e-5
    options = {"compile": True} | ({"step_size": 0.0625} if method == "rk4" else {})
    settings = {"method": method, "rtol": tolerance / 50, "atol": tolerance / 50, "options": options}
    if state == "tuple":
        members = odeint_adjoint(lambda t, y: (field(t, y[0]), field(t, y[1])), (y0[0], y0[1]), t, **settings)
        end = torch.stack([member[-1] for member in members])
    else:
        end = odeint_adjoint(field, y0, t, **settings)[-1]
    by_y0, by_k = torch.autograd.grad(end.sum(), [y0, k])
    expected = torch.full_like(y0, math.exp(-1))
    assert_same((end, by_y0), (expected, expected), tolerance)
    assert by_k.item() / y0.numel() == pytest.approx(-math.exp(-1), abs=tolerance)


@pytest.mark.usefixtures("without_code_generation", "lone_thread")
@pytest.mark.parametrize("method", ["dopri5", "rk4"])
@pytest.mark.parametrize(("habit", "state"), CASES)
def test_the_gradient_is_the_closed_forms_whether_or_not_the_field_compiles(
    habit, state, method, only_engine
):
    log = only_engine("inductor")
    assert_decays(habit, state, method)
    if habit in COMPILABLE:
        log.assert_ran("inductor")


@pytest.mark.slow
@pytest.mark.filterwarnings("error:nodeflow cannot compile")
@pytest.mark.parametrize("state", STATES)
def test_so_it_is_with_inductors_own_code(state, only_engine):
    log = only_engine("inductor")
    assert_decays(plain, state, "dopri5")
    log.assert_ran("inductor")
