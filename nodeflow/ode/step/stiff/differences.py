"""Columns of the Jacobian by forward differences, where autograd cannot give them."""

from collections.abc import Callable

import torch
from torch import Tensor

_SMALLEST_TYPICAL = 1e-5  # of an unknown, as in Hairer and Wanner's RODAS
_AGREEMENT = 30  # in units of the relative error that a difference has at best


class Differences:
    """They are plain arithmetic on slopes, so their gradient needs no second derivative of the field.

    Args:
        slope_after: The field, after a move from `point`.
        point: As `[systems, unknowns + 1]`, with the time last.
        slope: The field's value there.
        end: The time of each system's last stage. The field is asked for no time beyond it.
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
        # Each increment balances the rounding of the slopes against their curvature.
        of_time = torch.minimum((resolution * torch.maximum(t.abs(), h.abs()) * h.abs()).sqrt(), h.abs())
        # An unknown may be small by nature, and then its tolerance is too.
        near_zero = torch.minimum((resolution * z.abs().clamp(min=_SMALLEST_TYPICAL)).sqrt(), scale)
        of_state = torch.maximum(resolution**0.5 * z.abs(), near_zero)
        # Away from zero, where many fields' domains end.
        increments = torch.cat([torch.where(z < 0, -of_state, of_state), of_time * h.sign()], dim=1)
        self._increments = (point + increments) - point  # as they are after rounding

    def columns(self, indices: range) -> Tensor:
        """As `[systems, unknowns, len(indices)]`."""
        places = torch.arange(self._point.shape[1], device=self._point.device)
        changes = torch.stack([self._change(self._increments * (places == i)) for i in indices], dim=2)
        increments = self._increments[:, None, indices.start : indices.stop]
        return changes / increments.masked_fill(increments == 0, 1)

    def contradict(self, by_state: Tensor) -> Tensor:
        """Whether `by_state` fails to predict the slope's change in one direction, from one evaluation."""
        unknowns = by_state.shape[2]
        # Shares without a pattern, so that the terms of a difference such as x - y do not cancel.
        places = torch.arange(unknowns + 1, dtype=by_state.dtype, device=by_state.device)
        shares = (0.5 + (places * 2**0.5) % 1) * (places < unknowns)
        move = (self._point + shares * self._increments) - self._point
        terms = by_state.detach() * move[:, None, :-1]
        rounding = self._resolution * self._slope.detach().abs()
        allowed = _AGREEMENT * self._resolution**0.5 * terms.abs().sum(2) + 4 * rounding
        return ~((self._change(move).detach() - terms.sum(2)).abs() <= allowed).all()

    def _change(self, move: Tensor) -> Tensor:
        return self._slope_after(move) - self._slope
