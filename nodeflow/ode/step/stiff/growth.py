"""Keeping an implicit method from damping a mode that should grow.

A long implicit step damps every mode, also an unstable one. While that mode is smaller than `atol`, as a few
infected in a large population are, the error estimate does not notice, and the outbreak never happens. So a
growing mode's relative error counts as the step's error, whatever the mode's size.
"""

import math

import torch
from torch import Tensor

from nodeflow.ode.field.state import finite, is_true
from nodeflow.ode.methods.stiff import RosenbrockTableau
from nodeflow.ode.step.elementwise import Numbers, any_of
from nodeflow.ode.step.spectral_radius import Sampling
from nodeflow.ode.step.stiff.jacobian import as_real_rows

_COSTLY_UNKNOWNS = 64  # beyond this, the eigenvalues take longer than the rest of a step


class GrowingModes:
    """Limits the steps by the fastest growing mode, in each of a batch of independent systems.

    Args:
        level: The relative error that a step may have.
        rounding: The relative error of the Jacobian's entries.
    """

    def __init__(self, tableau: RosenbrockTableau, level: float, rounding: float) -> None:
        self._order, self._rounding = tableau.error_order, rounding
        self._longest = (level / tableau.error_constant) ** (1 / self._order)  # the limit of h |lambda|
        self._sampling = Sampling()
        self._rates: Tensor | float = 0.0
        self._rest: Tensor | None = None
        self._largest = torch.empty(0)  # the largest norm that each system's state has had

    def error_ratio(
        self, jacobians: Tensor, z0: Tensor, z1: Tensor, slope: Tensor, size: Numbers, ahead: Numbers
    ) -> Tensor:
        """Each system's error ratio for a step from `z0` to `z1`. `slope` is the field at `z0`.

        Args:
            ahead: The time from the step's start to the end of the solve, with its sign.
        """
        due = self._sampling.is_due(size)
        self._sampling.count(size, due)
        if any_of(due):
            rows, jacobians = torch.as_tensor(due, device=z0.device), jacobians.detach()
            z0, z1, slope = (as_real_rows(x.detach(), len(jacobians)) for x in (z0, z1, slope))
            moving = self._moving(z0, z1, slope, rows.reshape(-1, 1))
            matrices = finite(jacobians.where(moving.unsqueeze(1) & moving.unsqueeze(2), 0))
            self._rates = self._fastest_growing(matrices, _like(jacobians, ahead)).where(rows, self._rates)
        return (self._rates * _like(jacobians, size / self._longest)) ** self._order

    def _moving(self, z0: Tensor, z1: Tensor, slope: Tensor, rows: Tensor) -> Tensor:
        """Which unknowns have moved. The rest hold only rounding errors, whose growth can be ignored."""
        if self._rest is None:
            self._rest, self._largest = torch.full_like(z0, math.inf), z0.new_zeros(len(z0), 1)
        # In its first step, each system stores the values of the unknowns at rest, and NaN for the others.
        self._rest = z0.where(slope == 0, math.nan).where(rows & self._rest.isinf(), self._rest)
        self._largest = self._largest.maximum(z0.abs().sum(1, keepdim=True).where(rows, 0))
        return ~((z1 - self._rest).abs() <= self._rounding * self._largest)

    def _fastest_growing(self, matrices: Tensor, ahead: Tensor) -> Tensor:
        """The largest modulus among the eigenvalues whose modes would grow e-fold before the end."""
        if not matrices.numel() or (
            matrices.shape[1] > _COSTLY_UNKNOWNS and _is_dominated_by_decay(matrices, ahead)
        ):
            return matrices.new_zeros(len(matrices))
        eigenvalues, ahead = torch.linalg.eigvals(matrices), ahead.reshape(-1, 1)
        noise = self._rounding * matrices.abs().amax((1, 2)).unsqueeze(1)
        grows = ahead.sign() * eigenvalues.real > torch.maximum(1 / ahead.abs(), noise)
        return (eigenvalues.abs() * grows).amax(1)


def _is_dominated_by_decay(matrices: Tensor, ahead: Tensor) -> bool:
    """Whether Gershgorin's discs, of the rows or of the columns, rule out a growing mode."""
    diagonal, sizes = matrices.diagonal(dim1=1, dim2=2), matrices.abs()
    centres = ahead.sign().reshape(-1, 1) * diagonal - diagonal.abs()
    fastest = torch.minimum(*((centres + sizes.sum(dim)).amax(1) for dim in (1, 2)))
    return not is_true((fastest * ahead.abs() > 1).any())


def _like(tensor: Tensor, numbers: Numbers) -> Tensor:
    return torch.tensor(numbers, dtype=tensor.dtype, device="cpu").to(tensor.device)
