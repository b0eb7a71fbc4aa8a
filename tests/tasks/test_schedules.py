import pytest
import torch

from nodeflow.tasks import DecayToFloor


@pytest.mark.parametrize(("start", "expected"), [(8.0, [4, 2, 1.5, 1.5]), (1.0, [1, 1, 1, 1])])
def test_the_rate_decays_no_further_than_the_floor(start, expected):
    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], start)
    schedule = DecayToFloor(optimizer, gamma=0.5, floor=1.5)
    for rate in expected:
        optimizer.step()
        schedule.step()
        assert schedule.get_last_lr() == [rate]


def test_a_decay_that_would_grow_is_refused():
    with pytest.raises(ValueError, match="gamma"):
        DecayToFloor(torch.optim.SGD([torch.zeros(1, requires_grad=True)], 1.0), gamma=999, floor=0.1)
