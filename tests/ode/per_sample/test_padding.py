"""A row that takes no step cannot spoil a gradient, whatever its data are."""

import math

import pytest
import torch
from torch import nn

from nodeflow import ODEBlock, Solver, solve
from tests.ode.reference import assert_same

MODES = {
    "kept": {},
    "replayed": {"graph_budget_mb": 0},
    "partly kept": {"graph_budget_mb": 0.05},
    "recomputed": {"max_checkpoints": 2},
    "controlled": {"control_gradient": True},
    "fixed": {"method": "rk4", "step_size": 0.02},
    "stiff": {"method": "rodas5p"},
    "stiff replayed": {"method": "rodas5p", "graph_budget_mb": 0},
    "auto": {"method": "auto"},
    "native": {"compile": True},
    "native replayed": {"compile": True, "graph_budget_mb": 0},
}
modes = pytest.mark.parametrize("mode", MODES)
REAL = [1, 2]


def per_sample(mode="kept"):
    return Solver(rtol=1e-8, atol=1e-8, per_sample=True, **MODES[mode])


def leaves(*values):
    return [torch.tensor(value, requires_grad=True) for value in values]


def times():
    return torch.tensor([[0.0, 0.0, 0.0], [0.0, 0.4, 0.5], [0.0, 1.0, 0.7]])


def assert_closed_form(actual, expected, inputs):
    grads = [torch.autograd.grad(x.square().sum(), inputs, retain_graph=True) for x in (actual, expected)]
    assert_same((actual, grads[0]), (expected, grads[1]), 1e-6)


class Clearance(nn.Module):
    def __init__(self, k, volume):
        super().__init__()
        self.k, self.data = k, {"volume": volume}

    def forward(self, t, z):
        return -self.k * z / self.data["volume"]


@modes
@pytest.mark.parametrize("holder", ["args", "closure", "module"])
def test_a_volume_of_zero(holder, mode):
    k, given, z0 = inputs = leaves(0.7, [0.0, 2.0, 0.5], [3.0, 1.0, 2.0])
    volume = 2 * given
    field, args = {
        "args": (lambda t, z, volume: -k * z / volume, (volume,)),
        "closure": (lambda t, z: -(z / volume) * k, ()),
        "module": (Clearance(k, volume), ()),
    }[holder]
    solution = solve(field, z0, times(), per_sample(mode), args)
    assert solution.stats.engine == ("native" if "native" in mode else "python")
    later = z0[REAL] * (-k * times()[:, REAL] / volume[REAL]).exp()
    assert_closed_form(solution.z, torch.cat([z0[:1].expand(3, 1), later], dim=1), inputs)


def rates():
    """Fields z' = -k * rate * z, whose first row is singular, and the rates of the other rows."""
    volume, index = torch.tensor([0.0, 2.0, 0.5]), torch.tensor([0, 2, 1])
    table, missing = torch.stack([volume + 1, volume]), volume.where(volume > 0, math.nan)
    weights = torch.tensor([0.2, 0.3, 0.5])  # shared, though as long as the batch
    return {
        "derivative alone": (lambda t, z, k: -(k * k * volume).sqrt() * z, volume.sqrt()),
        "not a number": (lambda t, z, k: -k * missing * z, volume),
        "rows in dimension 1": (lambda t, z, k: -k * z * table[0] / table[1], table[0] / table[1]),
        "looked up": (lambda t, z, k: -k * z / volume[index], 1 / volume[index]),
        "two tensors": (lambda t, z, k: -k * z * missing / volume**2, 1 / volume),
        "shared weights": (lambda t, z, k: -(k * z[:, None] * weights).sum(1) / volume, 1 / volume),
    }


@pytest.mark.parametrize("mode", ["kept", "replayed", "stiff", "native"])
@pytest.mark.parametrize("case", rates())
def test_other_singular_data(case, mode):
    (field, rate), (k, z0) = rates()[case], leaves(0.7, [3.0, 1.0, 2.0])
    z = solve(field, z0, times(), per_sample(mode), (k,)).z
    assert_closed_form(z[:, REAL], z0[REAL] * (-k * rate[REAL] * times()[:, REAL]).exp(), [k, z0])


@modes
def test_a_field_that_is_singular_at_the_padded_time(mode):
    (k,), t = leaves(0.7), torch.tensor([[0.0, 1.0], [0.0, 2.0]])
    z = solve(lambda t, z: -k * z / t, torch.ones(2), t, per_sample(mode)).z
    assert_closed_form(z[-1, 1], 2**-k, [k])


@modes
def test_a_padded_start_may_be_nan(mode):
    (k,), z0 = leaves(0.7), torch.tensor([math.nan, 1.0, 2.0])
    z = solve(lambda t, z: -k * z, z0, times(), per_sample(mode)).z
    assert z[:, 0].isnan().all()
    assert_closed_form(z[:, REAL], z0[REAL] * (-k * times()[:, REAL]).exp(), [k])


@pytest.mark.parametrize("mode", ["kept", "replayed"])
def test_shared_parameters_as_long_as_the_batch_keep_their_own_gradients(mode):
    # They are equal and the state starts at zero, so at the start nothing tells them from data of the rows.
    (k,), volume = leaves([0.7, 0.7]), torch.tensor([[0.0], [2.0]])
    z = solve(lambda t, z: (1 - k * z) / volume, torch.zeros(2, 2), [[0, 0], [0, 1]], per_sample(mode)).z
    assert_closed_form(z[-1, 1], (1 - (-k / 2).exp()) / k, [k])


@pytest.mark.parametrize("mode", ["kept", "replayed"])
def test_times_have_their_gradient_too(mode):
    k, volume, t = inputs = leaves(0.7, [0.0, 2.0, 0.5], times().tolist())
    z = solve(lambda t, z: -k * z / volume, torch.ones(3), t, per_sample(mode)).z
    assert_same(z[:, 0], torch.ones(3))
    assert_closed_form(z[:, REAL], (-k * (t - t[0])[:, REAL] / volume[REAL]).exp(), inputs)


@pytest.mark.parametrize("mode", ["kept", "replayed"])
def test_an_event_function_may_be_singular_there_too(mode):
    k, scale, volume = inputs = leaves(0.7, 3.0, [0.0, 2.0, 0.5])
    t = [0, torch.tensor([0.0, 9.0, 9.0])]
    event = solve(
        lambda t, z: -k * z / volume,
        torch.ones(3),
        t,
        per_sample(mode),
        event=lambda t, z: z / volume * scale - 1,
    ).event
    assert_closed_form(event.t[REAL], volume[REAL] / k * (scale / volume[REAL]).log(), inputs)


@pytest.mark.parametrize("derivative", ["backward twice", "func.grad", "jacfwd"])
def test_a_block_under_other_derivatives(derivative):
    volume, ends = torch.tensor([0.0, 2.0]), torch.tensor([0.0, 1.0])

    def end(k):
        return ODEBlock(lambda t, z: -k * z / volume, per_sample("replayed"), (0, ends))(torch.ones(2)).sum()

    if derivative == "backward twice":
        (k,) = leaves(0.7)
        (first,) = torch.autograd.grad(end(k), k, create_graph=True)
        assert torch.autograd.grad(first, k)[0].item() == pytest.approx(math.exp(-0.35) / 4)
    else:
        transform = torch.func.grad if derivative == "func.grad" else torch.func.jacfwd
        assert transform(end)(torch.tensor(0.7)).item() == pytest.approx(-math.exp(-0.35) / 2)


def test_data_that_cannot_be_replaced_give_a_warning():
    (k,) = leaves(0.7)
    with pytest.warns(RuntimeWarning, match="Pad its data with values that keep the field finite"):
        solve(lambda t, z: -k * z / torch.tensor([0.0, 2.0, 0.5]), torch.ones(3), times(), per_sample())


def test_harmless_padding_costs_no_evaluation_and_calls_no_hook():
    (k,), seen = leaves(0.7), []
    k.register_hook(seen.append)
    padded, plain = (
        solve(lambda t, z: -k * z, torch.ones(2), [0, torch.tensor([end, 1.0])], per_sample())
        for end in (0.0, 1.0)
    )
    assert (padded.stats.nfe_forward, seen, k.grad) == (plain.stats.nfe_forward, [], None)


def test_a_sample_without_steps_cannot_fail_a_fixed_step():
    """Its elements are finite, but their sum is not."""
    z0, times = torch.full((2, 2), 2e38, dtype=torch.float32), torch.tensor([[0.0, 0], [1, 0]])
    z = solve(lambda t, z: -z, z0, times, Solver("euler", step_size=0.5, per_sample=True)).z[-1]
    assert torch.equal(z, z0 * z0.new_tensor([[0.25], [1.0]]))
