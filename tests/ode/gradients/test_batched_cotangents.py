import pytest
import torch
from torch.autograd.functional import jacobian

from nodeflow import odeint_adjoint, solve
from tests.ode.reference import all_modes, assert_same, tight

X = (0.5, -1.0, 0.8, 0.4, 0.9)


@pytest.fixture(autouse=True)
def default_device():
    """The stand-in device cannot be mapped over."""


def vectorized(function, x):
    return jacobian(function, x, vectorize=True)


def by_vmap(function, x):
    y = function(x.requires_grad_())
    units = torch.eye(y.numel()).view(-1, *y.shape)
    return torch.vmap(lambda unit: torch.autograd.grad(y, x, unit)[0])(units).view(*y.shape, -1)


def decay_exactly(x):
    return x[:2] * torch.exp(-x[2] * x[3:, None])


@all_modes
@pytest.mark.parametrize("batched", [vectorized, by_vmap])
def test_a_batch_of_cotangents_gives_the_jacobian(mode, batched):
    def decay(x):
        return solve(lambda t, z, rate: -rate * z, x[:2], [0, 0.4, 0.9], tight(mode), (x[2],)).z[1:]

    x = torch.tensor(X)
    assert_same(batched(decay, x)[..., :3], jacobian(decay_exactly, x)[..., :3], 1e-5)


def test_odeint_adjoint_takes_a_batch_for_its_times_too():
    def decay(x):
        return odeint_adjoint(lambda t, z: -x[2] * z, x[:2], torch.cat([x.new_zeros(1), x[3:]]))[1:]

    assert_same(vectorized(decay, torch.tensor(X)), jacobian(decay_exactly, torch.tensor(X)), 1e-5)


@pytest.mark.parametrize("mode", [{"graph_budget_mb": 0}, {"gradient": "adjoint"}], ids=str)
def test_the_field_may_draw_noise(mode):
    def decay(z0):
        torch.manual_seed(1)
        return solve(lambda t, z: -torch.rand(2) * z, z0, [0, 1], tight(mode)).z[-1]

    assert_same(vectorized(decay, torch.ones(2)), torch.diag(decay(torch.ones(2))), 1e-5)
