"""Linear systems that are factorised once and solved many times, forwards and backwards."""

import math
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.torch_internals import is_transformed

# After `torch.set_num_threads`, MKL hangs on a batch of matrices that are large enough for threads.
_LARGEST_IN_A_BATCH = 64


class LinearSystems:
    """A batch of factorised matrices. A singular one gives NaN, so that its step is rejected."""

    def __init__(self, matrices: Tensor) -> None:
        self._matrices, self._is_transformed = matrices, is_transformed()
        factors, pivots, zero_pivot = _factorise(matrices if self._is_transformed else matrices.detach())
        # An infinite matrix would give stages of zero, and with them an error estimate of zero.
        unusable = (zero_pivot != 0) | ~factors.sum((1, 2)).isfinite()
        self._factors = factors.masked_fill(unusable.view(-1, 1, 1), math.nan), pivots

    def solve(self, vectors: Tensor) -> Tensor:
        """Solve for `vectors`, which may have any shape that keeps each system's unknowns consecutive."""
        if self._is_transformed:  # torch's own operation has a rule for every transform
            return _substitute(vectors, *self._factors, False)
        return _solve(self._matrices, vectors, *self._factors, False)


def _substitute(vectors: Tensor, factors: Tensor, pivots: Tensor, transposed: bool) -> Tensor:
    columns = vectors.reshape(*pivots.shape, 1)
    return torch.linalg.lu_solve(factors, pivots, columns, adjoint=transposed).reshape(vectors.shape)


def _solve(matrices: Tensor, vectors: Tensor, factors: Tensor, pivots: Tensor, transposed: bool) -> Tensor:
    if not torch.is_grad_enabled():  # for a small system, a custom function costs as much as the solve
        return _substitute(vectors, factors, pivots, transposed)
    return _Solve.apply(matrices, vectors, factors, pivots, transposed)


def _factorise(matrices: Tensor) -> tuple[Tensor, ...]:
    if matrices.is_cpu and len(matrices) > 1 and matrices.shape[1] > _LARGEST_IN_A_BATCH:
        return tuple(map(torch.stack, zip(*map(torch.linalg.lu_factor_ex, matrices), strict=True)))
    return torch.linalg.lu_factor_ex(matrices)


class _Solve(torch.autograd.Function):
    """A solve whose backward pass reuses the factors. Autograd's would cost a factorisation each time."""

    @staticmethod
    def forward(
        ctx: Any, matrices: Tensor, vectors: Tensor, factors: Tensor, pivots: Tensor, transposed: bool
    ) -> Tensor:
        solution = _substitute(vectors, factors, pivots, transposed)
        ctx.transposed = transposed
        ctx.save_for_backward(matrices, factors, pivots, solution)
        return solution

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        matrices, factors, pivots, solution = ctx.saved_tensors
        grad_vectors = _solve(matrices, grad, factors, pivots, not ctx.transposed)
        left, right = (solution, grad_vectors) if ctx.transposed else (grad_vectors, solution)
        grad_matrices, (count, unknowns) = None, pivots.shape
        if ctx.needs_input_grad[0]:
            grad_matrices = -left.reshape(count, unknowns, 1) * right.reshape(count, 1, unknowns)
        return grad_matrices, grad_vectors, None, None, None
