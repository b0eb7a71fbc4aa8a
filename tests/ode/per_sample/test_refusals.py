import math
import pickle
import re

import pytest
import torch
from torch import nn

from nodeflow import Solver, SolverError, solve

PER_SAMPLE = Solver(per_sample=True)


@pytest.mark.parametrize(
    ("rate", "settings"),
    [
        (math.nan, {}),
        (math.nan, {"first_step": 0.1}),
        (math.nan, {"method": "euler", "step_size": 0.5}),
        (1.0, {}),
        (-1e6, {"min_step": 0.01}),
        (-1e12, {"max_steps": 20}),
    ],
    ids=str,
)
def test_a_failure_names_the_sample_and_is_otherwise_that_of_solving_it_alone(rate, settings):
    def failure(rates, **more):
        rates = torch.tensor(rates)
        with pytest.raises(SolverError) as caught:
            solve(lambda t, z: rates * z * z, torch.ones_like(rates), [0, 2], Solver(**settings, **more))
        return caught.value

    error, alone = pickle.loads(pickle.dumps(failure([0.0, -0.1, rate], per_sample=True))), failure([rate])
    assert (type(error), error.sample, alone.sample) == (type(alone), 2, None)
    assert error.time == pytest.approx(alone.time)
    # Next to a blow-up, the state and the step size amplify every rounding error.
    amplified = re.compile(r"\S+e[+-]1\d")
    assert amplified.sub("", str(error)) == amplified.sub("", f"In sample 2: {alone}")


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (nn.BatchNorm1d(4), "BatchNorm1d in training couples"),
        (nn.BatchNorm1d(4, track_running_stats=False).eval(), "without running statistics"),
    ],
)
def test_batch_norm_is_refused_with_its_cause(layer, message):
    layer.double()
    with pytest.raises(ValueError, match=f"{message}.*GroupNorm"):
        solve(lambda t, z: 0 * layer(z), torch.randn(4, 4), [0, 1], PER_SAMPLE)
    assert layer(torch.randn(4, 4)).shape == (4, 4)


def test_batch_norm_that_is_frozen_or_outside_the_field_is_allowed():
    model = nn.ModuleDict({"encoder": nn.BatchNorm1d(2), "field": nn.BatchNorm1d(2, eps=1e-30).eval()})
    z = solve(lambda t, z: model["field"](z), torch.ones(3, 2), [0, 1], PER_SAMPLE).z[-1]
    torch.testing.assert_close(z, torch.full_like(z, math.e), rtol=1e-4, atol=0)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16])
@pytest.mark.parametrize(
    "field",
    [
        lambda t, z: z - z.mean(0),
        lambda t, z: z[0].expand_as(z),
        lambda t, z: z[-1].detach().expand_as(z),
        lambda t, z: z @ z.T @ z,
        lambda t, z: z + t,
    ],
    ids=["mean", "first row", "no gradient", "attention", "time along the columns"],
)
def test_any_other_coupling_is_refused(field, dtype):
    with pytest.raises(ValueError, match="the field couples them"):
        solve(field, torch.ones(4, 4, dtype=dtype), [0, 1], PER_SAMPLE)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gradient": "adjoint"}, "'adjoint' does not support per_sample.*aca"),
        ({"gradient": "naive"}, "'naive' does not support per_sample.*aca"),
        ({"sync_steps": True}, "sync_steps=True couples"),
    ],
)
def test_settings_that_cannot_go_with_it_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        Solver(per_sample=True, **settings)


@pytest.mark.parametrize(
    ("z0", "t", "message"),
    [
        (torch.ones(()), [0, 1], "dimension 0 of every member"),
        ((torch.ones(2), torch.ones(3)), [0, 1], "dimension 0 of every member"),
        (torch.ones(2), torch.zeros(2, 3), r"batch of 2, not \[2, 3\]"),
        (torch.ones(2), [[0, 0], [1, 1, 1]], "repeats its last"),
        (torch.ones(2), [[0, 0], [1, 2], [2, 1]], "In sample 1: The times must be sorted"),
        (torch.ones(2), [[0, 0], [math.nan, 2]], "In sample 0: The times must be finite"),
    ],
)
def test_a_wrong_state_or_time_is_refused(z0, t, message):
    with pytest.raises(ValueError, match=message):
        solve(lambda t, z: z, z0, t, PER_SAMPLE)


def test_times_for_each_sample_need_per_sample_steps():
    with pytest.raises(ValueError, match="need per_sample=True"):
        solve(lambda t, z: z, torch.ones(2), torch.zeros(3, 2))


def test_too_many_jacobians_are_refused():
    with pytest.raises(ValueError, match="at most 67 samples at a time, not 100"):
        solve(lambda t, z: z, torch.ones(100, 1000), [0, 1], Solver("rodas5p", per_sample=True))
