import math
from collections import OrderedDict

import pytest
import torch

from nodeflow import ODEBlock, Solver, odeint, odeint_adjoint, solve
from tests.ode.reference import all_modes, assert_same, tight


def swing(t, z, speed):
    """An oscillator and a decay. The keys are in another order than the state's."""
    x, v = z["body"]["x"], z["body"]["v"]
    return {"rest": (-z["rest"][0],), "body": {"v": -(speed**2) * x, "x": v}}


def released_from(x):
    return {"body": {"x": x, "v": torch.zeros_like(x)}, "rest": (torch.ones(2, 3),)}


def assert_swings(solved):
    x, speed = torch.tensor([1.0, 2.0], requires_grad=True), torch.tensor(1.5, requires_grad=True)
    z = solved(released_from(x), speed)
    assert (list(z), list(z["body"]), type(z["rest"])) == (["body", "rest"], ["x", "v"], tuple)
    actual, expected = z["body"]["x"].view(-1, 2)[-1], x * torch.cos(speed)
    assert_same(actual, expected, 1e-5)
    assert_same(z["rest"][0].view(-1, 2, 3)[-1], torch.full((2, 3), math.exp(-1)), 1e-5)
    assert_same(*(torch.autograd.grad(end.sum(), (x, speed)) for end in (actual, expected)), 1e-5)


@all_modes
def test_a_nested_dict_gives_a_nested_dict(mode):
    assert_swings(lambda z0, speed: solve(swing, z0, [0, 0.4, 1], tight(mode), (speed,)).z)


@pytest.mark.parametrize("settings", [{"per_sample": True}, {"method": "rodas5p"}], ids=str)
def test_a_block_takes_a_dict(settings):
    assert_swings(ODEBlock(swing, tight(settings)))


@pytest.mark.parametrize("function", [odeint, odeint_adjoint])
def test_odeint_takes_a_dict(function):
    assert_swings(lambda z0, speed: function(lambda t, z: swing(t, z, speed), z0, torch.tensor([0.0, 1.0])))


def test_a_dict_runs_natively():
    solution = solve(swing, released_from(torch.ones(2)), [0, 1], Solver(compile=True), (torch.tensor(1.5),))
    assert solution.stats.engine == "native"


def test_events_and_norms_see_the_dict():
    solver = Solver(norm=lambda error: 100 * error["x"].abs())
    z0 = OrderedDict(x=torch.tensor(1.0))
    event = solve(lambda t, z: {"x": -z["x"]}, z0, [0, 9], solver, event=lambda t, z: z["x"] - 0.5).event
    assert type(event.z) is OrderedDict
    assert event.t.item() == pytest.approx(math.log(2), abs=1e-6)


@pytest.mark.parametrize(
    "wrong",
    [lambda x: {"y": x}, lambda x: {"x": x, "y": x}, lambda x: (x,), lambda x: {"x": {"x": x}}],
    ids=["another key", "one more", "a tuple", "nested"],
)
def test_a_derivative_of_another_structure_is_refused(wrong):
    with pytest.raises(ValueError, match=r"a dict \('x': a tensor of shape \(2,\)\), but it returned"):
        solve(lambda t, z: wrong(z["x"]), {"x": torch.ones(2)}, [0, 1])


@pytest.mark.parametrize("z0", [{}, {"x": torch.ones(1), "steps": 3}], ids=["empty", "a number"])
def test_a_dict_must_hold_tensors(z0):
    with pytest.raises(TypeError, match="tuple or dict of them"):
        solve(lambda t, z: z, z0, [0, 1])


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr], ids=str)
def test_a_sparse_member_is_sent_to_the_arguments(layout):
    with pytest.raises(TypeError, match="as an argument"):
        solve(lambda t, z: z, (torch.ones(2), torch.eye(2).to_sparse(layout=layout)), [0, 1])
