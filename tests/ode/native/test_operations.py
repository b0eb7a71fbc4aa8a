"""Every operation that the engine covers, with its derivatives."""

import math
import random
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from tests.ode.native.comparison import assert_as_python


def unary(names, space=torch, domain=lambda z: z):
    return [lambda z, w, name=name: getattr(space, name)(domain(z * w)) for name in names.split()]


def written_in_place(z, w):
    slope = torch.empty_like(z)
    slope[:, 0] = z[:, 1] + w[0]
    slope[..., 1:] = -z[:, :-1]
    slope[0, 0] = 0.5
    slope[:, 2] += z[:, 0].tanh()
    slope[1].sub_(w)
    slope[:, [3, 1]] = z[:, :2].exp()
    z.clamp_(-0.5, 0.5).T[0].zero_()
    return slope.add_(z, alpha=0.5)


def unpacked(z, w):
    (a, b, c, d), (left, right) = z.unbind(-1), z.chunk(2, 1)
    first, *others = w
    return torch.stack([b * first, a * others[0], -d, c], -1) + torch.cat([right, left * len(w)], 1)


def interpolated(z, w):
    knots = torch.linspace(-1, 1, 4)
    i = torch.searchsorted(knots, z.contiguous()).clamp(1, 3)
    return torch.lerp(w[i - 1], w[i], (z - knots[i - 1]) / (knots[i] - knots[i - 1]))


def looked_up_by_one_number(z, w):
    i = torch.searchsorted(torch.tensor([-0.5, 0.5]), z[0, 0], right=True)
    return w[i] * z[i] + z[..., i + 1, None] + z[None, i, i - 1] + z[:, -1 - i, None]


def hamiltonian(z, w, energy):
    with torch.enable_grad():
        z = z if z.requires_grad else z.requires_grad_()
        (force,) = torch.autograd.grad(energy(z * w).sum(), z, create_graph=True)
    return force.roll(1, -1)


def detached(z, w):
    with torch.no_grad():
        size = z.abs().mean() * w
    leaf = z.detach().requires_grad_()
    return z * size + z.detach() * w + z.data.sin() + torch.tensor(2.0) * leaf


def assigned_by_mask_and_by_rows(z, w):
    slope = z * w
    slope[slope < 0.3] = 0
    for row in torch.arange(2):
        slope[row][0] = z[row][1]
        slope[row + 1, 2] += w[row]
    return slope


def square(w):
    return torch.outer(w, w.flip(0)).sin()


ORDER = torch.tensor([2, 0, 3, 3])
SHIFT, MATRIX = torch.arange(4.0).double(), torch.arange(16.0).double().view(4, 4).sin()
FROZEN = nn.BatchNorm1d(4, dtype=torch.float64).eval()
ACTIVATIONS = (
    "relu relu6 leaky_relu elu selu celu gelu silu mish softplus softsign hardtanh hardsigmoid hardswish "
    "logsigmoid tanhshrink softshrink hardshrink"
)
KINDS = {
    "transcendental": [
        *unary("exp exp2 expm1 sin cos atan sinh cosh tanh asinh erf erfc sigmoid sinc"),
        *unary("log log2 log10 log1p sqrt rsqrt reciprocal acosh", domain=lambda z: z * z + 1.5),
        *unary("tan asin acos atanh", domain=lambda z: z.tanh() / 2),
    ],
    "activations": [
        *unary(ACTIVATIONS, functional, domain=lambda z: 3 * z),
        lambda z, w: functional.gelu(z, approximate="tanh") + functional.prelu(z, w),
        lambda z, w: functional.softplus(z * w, 3, 2) + functional.threshold(z, 0.2, -1.0),
        lambda z, w: functional.elu(z * w, 0.7, inplace=True) + functional.relu(z * w, inplace=True),
        lambda z, w: functional.glu(torch.cat([z, z * w], -1)),
        lambda z, w: (z * w).softmax(-1) + z.log_softmax(0) + z.logsumexp(1, True),
    ],
    "arithmetic": [
        *unary("abs neg sign sgn floor ceil round trunc frac square nan_to_num"),
        *(lambda z, w, p=p: (z * z + w * w + 1) ** p / 9 for p in (0, 1, 2, 0.5, -1, -1.5, 1.7, -9)),
        lambda z, w: z**3 + 2**z + (z * z + 1) ** w + 1 / (2 + z.cos()) + (1 - z) - z / w + z.sub(w, alpha=2),
        lambda z, w: (
            z % 0.3 + torch.fmod(z, w) + z.detach() // 0.4 + z.div(w, rounding_mode="trunc") + z % -w
        ),
        lambda z, w: torch.atan2(z, w) + torch.hypot(z, w) + torch.logaddexp(z, w) + torch.xlogy(z, w * w),
        lambda z, w: z.addcmul(z, w, value=0.3) + z.addcdiv(z, w) + z.lerp(w, 0.7),
        lambda z, w: z * np.float64(0.3) + torch.as_tensor(np.arange(4.0)) * w + z * True + math.pi,
        lambda z, w: ((3 * z).long() // 2 + (3 * z).int() % 3 + (3 * z).long() ** 2) * w / 9,
    ],
    "choices": [
        lambda z, w: (
            torch.where(z > w, z, -z) + torch.where(z <= 0, 0.3, z * w) + (z >= 0) * w + (z < w).double()
        ),
        lambda z, w: z.masked_fill((z > 0) & (z != w) | ~(z < 1) ^ (z == 3), 2) + z.isfinite() * w,
        lambda z, w: z.clamp(-0.3, 0.4) + z.clamp(min=w) + z.clamp_max(0.1) + z.clamp(-w.abs(), w.abs()),
        lambda z, w: torch.maximum(z, w) + torch.min(z, w) + torch.heaviside(z.detach(), torch.ones(())),
        lambda z, w: z * (z > 0).any(1, True) + w * (z > -1).all() + z.gt(0).logical_not().logical_or(z > 1),
    ],
    "reductions": [
        lambda z, w: z.sum() + (z * w).sum(0) + z.sum((0, 1), True) + z.mean(1, True) + (z > 0).sum(0),
        lambda z, w: z.norm() + (z * w).norm(dim=0) + z.norm(1, 1, True) + z.norm(3) + z.norm(math.inf),
        lambda z, w: z.max() + z.amin(0) + (z * w).max(1, True).values + z.min(0).indices + z.argmax() * w,
        lambda z, w: z.var(0) + (z * w).std() + z.var(1, correction=0, keepdim=True),
        lambda z, w: (z * w).prod(0) + z.prod() + z.cumsum(1) + z.cumprod(0) + square(w).trace(),
        lambda z, w: functional.normalize(z * w) + torch.linalg.norm(z, dim=1, keepdim=True),
    ],
    "products": [
        lambda z, w: functional.linear(z, square(w), w) + z @ square(w) + square(w) @ z[0] + w @ w,
        lambda z, w: torch.einsum("bi,ij,bk->bk", z, square(w), z) + z[1] @ square(w),
        lambda z, w: torch.baddbmm(z[:, None], z[:, None], z[:, :, None] * w, beta=0.5, alpha=2)[:, 0],
        lambda z, w: functional.pad(torch.linalg.cross(z[:, :3], z[:, 1:] * w[0]), (0, 1)),
    ],
    "normalisations": [
        lambda z, w: functional.layer_norm(z, (4,), w, w.sin()) + functional.layer_norm(z, (3, 4)),
        lambda z, w: functional.rms_norm(z, (4,), w),
        lambda z, w: functional.batch_norm(z, torch.ones(4), torch.full((4,), 2.0), w, w.cos()),
    ],
    "rearranging": [
        written_in_place,
        unpacked,
        detached,
        lambda z, w: (
            z.roll(1, 1) + z.flip(0) + z.triu() + z.T.reshape(3, 4) + w.repeat(3, 1) + w.expand_as(z)
        ),
        lambda z, w: z[:, [1, 1, 0, 2]] * w + z[[0, 2], [1, 3]].sum() + z[::2].sum(0) + z @ torch.diag(w),
        lambda z, w: (
            functional.pad(z, (1, 1), value=0.5).diff(n=2) + functional.pad(z, (1, 1), "circular")[:, 2:]
        ),
        lambda z, w: z * torch.eye(4)[0] + torch.arange(4) * w + z.new_ones(3, 1) + torch.zeros(0).sum(),
    ],
    "look-ups": [
        interpolated,
        looked_up_by_one_number,
        lambda z, w: z[:, ORDER] * w[-1 - ORDER] + z.index_select(1, ORDER) + z.gather(1, ORDER.expand(3, 4)),
        lambda z, w: z.index_add(1, ORDER, z * w) + z.scatter_add(1, ORDER.expand(3, 4), z),
        lambda z, w: w[torch.bucketize(z.contiguous(), torch.tensor([-1.0, 0, 1]))] * z,
        lambda z, w: (
            z[None].expand(4, 3, 4)[ORDER, :, ORDER].T + torch.searchsorted(z.abs().cumsum(1), z * w)
        ),
    ],
    "keywords and rarer forms": [
        lambda z, w: torch.lerp(z, SHIFT, weight=w) + functional.linear(z, MATRIX, bias=w) + FROZEN(z),
        assigned_by_mask_and_by_rows,
        lambda z, w: torch.full_like(z, z[0, 0].detach()) * w + torch.full((3, 1), z[1, 1].detach()),
        lambda z, w: z * torch.from_numpy(np.arange(4.0)) + (z * w).sigmoid().logit() + z.deg2rad().rad2deg(),
        lambda z, w: z.copysign(w) + z.fmax(w) + z.fmin(w) + z.addr(z[:, 0], w, alpha=2) + z.dist(w),
        lambda z, w: torch.var_mean(z * w, 0)[0] + functional.embedding(ORDER[:3], square(w), 0),
        lambda z, w: torch.cdist(z * w, square(w)) + torch.cdist(z, square(w), 1),
        lambda z, w: functional.pad(z * w, (1, 1), "replicate").unfold(1, 3, 1).sum(-1),
        lambda z, w: functional.pad((z * w)[None], (1, 0, 1, 0), "reflect")[0, :3, :4],
        lambda z, w: (-1 / (-(0 * z.detach())).abs()).exp() + w,
    ],
    "autograd": [
        partial(hamiltonian, energy=energy)
        for energy in (
            *(torch.tanh, torch.cos, functional.softplus, functional.silu, functional.gelu, functional.elu),
            lambda x: 1 / x.norm(dim=1) + x[:, 0] * x[:, 1],
            lambda x: functional.layer_norm(x, (4,)) ** 3,
        )
    ],
}


def check(terms, shape=(3, 4), **settings):
    """Each term is the slope of its own state, so one build serves all and no error can hide in a sum."""
    w = torch.randn(shape[-1]).requires_grad_()
    z0 = torch.randn(len(terms), *shape).requires_grad_()

    def field(t, z):
        return (
            torch.stack([term(own.clone(), w).tanh() for term, own in zip(terms, z, strict=True)]) * t.cos()
        )

    assert_as_python(field, z0, [0, 0.1, 0.4], [z0, w], **{"method": "rk4", "step_size": 0.2} | settings)


@pytest.mark.parametrize("kind", KINDS)
def test_operations_and_their_gradients(kind):
    check(KINDS[kind])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_operations_in_a_stiff_method_which_differentiates_them_twice(kind):
    for term in KINDS[kind]:
        # Only Python takes differences, for what is detached or has no second derivative in torch.
        function = getattr(term, "func", term)
        needs_differences = "detach" in function.__code__.co_names or function.__defaults__ == (
            "hardsigmoid",
        )
        check([term], method="rodas5p", engine="python" if needs_differences else "native")


@pytest.mark.parametrize("kind", ["transcendental", "activations"])
def test_vectorised_functions_in_float32(kind):
    torch.set_default_dtype(torch.float32)
    check(KINDS[kind], shape=(5, 13), tolerance=1e-4)


@pytest.mark.parametrize(
    ("batch", "widths"),
    [((), (7, 33, 1, 70)), ((2,), (5, 130)), ((37,), (3, 19, 100, 1)), ((2, 9), (64, 17))],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_matrices_of_awkward_sizes(batch, widths, dtype):
    torch.set_default_dtype(dtype)
    pairs = zip(widths, [*widths[1:], widths[0]], strict=True)
    net = nn.Sequential(*(layer for pair in pairs for layer in (nn.Linear(*pair), nn.Tanh())))
    nn.utils.parametrizations.weight_norm(net[0])
    z0 = torch.randn(*batch, widths[0], requires_grad=True)
    tolerance = 1e-4 if dtype == torch.float32 else 1e-9
    assert_as_python(
        lambda t, z: net(z), z0, [0, 1], [z0, *net.parameters()], step_size=0.5, tolerance=tolerance
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_shuffle_that_gcc_gets_wrong_in_vectors_of_eight_doubles(dtype):
    torch.set_default_dtype(dtype)
    z0, w = torch.randn(8, requires_grad=True), torch.randn(8, requires_grad=True)
    order = [0, 1, 6, 3, 4, 5, 6, 7]
    assert_as_python(lambda t, z: z[order] * w, z0, [0, 1], [z0, w], step_size=0.5, tolerance=1e-5)


def test_large_states_with_and_without_a_pattern():
    shuffled = torch.randperm(50).tolist()
    terms = [
        lambda z, w: z.roll(1, 1) * z.roll(-2, 1) - z.flatten().roll(1).view_as(z) * w,
        lambda z, w: z[:, shuffled] * w + z.tril().sum(0) + functional.layer_norm(z, (50,), w),
        lambda z, w: (
            z.cumsum(1) + z.max(0).values + torch.stack([z[:, ::2], w[:25] * z[:, 1::2]], -1).flatten(1)
        ),
    ]
    check(terms, shape=(11, 50))


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(s, marks=pytest.mark.slow) for s in range(6, 60))]
)
def test_a_random_field(seed):
    chance = random.Random(seed)
    terms = [
        term for kind, group in KINDS.items() if kind != "autograd" for term in group if term is not detached
    ]

    def tree(depth):
        if depth == 0:
            return lambda z, w: z.clone()
        term, left, right = chance.choice(terms), tree(depth - 1), tree(chance.randrange(depth))
        join = chance.choice([torch.add, torch.sub, torch.mul])
        return lambda z, w: join(term(left(z, w), w).tanh(), right(z, w))

    torch.manual_seed(seed)
    check([tree(3)], method=chance.choice(["euler", "heun3", "rk38", "tsit5"]))
