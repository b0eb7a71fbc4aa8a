import math
from typing import NamedTuple

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from nodeflow import NonFiniteError, Solver, solve
from tests.ode.reference import Mlp, all_modes, assert_same, tight


@all_modes
@pytest.mark.parametrize("shape", [(), (3,), (2, 1, 3, 2), (0, 2)])
def test_a_state_may_have_any_shape(mode, shape):
    z0 = torch.randn(shape, requires_grad=True)
    z = solve(lambda t, z: -z, z0, [0, 0.5, 1], tight(mode)).z
    assert z.shape == (3, *shape)
    assert_same(z[1], z0 * math.exp(-0.5), 1e-6)
    assert_same(torch.autograd.grad(z[2].sum(), z0)[0], torch.full(shape, math.exp(-1)), 1e-6)


class Body(NamedTuple):
    position: torch.Tensor
    age: torch.Tensor


@all_modes
def test_a_tuple_state_keeps_its_type_shapes_and_dtypes(mode):
    z0 = Body(torch.ones(2, 3, requires_grad=True), torch.zeros((), dtype=torch.float32))
    z = solve(lambda t, z: (-z.position, torch.ones_like(z.age)), z0, [0, 1, 2], tight(mode)).z
    assert_same(z.age, torch.tensor([0, 1, 2], dtype=torch.float32), 1e-6)
    assert_same(z.position[2], torch.full((2, 3), math.exp(-2)), 1e-6)
    assert_same(
        torch.autograd.grad(z.position[1].sum(), z0.position)[0], torch.full((2, 3), math.exp(-1)), 1e-6
    )


@all_modes
def test_a_complex_state_rotates(mode):
    rate, t = torch.tensor(2.0, requires_grad=True), torch.linspace(0, 1, 4)
    z, expected = (
        solve(lambda t, z: 1j * rate * z, torch.tensor(1 + 0j), t, tight(mode)).z,
        torch.exp(1j * rate * t),
    )
    assert_same(z, expected, 1e-5)
    assert_same(torch.autograd.grad(z.imag.sum(), rate), torch.autograd.grad(expected.imag.sum(), rate), 1e-5)


@all_modes
def test_a_half_precision_state_is_summed_in_float32(mode):
    def creep(t, z):
        assert (t.dtype, z.dtype) == (torch.float32, torch.bfloat16)
        return torch.ones_like(z)

    z = solve(
        creep, torch.full((1,), 64, dtype=torch.bfloat16), [0, 4], Solver("euler", step_size=0.05, **mode)
    ).z
    assert (z.dtype, z[-1].item()) == (torch.bfloat16, 68)


def test_a_result_beyond_float16_is_an_error():
    with pytest.raises(NonFiniteError, match="float16"):
        solve(
            lambda t, z: z, torch.full((1,), 4e4, dtype=torch.float16), [0, 1], Solver("euler", step_size=1)
        )


def test_a_member_may_rest_at_zero_without_an_absolute_tolerance():
    solver = Solver(atol=(1e-6, 0.0))
    moving, resting = solve(lambda t, z: (-z[0], -z[1]), (torch.ones(1), torch.zeros(1)), [0, 1], solver).z
    assert (moving[-1].item(), resting[-1].item()) == (pytest.approx(math.exp(-1), rel=1e-4), 0)


@pytest.mark.parametrize(
    ("f", "z0", "error", "message"),
    [
        (lambda t, z: z[0], torch.ones(2, 3), ValueError, r"shape \(2, 3\).*shape \(3,\)"),
        (lambda t, z: (z,), torch.ones(2), ValueError, "a tuple of 1"),
        (lambda t, z: None, torch.ones(2), ValueError, "returned None"),
        (lambda t, z: 1j * z, torch.ones(2), ValueError, "complex"),
        (lambda t, z: z[0], (torch.ones(2), torch.ones(2)), ValueError, "a tuple of 2"),
        (lambda t, z: z, torch.ones(2, dtype=torch.long), TypeError, "floating point, not torch.int64"),
        (lambda t, z: z, [1.0, 2.0], TypeError, "tensor or a tuple"),
        ("decay", torch.ones(2), TypeError, "callable"),
    ],
)
def test_a_wrong_state_or_derivative_is_named(f, z0, error, message):
    with pytest.raises(error, match=message):
        solve(f, z0, [0, 1])


class Created(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.kinds = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.kinds |= {(x.device.type, x.dtype) for x in tree_leaves(result) if isinstance(x, torch.Tensor)}
        return result


@pytest.mark.parametrize("mode", [{}, {"graph_budget_mb": 0}, {"gradient": "adjoint"}], ids=str)
def test_a_float32_state_brings_no_float64_to_its_device(mode):
    field = Mlp().float().to("meta")
    z0 = torch.ones(2, 3, dtype=torch.float32, device="meta", requires_grad=True)
    with Created() as created:
        solve(field, z0, torch.linspace(0, 1, 4), Solver("rk4", step_size=0.4, **mode)).z.sum().backward()
    assert ("meta", torch.float32) in created.kinds
    assert ("meta", torch.float64) not in created.kinds


def test_nothing_is_made_on_the_wrong_device():
    def field(t, z):
        assert t.device == z.device
        return t * z

    solver = Solver("rk4", step_size=0.4)
    solve(field, torch.ones(1), [0, 0.5, 1], solver)  # derives the interpolant, which needs real numbers
    with FakeTensorMode():
        z = solve(field, torch.ones(2, 3, device="cuda"), [0, 0.5, 1], solver).z
    assert z.device.type == "cuda"


@pytest.mark.cuda
@all_modes
def test_cuda_gives_the_gradient_of_the_cpu(mode):
    field, z0, results = Mlp(), torch.randn(4, 3), []
    for device in ("cpu", "cuda"):
        z = solve(field.to(device), z0.to(device), [0, 0.5, 1], tight(mode)).z
        results.append([grad.cpu() for grad in torch.autograd.grad(z.sum(), list(field.parameters()))])
    assert_same(*results, 1e-6)
