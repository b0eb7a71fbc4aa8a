"""A fast solution at times so large that float64 cannot resolve its steps."""

import pytest
import torch

from nodeflow import Solver, SolverError, StepSizeError, odeint, solve

START = 1.7e9


def fast(t, z):
    return 1e6 * (1 - z**3)


@pytest.mark.parametrize("method", ["dopri5", "rodas5p", "auto"])
@pytest.mark.parametrize("settings", [{}, {"per_sample": True}, {"compile": True}, None], ids=str)
@pytest.mark.parametrize("start", [START, -START, 1e3 * START])
def test_the_message_says_to_shift_the_time_and_that_works(start, settings, method):
    def end(start):
        t = torch.tensor([start, start + 1e-3])
        if settings is None:
            return odeint(fast, torch.zeros(1), t, method=method)[-1]
        return solve(fast, torch.zeros(1), t, Solver(method, 1e-7, 1e-7, **settings)).z[-1]

    with pytest.raises(SolverError, match="shift the time so that it starts at zero") as caught:
        end(start)
    assert "probably blows up" not in str(caught.value)
    assert end(0.0).item() == pytest.approx(1, rel=1e-5)


def test_a_blow_up_near_zero_is_still_called_one():
    with pytest.raises(StepSizeError, match="probably blows up"):
        solve(lambda t, z: z**2, torch.ones(1), [5, 7])
