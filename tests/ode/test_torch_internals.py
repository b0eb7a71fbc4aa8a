"""What we read from torch's messages, which a new torch may reword."""

import pytest
import torch

from nodeflow.ode.torch_internals import changed_a_leaf, needs_autograd


def without_a_graph():
    torch.autograd.grad(torch.ones(()), torch.ones((), requires_grad=True))


def saving_an_inference_tensor():
    with torch.inference_mode():
        constant = torch.ones(())
    return constant * torch.ones((), requires_grad=True)


def changing_a_leaf():
    torch.ones((), requires_grad=True).add_(1)


def with_wrong_shapes():
    return torch.ones(2) + torch.ones(3)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (without_a_graph, (True, False)),
        (saving_an_inference_tensor, (True, False)),
        (changing_a_leaf, (False, True)),
        (with_wrong_shapes, (False, False)),
    ],
)
def test_torchs_errors_are_told_apart(fault, expected):
    with pytest.raises(RuntimeError) as caught:
        fault()
    assert (needs_autograd(caught.value), changed_a_leaf(caught.value)) == expected
