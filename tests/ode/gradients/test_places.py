from contextlib import contextmanager

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

from nodeflow import Solver, odeint, odeint_adjoint, solve
from tests.ode.reference import assert_same, tight

SETTINGS = {
    "replayed": {"graph_budget_mb": 0},
    "partly kept": {"graph_budget_mb": 0.04},
    "recomputed": {"max_checkpoints": 2},
    "adjoint": {"gradient": "adjoint"},
    "per sample": {"per_sample": True, "graph_budget_mb": 0},
    "stiff": {"method": "rodas5p", "graph_budget_mb": 0},
}


@pytest.fixture(params=[*SETTINGS, "one step", "odeint", "odeint_adjoint"])
def solved(request):
    """The state at t = 1."""

    def end(f, z0):
        if request.param == "one step":
            return solve(f, z0, [0, 1], Solver("dopri8", gradient="adjoint", step_size=1)).z[-1]
        if request.param in SETTINGS:
            return solve(f, z0, [0, 1], tight(SETTINGS[request.param])).z[-1]
        function = odeint if request.param == "odeint" else odeint_adjoint
        return function(f, z0, torch.tensor([0.0, 1.0]), options={"graph_budget_mb": 0})[-1]

    return end


class Memory:
    def __init__(self):
        self.depth, self.values = 0, {}

    @contextmanager
    def open(self):
        self.depth += 1
        yield
        self.depth -= 1
        self.values.clear()


class RandomRate(nn.Module):
    """While its memory is open, the rate is drawn once. Otherwise it is drawn at each use."""

    def __init__(self, learned):
        super().__init__()
        self.memory, self.mean = Memory(), nn.Parameter(torch.tensor(-0.5), learned)

    @property
    def rate(self):
        values = self.memory.values if self.memory.depth else {}
        if "rate" not in values:
            values["rate"] = (self.mean + 0.2 * torch.randn(())).exp()
        return values["rate"]

    def forward(self, t, z):
        return -self.rate * z


@pytest.mark.parametrize("learned", [True, False])
@pytest.mark.parametrize("first_use", ["before", "in the solve"])
def test_an_attribute_that_a_context_has_cached_serves_the_backward_pass(solved, learned, first_use):
    field, z0 = RandomRate(learned), torch.ones(2, requires_grad=True)
    with field.memory.open():
        if first_use == "before":
            assert field.rate > 0
        z, rate = solved(field, z0), field.rate
    grads = torch.autograd.grad(z.sum() + rate, [z0, field.mean] if learned else [z0])
    assert_same(grads[0], torch.exp(-rate).expand(2), 1e-5)
    if learned:
        assert_same(grads[1], rate - 2 * rate * torch.exp(-rate), 1e-5)
    assert (field.memory.depth, field.memory.values) == (0, {})


def test_a_cached_parametrisation_serves_two_solves(solved):
    layer = nn.Linear(2, 2, bias=False)
    parametrize.register_parametrization(layer, "weight", nn.Tanh())
    z0, raw = torch.randn(3, 2), layer.parametrizations.weight.original
    with parametrize.cached():
        z = solved(lambda t, z: layer(z), solved(lambda t, z: layer(z), z0))
    exact = z0 @ torch.linalg.matrix_exp(2 * raw.tanh().T)
    assert_same(*(torch.autograd.grad(end.sum(), raw) for end in (z, exact)), 1e-5)


def test_so_does_an_attribute_that_is_set_back_to_none(solved):
    class Lazy:
        rate, raw = None, torch.tensor(0.3, requires_grad=True)

        def __call__(self, t, z):
            self.rate = self.raw * (1 + torch.rand(())) if self.rate is None else self.rate
            return -self.rate * z

    field = Lazy()
    field(0, 0)
    z, rate = solved(field, torch.ones(1)), field.rate.detach()
    field.rate = None
    assert_same(torch.autograd.grad(z, field.raw)[0], -rate / 0.3 * torch.exp(-rate), 1e-5)
    assert field.rate is None
