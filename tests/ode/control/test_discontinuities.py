"""A jump that moves with the state or a parameter is warned of, and nothing else is."""

import pytest
import torch
from torch import nn

from nodeflow import ODEBlock, Solver, odeint, odeint_adjoint, solve
from tests.ode.native.comparison import assert_as_python
from tests.ode.reference import all_modes, assert_same

pytestmark = pytest.mark.filterwarnings("error:The field jumps")
ENGINES = pytest.mark.parametrize("compiled", [False, True], ids=["python", "compiled-native"])
TABLE = torch.tensor([1.0, 3.0, 2.0], dtype=torch.float64)


def warns():
    return pytest.warns(RuntimeWarning, match="The field jumps.*event=")


def masked(t, z, c):
    slope = -torch.ones_like(z)
    slope[z < c] = -3.0
    return slope


def written_into_a_buffer(t, z, c):
    both = torch.zeros(2, *z.shape, dtype=z.dtype)
    both[1] = z - c
    return -1.0 - (both.sum(0) < 0).to(z.dtype)


# Each takes z from 1 through c = 0.4 within one unit of time.
JUMPS = {
    "where": lambda t, z, c: -torch.where(z > c, 1.0, 3.0),
    "mask": lambda t, z, c: -1 - (c + z) * (z < c),
    "assignment": masked,
    "buffer": written_into_a_buffer,
    "sign": lambda t, z, c: (z - c).sign() - 2,
    "over its absolute value": lambda t, z, c: (z - c) / (z - c).abs() - 2,
    "direction": lambda t, z, c: (z - c) / (z - c).norm().clamp(min=1e-12) - 2,
    "equality": lambda t, z, c: -1 - ((z - c).relu() == 0).to(z.dtype),
    "branch cut": lambda t, z, c: torch.atan2(z - c, -torch.ones_like(z)) / 4 - 2,
    "floor": lambda t, z, c: (z - c).floor() - 1,
    "remainder": lambda t, z, c: -1 - (z - c) % 5,
    "integer": lambda t, z, c: -TABLE.to(z.dtype)[(z > c).long()],
    "argmax": lambda t, z, c: -TABLE.to(z.dtype)[torch.stack([z, c + 0 * z]).argmax(0)],
    "detached": lambda t, z, c: -z.new_ones(()) - (z.detach() < c).to(z.dtype),
    "small": lambda t, z, c: -z - 1e-2 * (z < c),
    "beside a kink": lambda t, z, c: -torch.where(z > 0.7, z, 0.7) - (z < c).to(z.dtype),
    "beside a jump in time": lambda t, z, c: -1 - 5 * z * (t < 0.1) - (z < c).to(z.dtype),
    "learned time": lambda t, z, c: -z * (t > c),
    "moving threshold": lambda t, z, c: -1 - z * (z < c + t),
}
CONTINUOUS = {
    "relu": lambda t, z, c: -1 - (z - c).relu(),
    "kink by where": lambda t, z, c: -1 - torch.where(z > c, 5 * (z - c), 0.0),
    "kink by mask": lambda t, z, c: -1 - (z - c) * (z > c),
    "kink by sign": lambda t, z, c: -1 - (z - c).sign() * (z - c),
    "cusp": lambda t, z, c: -2 - (z - c).sign() * ((z - c).abs() + 1e-12) ** 0.75,
    "time like the state": lambda t, z, c: -c * z * (t.to(z).expand_as(z) > 0.5),
    "time beside the state": lambda t, z, c: -c * z * (torch.broadcast_tensors(t, z)[0] > 0.5),
    "kink at a learned time": lambda t, z, c: -z * (t - c) * (t > c),
    "constant mask": lambda t, z, c: -c * z * (c > 0),
    "fixed time": lambda t, z, c: -z * torch.where(t > 0.5, c, 3.0),
    "look-up by time": lambda t, z, c: -c * z * TABLE.to(z.dtype)[(2.5 * t).long()],
    "threshold that jumps at a fixed time": lambda t, z, c: -c * z * (z > 2 - 2 * (t > 0.5).to(z.dtype)),
    "never crossed": lambda t, z, c: -c * z * (z > -1),
}


def solved(field, dtype=torch.float64, **settings):
    c = torch.tensor(0.4, dtype=dtype, requires_grad=True)
    return solve(field, torch.ones(1, dtype=dtype), [0, 1], Solver(**settings), (c,))


@ENGINES
@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_warned_of_once(name, compiled):
    with warns() as caught:
        solved(JUMPS[name], compile=compiled)
    assert sum("The field jumps" in str(warning.message) for warning in caught) == 1


@ENGINES
@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("control_gradient", [False, True])
def test_nothing_else_is_and_the_gradient_is_right(name, control_gradient, compiled):
    def end(c, **settings):
        return solve(CONTINUOUS[name], torch.ones(1), [0, 1], Solver(**settings), (c,)).z[-1, 0]

    c, tight = torch.tensor(0.4, requires_grad=True), {"rtol": 1e-13, "atol": 1e-13}
    expected = (end(c.detach() + 1e-4, **tight) - end(c.detach() - 1e-4, **tight)) / 2e-4
    z = end(c, rtol=1e-8, atol=1e-8, control_gradient=control_gradient, compile=compiled)
    # The step across a kink is short enough for the state, whose slope is continuous. The gradient's is not.
    assert_same(torch.autograd.grad(z, c)[0], expected, 1e-5 if control_gradient else 5e-3)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["heun_euler", "dopri8", "rodas5p", "auto"])
def test_with_every_kind_of_method_and_precision(method, dtype, tolerance):
    tolerance = max(tolerance, 1e-5) if method == "heun_euler" else tolerance
    settings = {"method": method, "rtol": tolerance, "atol": tolerance}
    assert solved(CONTINUOUS["kink by where"], dtype, **settings).z.requires_grad
    with warns():
        solved(JUMPS["mask"], dtype, **settings)


@ENGINES
@pytest.mark.parametrize("power", [1 / 2, 1 / 3])
def test_a_root_is_steep_but_no_jump(power, compiled):
    solution = solved(lambda t, z, c: -2 - (z - c).sign() * (z - c).abs() ** power, compile=compiled)
    assert solution.z[-1] < 0.4


@all_modes
def test_with_every_gradient(mode):
    with warns():
        solved(JUMPS["mask"], **mode)


@pytest.mark.usefixtures("without_code_generation")
@pytest.mark.parametrize("name", ["where", "sign", "floor", "learned time"])
def test_where_the_steps_are_compiled(name, only_engine):
    log = only_engine("inductor")
    with warns():
        solved(JUMPS[name], compile=True)
    log.assert_ran("inductor")


@ENGINES
@pytest.mark.parametrize("per_sample", [False, True])
def test_in_one_row_of_a_batch(per_sample, compiled):
    c = torch.tensor([[-9.0], [0.4], [-9.0]], requires_grad=True)
    with warns():
        solve(JUMPS["mask"], torch.ones(3, 1), [0, 1], Solver(per_sample=per_sample, compile=compiled), (c,))


def test_through_every_entry_point():
    c, t = torch.tensor(0.4, requires_grad=True), torch.tensor([0.0, 1.0])
    for function in (odeint, odeint_adjoint):
        with warns():
            function(lambda t, z: JUMPS["mask"](t, z, c), torch.ones(1), t)
    with warns():
        ODEBlock(lambda t, z: {"x": JUMPS["mask"](t, z["x"], c)})({"x": torch.ones(1)})
    for transform in (torch.func.grad, torch.func.jacfwd):
        with warns():
            transform(lambda c: solve(JUMPS["mask"], torch.ones(()), t, args=(c,)).z[-1])(c.detach())


def test_behind_a_branch_in_python():
    with warns():
        solved(lambda t, z, c: -z * (1 if z > c else 3))
    with warns():
        solved(lambda t, z, c: -c * z if t < 0.1 else JUMPS["mask"](t, z, c))
    assert solved(lambda t, z, c: -c * z * (z > 0) if t < 0.5 else -3 * z * (z < 5) * (z > 9)).z.requires_grad


def test_a_learned_time_is_warned_of_although_jump_times_lists_it():
    with warns():
        solved(JUMPS["learned time"], jump_times=[0.4])


def test_but_not_where_jump_t_gives_its_gradient():
    c = torch.tensor(0.4, requires_grad=True)
    options = {"jump_t": c.reshape(1)}
    z = odeint(
        lambda t, z: JUMPS["learned time"](t, z, c), torch.ones(()), torch.arange(2.0), options=options
    )
    assert_same(torch.autograd.grad(z[-1], c)[0], (c - 1).exp(), 1e-5)


def test_a_solve_without_a_gradient_or_with_fixed_steps_is_not_looked_at():
    with torch.no_grad():
        evaluations = solved(JUMPS["where"]).stats.nfe_forward
    assert solve(JUMPS["where"], torch.ones(1), [0, 1], args=(0.4,)).stats.nfe_forward == evaluations
    assert solved(JUMPS["mask"], method="euler", step_size=0.1).stats.nfe_forward == 10


def test_an_inner_solves_own_comparisons_do_not_count():
    inner = ODEBlock(lambda t, z: -z, Solver(rtol=1e-3, atol=1e-3))
    weight = nn.Parameter(torch.tensor(3.0))
    stats = solve(lambda t, z: -weight * inner(z), torch.ones(1), [0, 1], Solver(rtol=1e-3, atol=1e-3)).stats
    assert stats.nfe_forward == 2 + 6 * (stats.accepted + stats.rejected)


def test_both_engines_look_with_the_same_evaluations():
    c = torch.tensor(0.4, requires_grad=True)
    assert_as_python(CONTINUOUS["kink by where"], torch.ones(2), [0, 1], [c], (c,))
    with warns():
        assert_as_python(JUMPS["mask"], torch.ones(2), [0, 1], [c], (c,))


def test_the_way_that_the_warning_shows_gives_the_right_gradient():
    a, b, c, z0 = inputs = [torch.tensor(x, requires_grad=True) for x in (1.0, 3.0, 0.4, 1.0)]
    with warns():
        solve(lambda t, z: -torch.where(z > c, a, b), z0, [0, 1])
    event = solve(lambda t, z: -a, z0, [0, 1], event=lambda t, z: z - c).event
    end = solve(lambda t, z: -b, event.z, [event.t, 1]).z[-1]
    assert torch.autograd.grad(end, inputs) == pytest.approx((-1.8, -0.4, -2, 3))
