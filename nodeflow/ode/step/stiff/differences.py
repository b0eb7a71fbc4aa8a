"""Columns of the Jacobian by forward differences, where autograd cannot give them."""

from collections.abc import Callable

import torch
from torch import Tensor

_SMALLEST_TYPICAL = 1e-5  # the smallest assumed size of an unknown, as in Hairer and Wanner's RODAS
_AGREEMENT = 30  # how many times a difference's best relative error still counts as agreement


class Differences:
    """Forward differences of the field. Their gradient needs only the field's first derivative.

    Args:
        slope_after: Evaluates the field at `point` plus a given displacement.
        point: The state and, in the last column, the time. Its shape is `[systems, unknowns + 1]`.
        slope: The field's value there.
        end: The time of each system's last stage. The field is never evaluated beyond it.
        scale: The tolerance of each unknown.
        resolution: The relative spacing of the numbers that the field computes with.
    """

    def __init__(
        self,
        slope_after: Callable[[Tensor], Tensor],
        point: Tensor,
        slope: Tensor,
        end: Tensor,
        scale: Tensor,
        resolution: float,
    ) -> None:
        self._slope_after, self._slope, self._resolution = slope_after, slope, resolution
        self._point = point = point.detach()
        z, t = point[:, :-1], point[:, -1:]
        h = end.detach().reshape(-1, 1) - t
        # Each increment balances the rounding error of the difference against its truncation error.
        of_time = torch.minimum((resolution * torch.maximum(t.abs(), h.abs()) * h.abs()).sqrt(), h.abs())
        # The tolerance caps the increment, because an unknown with a tiny scale has a tiny tolerance too.
        near_zero = torch.minimum((resolution * z.abs().clamp(min=_SMALLEST_TYPICAL)).sqrt(), scale)
        of_state = torch.maximum(resolution**0.5 * z.abs(), near_zero)
        # The increments point away from zero, because many fields are undefined beyond it.
        increments = torch.cat([torch.where(z < 0, -of_state, of_state), of_time * h.sign()], dim=1)
        self._increments = (point + increments) - point  # as they are after rounding

    def columns(self, indices: range) -> Tensor:
        """These columns of the Jacobian, with the shape `[systems, unknowns, len(indices)]`."""
        places = torch.arange(self._point.shape[1], device=self._point.device)
        changes = torch.stack([self._change(self._increments * (places == i)) for i in indices], dim=2)
        increments = self._increments[:, None, indices.start : indices.stop]
        return changes / increments.masked_fill(increments == 0, 1)

    def disagree_with(self, by_state: Tensor) -> Tensor:
        """Whether the Jacobian `by_state` disagrees with a difference in one direction."""
        unknowns = by_state.shape[2]
        # The direction is irregular, so that the terms of an expression such as x - y do not cancel.
        places = torch.arange(unknowns + 1, dtype=by_state.dtype, device=by_state.device)
        shares = (0.5 + (places * 2**0.5) % 1) * (places < unknowns)
        move = (self._point + shares * self._increments) - self._point
        terms = by_state.detach() * move[:, None, :-1]
        rounding = self._resolution * self._slope.detach().abs()
        allowed = _AGREEMENT * self._resolution**0.5 * terms.abs().sum(2) + 4 * rounding
        return ~((self._change(move).detach() - terms.sum(2)).abs() <= allowed).all()

    def _change(self, move: Tensor) -> Tensor:
        return self._slope_after(move) - self._slope
