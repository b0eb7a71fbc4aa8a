import pytest
import torch

from nodeflow import SolverError
from nodeflow.tasks import BacktrackingLBFGS


def minimise(loss_of, start, steps=5, **options):
    x = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    optimizer, visited = BacktrackingLBFGS([x], **options), []

    def closure():
        visited.append(x.tolist())
        x.grad = None
        loss = loss_of(x)
        loss.backward()
        return loss.detach()

    for _ in range(steps):
        optimizer.step(closure)
    return x.tolist(), visited


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e30])
def test_it_finds_rosenbrocks_minimum_in_any_unit_of_loss(unit):
    found, visited = minimise(lambda x: unit * rosenbrock(x), [-1.2, 1.0])
    assert found == pytest.approx([1, 1], abs=1e-8)
    assert len(visited) < 100


def test_its_reach_grows_towards_a_far_minimum():
    assert minimise(lambda x: (x - 1e6).square().sum(), [0.0], steps=1)[0] == pytest.approx([1e6])


def test_a_failed_trial_shortens_the_step():
    def walled(x):
        if x > 1.01:
            raise SolverError("a collision")
        return (x - 1).square().sum() + 5

    found, visited = minimise(walled, [0.0], lr=10.0)
    assert max(visited) > [1.01]
    assert found == pytest.approx([1], abs=1e-3)


def test_it_rests_at_an_exact_minimum():
    assert minimise(lambda x: x.square().sum(), [0.0], steps=2) == ([0.0], [[0.0], [0.0]])


def test_it_takes_channels_last_weights():
    weight = torch.zeros(2, 3, 2, 2).to(memory_format=torch.channels_last).requires_grad_()
    target = torch.randn(2, 3, 2, 2)

    def closure():
        weight.grad = None
        loss = (weight - target).square().sum()
        loss.backward()
        return loss.detach()

    BacktrackingLBFGS([weight]).step(closure)
    torch.testing.assert_close(weight, target)
