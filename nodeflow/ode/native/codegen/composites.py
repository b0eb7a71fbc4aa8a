"""Operations that are traced as simpler ones. Each takes the arguments of torch's operation of that name."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.native.refusal import Refusal

Dims = list[int] | None


def _added_product(self: Tensor, a: Tensor, b: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
    # Not @, whose decomposition imports SymPy, which takes half a second.
    product = a.mv(b) if b.dim() == 1 else a.mm(b) if b.dim() == 2 else a.bmm(b)
    return product * alpha + (self * beta if beta else 0)


def _mean(self: Tensor, dim: Dims = None, keepdim: bool = False, dtype: torch.dtype | None = None) -> Tensor:
    total = self.sum(dim, keepdim, dtype=dtype)
    return total / (self.numel() // max(total.numel(), 1))


def _variance(
    self: Tensor, dim: Dims = None, correction: float | None = None, keepdim: bool = False
) -> Tensor:
    total = (self - self.mean(dim, True)).square().sum(dim, keepdim)
    return total / max(self.numel() // max(total.numel(), 1) - (1 if correction is None else correction), 0)


def _norm(
    self: Tensor, ord: float = 2, dim: Dims = None, keepdim: bool = False, dtype: torch.dtype | None = None
) -> Tensor:
    x = self.to(dtype or self.dtype)
    if math.isinf(ord):
        return (torch.amax if ord > 0 else torch.amin)(x.abs(), dim or (), keepdim)
    if ord == 0:
        return (x != 0).sum(dim, keepdim, dtype=x.dtype)
    return ((x if ord == 2 else x.abs()) ** ord).sum(dim, keepdim) ** (1 / ord)


def _extreme(
    reduce: Callable[..., Tensor], self: Tensor, dim: int | None = None, keepdim: bool = False
) -> Any:
    """`max` or `min`. Along a dimension, they also return the first index at which the value occurs."""
    if dim is None:
        return reduce(self)
    found, size = reduce(self, dim, True), self.shape[dim]
    places = torch.arange(size).view(-1, *[1] * (self.dim() - 1 - dim % self.dim()))
    first = torch.where((self == found) | (self != self), places, size).amin(dim, keepdim)
    return found.view(first.shape), first


def _place_of(
    reduce: Callable[..., Tensor], self: Tensor, dim: int | None = None, keepdim: bool = False
) -> Any:
    return _extreme(reduce, self.flatten() if dim is None else self, dim or 0, keepdim)[1]


def _clamp(self: Tensor, min: Any = None, max: Any = None) -> Tensor:
    above = self if min is None else self.clamp_min(min)
    return above if max is None else above.clamp_max(max)


def _nan_to_num(self: Tensor, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Tensor:
    largest = torch.finfo(self.dtype).max
    x = self.masked_fill(self == math.inf, largest if posinf is None else posinf)
    x = x.masked_fill(self == -math.inf, -largest if neginf is None else neginf)
    return x.masked_fill(self != self, nan or 0)


def _logsumexp(self: Tensor, dim: list[int], keepdim: bool = False) -> Tensor:
    top = self.amax(dim, True)
    top = top.masked_fill(top.isinf(), 0)
    total = (self - top).exp().sum(dim, keepdim)
    return total.log() + top.view(total.shape)


def _softmax(self: Tensor, dim: int, _: bool) -> Tensor:
    weights = (self - self.amax(dim, True)).exp()
    return weights / weights.sum(dim, True)


def _cross(self: Tensor, other: Tensor, dim: int = -1) -> Tensor:
    return self.roll(-1, dim) * other.roll(1, dim) - self.roll(1, dim) * other.roll(-1, dim)


def _glu(self: Tensor, dim: int = -1) -> Tensor:
    value, gate = self.chunk(2, dim)
    return value * gate.sigmoid()


def _glu_backward(grad: Tensor, self: Tensor, dim: int) -> Tensor:
    value, gate = self.chunk(2, dim)
    opening = gate.sigmoid()
    return torch.cat([grad * opening, grad * value * opening * (1 - opening)], dim)


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None = None) -> Tensor:
    scaled = x if weight is None else x * weight
    return scaled if bias is None else scaled + bias


def _layer_norm(x: Tensor, shape: Sequence[int], weight: Any, bias: Any, eps: float) -> tuple[Tensor, ...]:
    dims = tuple(range(-len(shape), 0))
    mean = x.mean(dims, True)
    centred = x - mean
    scale = (centred.square().mean(dims, True) + eps).rsqrt()
    return _affine(centred * scale, weight, bias), mean, scale


def _layer_norm_backward(
    grad: Tensor, x: Tensor, shape: Sequence[int], mean: Tensor, scale: Tensor, weight: Any, *_: Any
) -> tuple[Tensor, ...]:
    dims, normalised, inner = tuple(range(-len(shape), 0)), (x - mean) * scale, _affine(grad, weight)
    grad_x = scale * (inner - inner.mean(dims, True) - normalised * (inner * normalised).mean(dims, True))
    return grad_x, (grad * normalised).sum_to_size(shape), grad.sum_to_size(shape)


def _by_channel(x: Tensor, *tensors: Tensor | None) -> list[Any]:
    return [None if tensor is None else tensor.view(-1, *[1] * (x.dim() - 2)) for tensor in tensors]


def _batch_norm(
    x: Tensor, weight: Any, bias: Any, mean: Any, variance: Any, training: bool, _: float, eps: float
) -> tuple[Tensor | None, ...]:
    if training:
        raise Refusal("it normalises by the statistics of the batch")
    weight, bias, mean, variance = _by_channel(x, weight, bias, mean, variance)
    return _affine((x - mean) * (variance + eps).rsqrt(), weight, bias), None, None


def _batch_norm_backward(grad: Tensor, x: Tensor, weight: Any, mean: Any, variance: Any, *rest: Any) -> Any:
    (*_, eps, _), others = rest, [0, *range(2, x.dim())]
    weight, mean, variance = _by_channel(x, weight, mean, variance)
    scaled = grad * (variance + eps).rsqrt()
    return _affine(scaled, weight), (scaled * (x - mean)).sum(others), grad.sum(others)


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> tuple[Tensor, Tensor]:
    norm = v.square().sum_to_size(g.shape).sqrt()
    return v * (g / norm), norm


def _weight_norm_backward(grad: Tensor, v: Tensor, g: Tensor, norm: Tensor, _: int) -> tuple[Tensor, Tensor]:
    grad_g = (grad * v).sum_to_size(g.shape) / norm
    return g / norm * (grad - v * grad_g / norm), grad_g


def _logit(self: Tensor, eps: float | None = None) -> Tensor:
    x = self if eps is None else self.clamp(eps, 1 - eps)
    return (x / (1 - x)).log()


def _logit_backward(grad: Tensor, self: Tensor, eps: float | None = None) -> Tensor:
    inside = (self >= (eps or 0)) & (self <= 1 - (eps or 0))
    return torch.where(inside, grad / (self * (1 - self)), math.nan if eps is None else 0)


def _distances(a: Tensor, b: Tensor, p: float, *_: Any) -> Tensor:
    return _norm(a.unsqueeze(-2) - b.unsqueeze(-3), p, [-1])


def _distances_backward(grad: Tensor, a: Tensor, b: Tensor, p: float, distances: Tensor) -> Tensor:
    if p not in (1, 2):
        raise Refusal("it uses cdist with a p other than 1 or 2")
    gaps, lengths = a.unsqueeze(-2) - b.unsqueeze(-3), distances.unsqueeze(-1)
    slopes = gaps.sign() if p == 1 else torch.where(lengths == 0, 0, gaps / lengths)
    return (grad.unsqueeze(-1) * slopes).sum(-2)


def _gathered_back(grad: Tensor, shape: Sequence[int], rearrange: Callable[[Tensor], Tensor]) -> Tensor:
    """The gradient of an operation that only repeats and moves elements."""
    count = math.prod(shape)
    origins = rearrange(torch.arange(count, dtype=torch.float64).view(*shape)).long()
    return grad.new_zeros(count).index_add(0, origins.flatten(), grad.flatten()).view(*shape)


def _padding_backward(mode: str, grad: Tensor, self: Tensor, padding: Sequence[int]) -> Tensor:
    return _gathered_back(grad, self.shape, lambda x: torch.nn.functional.pad(x, padding, mode))


def _embedding_backward(
    grad: Tensor, indices: Tensor, count: int, padding: int, by_frequency: bool
) -> Tensor:
    if by_frequency:
        raise Refusal("it uses an embedding with scale_grad_by_freq")
    rows = grad.reshape(indices.numel(), -1).masked_fill(indices.reshape(-1, 1) == padding, 0)
    return grad.new_zeros(count, rows.shape[1]).index_add(0, indices.flatten(), rows)


COMPOSITES: dict[str, Callable[..., Any]] = {
    "addmm": _added_product,
    "addmv": _added_product,
    "baddbmm": _added_product,
    "mv": lambda matrix, vector: matrix.mm(vector[:, None])[:, 0],
    "dot": lambda a, b: (a * b).sum(),
    "trace": lambda matrix: matrix.diagonal().sum(),
    "addr": lambda self, a, b, **factors: _added_product(self, a[:, None], b[None], **factors),
    "dist": lambda a, b, p=2: _norm(a - b, p),
    "_cdist_forward": _distances,
    "_cdist_backward": _distances_backward,
    "logit": _logit,
    "logit_backward": _logit_backward,
    "var_mean": lambda x, dim=None, **kw: (_variance(x, dim, **kw), x.mean(dim)),
    "embedding": lambda table, indices, *_: table.index_select(0, indices.flatten()),
    "embedding_dense_backward": _embedding_backward,
    "unfold_backward": lambda grad, shape, *window: _gathered_back(grad, shape, lambda x: x.unfold(*window)),
    **{f"replication_pad{n}d_backward": partial(_padding_backward, "replicate") for n in (1, 2)},
    **{f"reflection_pad{n}d_backward": partial(_padding_backward, "reflect") for n in (1, 2)},
    "linalg_cross": _cross,
    "mean": _mean,
    "var": _variance,
    "std": lambda *args, **kwargs: _variance(*args, **kwargs).sqrt(),
    "linalg_vector_norm": _norm,
    "max": partial(_extreme, torch.amax),
    "min": partial(_extreme, torch.amin),
    "argmax": partial(_place_of, torch.amax),
    "argmin": partial(_place_of, torch.amin),
    "clamp": _clamp,
    "nan_to_num": _nan_to_num,
    "logsumexp": _logsumexp,
    "_softmax": _softmax,
    "_softmax_backward_data": lambda grad, y, dim, _: y * (grad - (grad * y).sum(dim, True)),
    "_log_softmax": lambda x, dim, _: x - x.logsumexp(dim, True),
    "_log_softmax_backward_data": lambda grad, y, dim, _: grad - y.exp() * grad.sum(dim, True),
    "log_sigmoid_forward": lambda x: (x.clamp_max(0) - (-x.abs()).exp().log1p(), None),
    "_prelu_kernel_backward": lambda g, x, w: (torch.where(x > 0, g, g * w), torch.where(x > 0, 0, g * x)),
    "glu": _glu,
    "glu_backward": _glu_backward,
    "native_layer_norm": _layer_norm,
    "native_layer_norm_backward": _layer_norm_backward,
    "native_batch_norm": _batch_norm,
    "native_batch_norm_backward": _batch_norm_backward,
    "_weight_norm_interface": _weight_norm,
    "_weight_norm_interface_backward": _weight_norm_backward,
}
