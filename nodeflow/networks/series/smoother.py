"""Exact Gaussian process regression along a record: a Kalman smoother that takes rows in blocks.

With a kernel of decaying waves, all that earlier rows say about later ones fits in a small state.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_ROWS_AT_ONCE = 32


class Kernel(NamedTuple):
    """The covariance at a distance d: a sum of size exp(-rate d), the last terms times cos(frequency d)."""

    sizes: Tensor  # [features, terms]
    rates: Tensor  # [features, terms]
    frequencies: Tensor  # [waves]

    def among(self, times: Tensor) -> Tensor:
        """The covariance [series, features, rows, rows] of `times` [series, rows]."""
        rows = times.shape[1]
        later, earlier = torch.tril_indices(rows, rows, device=times.device)
        distances, where = (times[:, later] - times[:, earlier]).unique(return_inverse=True)
        angles = distances[:, None] * self.frequencies
        waves = torch.cat(
            [angles.new_ones(len(angles), self.sizes.shape[1] - angles.shape[1]), angles.cos()], 1
        )
        values = (self.sizes * waves[:, None] * torch.exp(-self.rates * distances[:, None, None])).sum(-1)
        places = where.new_empty(len(times), rows, rows)
        places[:, later, earlier] = places[:, earlier, later] = where
        return values.T.index_select(1, places.flatten()).unflatten(1, places.shape).transpose(0, 1)

    def readout(self, times: Tensor) -> Tensor:
        """What turns the state into values at `times`: [series, 1, rows, state]. A wave takes two."""
        angles = times[..., None] * self.frequencies
        plain = angles.new_ones(*times.shape, self.sizes.shape[1] - len(self.frequencies))
        return torch.cat([plain, angles.cos(), angles.sin()], -1)[:, None]

    def for_state(self, terms: Tensor) -> Tensor:
        """`terms` [features, terms] as [features, 1, state]."""
        return torch.cat([terms, terms[:, terms.shape[1] - len(self.frequencies) :]], 1)[:, None]


class _Block(NamedTuple):
    """Rows given all observations up to the block's end, and what brings later ones to bear on them."""

    mean: Tensor
    variance: Tensor
    surprise: Tensor
    with_end: Tensor  # their covariance with the state at the end
    passing: Tensor  # how an error of the state at the start reaches the end
    evidence: Tensor  # the slope of the block's log-likelihood in the state at the start
    information: Tensor  # and its curvature


def smooth(
    kernel: Kernel, noise: Tensor, times: Tensor, values: Tensor, observed: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean and variance of every cell, and each observation's error from earlier ones in deviations.

    `times` is [series, rows], `noise` a variance for each feature, `observed` and the variance are
    [series, rows, features], and `values` and the other results have a dimension of samples before those.
    """
    blocks = _filter(kernel, noise, times, values.permute(1, 3, 2, 0), observed.mT[..., None].to(times.dtype))
    evidence, information = torch.zeros_like(blocks[0].evidence), torch.zeros_like(blocks[0].information)
    results = []
    while blocks:
        block = blocks.pop()
        variance = block.variance - (block.with_end @ information * block.with_end).sum(-1)
        results.append((block.mean + block.with_end @ evidence, variance[..., None], block.surprise))
        evidence = block.evidence + block.passing.mT @ evidence
        information = block.information + block.passing.mT @ information @ block.passing
    mean, variance, surprise = (torch.cat(x[::-1], 2).permute(3, 0, 2, 1) for x in zip(*results, strict=True))
    return mean, variance[0].clamp(min=0), surprise


def _filter(kernel: Kernel, noise: Tensor, times: Tensor, values: Tensor, seen: Tensor) -> list[_Block]:
    """The pass forwards. Tensors are [series, features, rows or state, samples or state]."""
    sizes, rates = kernel.for_state(kernel.sizes), kernel.for_state(kernel.rates)
    state = values.new_zeros(*values.shape[:2], sizes.shape[-1], values.shape[-1])
    explained = values.new_zeros(*state.shape[:3], state.shape[2])  # of the state's covariance
    start, blocks = times[:, None, :1, None], []
    pieces = (x.split(_ROWS_AT_ONCE, dim) for x, dim in ((times, 1), (values, 2), (seen, 2)))
    for own, known, mask in zip(*pieces, strict=True):
        moments, readout = own[:, None, :, None], kernel.readout(own)
        end = moments[:, :, -1:]
        from_start, decay = readout * torch.exp(rates * (start - moments)), torch.exp(rates * (start - end))
        mean, known_already = from_start @ state, from_start @ explained
        covariance = kernel.among(own) - known_already @ from_start.mT
        with_end = sizes * readout * torch.exp(rates * (moments - end)) - known_already * decay

        diagonal = torch.diag_embed((mask * noise[:, None, None] + 1 - mask)[..., 0])
        factor = torch.linalg.cholesky(covariance * (mask * mask.mT) + diagonal)
        sides = known - mean, covariance, with_end, from_start
        whitened = torch.linalg.solve_triangular(factor, torch.cat(sides, -1) * mask, upper=False)
        surprise, to_rows, to_end, to_start = whitened.split([side.shape[-1] for side in sides], -1)
        blocks.append(
            _Block(
                mean=mean + to_rows.mT @ surprise,
                variance=covariance.diagonal(dim1=-2, dim2=-1) - to_rows.square().sum(-2),
                surprise=surprise.clone(),  # a view would hold on to all of `whitened`
                with_end=with_end - to_rows.mT @ to_end,
                passing=torch.diag_embed(decay[:, :, 0]) - to_end.mT @ to_start,
                evidence=to_start.mT @ surprise,
                information=to_start.mT @ to_start,
            )
        )
        state = decay.mT * state + to_end.mT @ surprise
        explained = decay.mT * explained * decay + to_end.mT @ to_end
        start = end
    return blocks
