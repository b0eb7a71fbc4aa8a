import pytest
import torch

from nodeflow.ode.step.compiled.bundle import bundled
from nodeflow.ode.step.compiled.split import split


def mixed(x, weight):
    large = torch.outer(x.flatten().repeat(8), x.flatten().repeat(8)).tanh()
    small = torch.where(x > 0, x.exp(), x.sin().T.cos().T) @ weight
    return (small.tanh() * large.mean().sigmoid() * x.float().exp(),)


def strided(x, weight):
    return ((x @ weight).sin().exp().as_strided((2, 2), (1, 3), 1).cos(),)


@pytest.mark.parametrize(("function", "shrinks"), [(mixed, True), (strided, False)])
def test_bundled_graphs_give_autograds_gradient(function, shrinks):
    inputs = [torch.randn(3, 3, requires_grad=True) for _ in range(2)]
    plain = split(function, inputs)
    before, graphs = len(plain.saved), bundled(plain)
    assert (len(graphs.saved) < before) == shrinks

    (expected,) = function(*inputs)
    cotangent = torch.randn_like(expected)
    with torch.no_grad():
        values = [*inputs, *graphs.forward(*inputs)]
        grads = graphs.backward(*(values[i] for i in graphs.saved), cotangent)
    torch.testing.assert_close(
        (values[2], *grads), (expected, *torch.autograd.grad(expected, inputs, cotangent))
    )
