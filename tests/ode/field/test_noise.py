"""Solves beside other threads that use the global random stream."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from nodeflow import Solver, odeint, solve
from tests.ode.reference import Mlp, assert_same, gradients, python_modes, tolerance_of

FIXED = {"method": "rk4", "step_size": 0.25}


@pytest.fixture
def elsewhere():
    """Runs a function on another thread, which lives for the whole test."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        yield lambda function: pool.submit(function).result()


class Bystander:
    """Another thread, which draws a number whenever it is given a turn."""

    def __init__(self, elsewhere):
        self._elsewhere, self.draws = elsewhere, []

    def turn(self):
        self.draws.append(self._elsewhere(lambda: torch.rand((), dtype=torch.float64).item()))


@python_modes
def test_a_field_without_noise_leaves_the_stream_to_other_threads(mode, elsewhere):
    other, z0 = Bystander(elsewhere), torch.ones(2, requires_grad=True)
    z = solve(lambda t, z: other.turn() or -z, z0, [0, 1], Solver(**mode)).z
    z[-1].sum().backward()
    other.turn()
    assert_same(z0.grad, torch.full((2,), -1.0).exp(), 1e-4)
    torch.manual_seed(0)
    assert other.draws == [torch.rand((), dtype=torch.float64).item() for _ in other.draws]


@python_modes
@pytest.mark.parametrize("from_time", [0, 0.5])
def test_a_noisy_field_has_one_draw_and_shares_no_number_with_other_threads(mode, from_time, elsewhere):
    other, scale = Bystander(elsewhere), torch.ones((), dtype=torch.float64, requires_grad=True)
    last = []

    def field(t, z):
        other.turn()
        if t < from_time:
            return 0 * z
        last[:] = [torch.rand((), dtype=torch.float64)]
        other.turn()
        return scale * last[0]

    for _ in range(2):
        end = solve(field, 0 * scale.detach(), [0, 1], Solver(jump_times=[0.5], **mode)).z[-1]
        other.draws.append(drawn := last[0].item())
        assert end.item() == pytest.approx(drawn * (1 - from_time))
        assert_same(torch.autograd.grad(end, scale)[0], end.detach(), tolerance_of(mode))
    assert len(set(other.draws)) == len(other.draws)


def noisy(net, t, z):
    return net(t, z) + torch.randn_like(z) + torch.randint(3, z.shape) * torch.normal(z.detach() * 0, 1.0)


def nested(net, t, z):
    return solve(net, z, [0, 1], Solver("euler", step_size=0.5, graph_budget_mb=0)).z[-1]


@pytest.mark.parametrize("budget", [256, 0])
@pytest.mark.parametrize(
    "body", [noisy, nested, partial(checkpoint, use_reentrant=False)], ids=["plain", "nested", "checkpoint"]
)
def test_an_idle_thread_changes_no_result(body, budget, monkeypatch):
    net, z0 = Mlp(3, 8, nn.Dropout()), torch.randn(4, 3)

    def outcome(threads):
        monkeypatch.setattr("threading.active_count", lambda: threads)
        torch.manual_seed(1)
        z = solve(partial(body, net), z0, [0, 1], Solver(**FIXED, graph_budget_mb=budget)).z
        return z, gradients(z, list(net.parameters())), torch.rand(3)

    assert_same(outcome(threads=2), outcome(threads=1))


@pytest.mark.parametrize("method", ["euler", "dopri5"])
def test_three_threads_that_sample_never_get_the_same_noise(method):
    net = Mlp()

    def sample(_):
        z0 = torch.randn(2, 3)
        odeint(net, z0, torch.linspace(0, 1, 5), method=method, rtol=1e-3, atol=1e-3)[-1].sum().backward()
        return tuple(z0.flatten().tolist())

    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(sample, range(30)))) == 30
