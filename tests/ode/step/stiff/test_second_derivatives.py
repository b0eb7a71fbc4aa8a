"""Fields that have a Jacobian at zero, but no derivative of it."""

import math

import pytest
import torch
from scipy.optimize import brentq

from nodeflow import Solver, odeint, solve

# Each drag, the same for a positive number, and its derivatives by that number and by k at k = 1.
DRAGS = {
    "norm": (lambda v, k: k * v * v.norm(dim=1, keepdim=True), 2.0, 1.0),
    "power": (lambda v, k: k * v**1.5, 1.5, 1.0),
    "parameter inside": (lambda v, k: (k * v.relu()) ** 1.5, 1.5, 1.5),
}
MODES = {
    "kept": {},
    "replayed": {"graph_budget_mb": 0},
    "recomputed": {"max_checkpoints": 3},
    "controlled": {"control_gradient": True},
    "native": {"compile": True},
}
stiff_methods = pytest.mark.parametrize("method", ["rodas5p", "auto"])


def driven(drag, k):
    """Two rows, of which the second has no drive and rests at zero."""
    u = torch.tensor([[1.0], [0.0]])
    return lambda t, v: 100 * (u - v - DRAGS[drag][0](v, k))


def settled(drag):
    """The derivative by k of the root of 1 - v - k**q * v**p, by the implicit function theorem."""
    _, p, q = DRAGS[drag]
    v = brentq(lambda v: 1 - v - v**p, 0, 1)
    return pytest.approx(-q * v**p / (1 + p * v ** (p - 1)), rel=1e-4)


@stiff_methods
@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("drag", DRAGS)
def test_a_resting_row_leaves_the_gradient_right(drag, mode, per_sample, method):
    k, v0 = torch.tensor(1.0, requires_grad=True), torch.zeros(2, 1, requires_grad=True)
    solution = solve(driven(drag, k), v0, [0, 1], Solver(method, per_sample=per_sample, **MODES[mode]))
    by_k, by_start = torch.autograd.grad(solution.z[-1].sum(), [k, v0])
    assert solution.stats.engine == ("native" if mode == "native" else "python")
    assert by_k.item() == settled(drag)
    assert by_start.flatten().tolist() == pytest.approx([0, 0], abs=1e-4)


@pytest.mark.parametrize("drag", DRAGS)
@pytest.mark.parametrize("way", ["naive", "odeint", "func.grad", "jacrev", "jacfwd"])
def test_every_way_of_differentiating_gives_that_gradient(way, drag):
    def end(k):
        if way == "odeint":
            return odeint(driven(drag, k), torch.zeros(2, 1), torch.arange(2.0), method="rodas5p")[-1].sum()
        solver = Solver("rodas5p", gradient="naive" if way == "naive" else "aca")
        return solve(driven(drag, k), torch.zeros(2, 1), [0, 1], solver).z[-1].sum()

    transform = {"func.grad": torch.func.grad, "jacrev": torch.func.jacrev, "jacfwd": torch.func.jacfwd}
    k = torch.tensor(1.0, requires_grad=way not in transform)
    gradient = transform[way](end)(k) if way in transform else torch.autograd.grad(end(k), k)[0]
    assert gradient.item() == settled(drag)


def test_a_state_that_leaves_zero_has_the_closed_forms_gradient():
    # z' = u - z|z| from 0 gives z = tanh(t) for u = 1, and dz/dz0 = 1 - z**2.
    z0 = torch.zeros(1, requires_grad=True)
    solver = Solver("rodas5p", 1e-7, 1e-7, control_gradient=True)
    z = solve(lambda t, z: 1 - z * z.norm(), z0, [0, 1], solver).z[-1]
    assert torch.autograd.grad(z, z0)[0].item() == pytest.approx(1 - math.tanh(1) ** 2, rel=1e-6)


def test_a_gradient_that_arrives_as_nan_stays_nan():
    k = torch.tensor(1.0, requires_grad=True)
    z = solve(driven("power", k), torch.zeros(2, 1), [0, 1], Solver("rodas5p")).z[-1]
    assert torch.autograd.grad(z.sum() * math.nan, k)[0].isnan()


def test_the_native_engine_says_that_it_hands_the_backward_pass_on(caplog):
    k = torch.tensor(1.0, requires_grad=True)
    solver = Solver("rodas5p", compile=True)
    z = solve(lambda t, z: -z - (k * z) ** 1.25, torch.zeros(1), [0, 1], solver).z[-1]
    assert torch.autograd.grad(z, k)[0] == 0
    assert "The backward pass runs on the python engine" in caplog.text


def test_forward_mode_keeps_the_second_derivative_of_a_smooth_field():
    def end(k):
        return solve(lambda t, z: -k * z**3, torch.ones(()), [0, 1], Solver("rodas5p", step_size=0.1)).z[-1]

    # z = (1 + 2 k) ** -0.5
    second = torch.func.jacfwd(torch.func.jacfwd(end))(torch.tensor(1.0))
    assert second.item() == pytest.approx(3 * 3**-2.5, rel=1e-5)
