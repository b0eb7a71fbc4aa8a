"""Exact Gaussian process regression along a record: a Kalman smoother that takes rows in blocks.

A kernel that is a sum of damped cosines has a state-space form, so the cost is linear in the number of rows.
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
        plain = angles.new_ones(len(angles), self.sizes.shape[1] - angles.shape[1])
        waves = torch.cat([plain, angles.cos()], 1)
        values = (self.sizes * waves[:, None] * torch.exp(-self.rates * distances[:, None, None])).sum(-1)
        places = where.new_empty(len(times), rows, rows)
        places[:, later, earlier] = places[:, earlier, later] = where
        return values.T.index_select(1, places.flatten()).unflatten(1, places.shape).transpose(0, 1)

    def readout(self, times: Tensor) -> Tensor:
        """The observation matrix [series, 1, rows, state] at `times`. Each wave has two state components."""
        angles = times[..., None] * self.frequencies
        plain = angles.new_ones(*times.shape, self.sizes.shape[1] - len(self.frequencies))
        return torch.cat([plain, angles.cos(), angles.sin()], -1)[:, None]

    def for_state(self, terms: Tensor) -> Tensor:
        """`terms` [features, terms] as [features, 1, state]."""
        return torch.cat([terms, terms[:, terms.shape[1] - len(self.frequencies) :]], 1)[:, None]


class _Block(NamedTuple):
    """The filtered estimates of a block of rows, with what the backward pass needs to smooth them."""

    mean: Tensor
    variance: Tensor
    innovation: Tensor
    end_covariance: Tensor  # The rows' covariance with the state at the block's end.
    transition: Tensor  # Maps an error of the state at the block's start to its end.
    score: Tensor  # The gradient of the block's log-likelihood with respect to the state at its start.
    information: Tensor  # The negative Hessian of that log-likelihood.


def smooth(
    kernel: Kernel, noise: Tensor, times: Tensor, values: Tensor, observed: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The posterior mean and variance of every cell, and each observation's standardised innovation.

    `times` is [series, rows], `noise` a variance for each feature, `observed` and the variance are
    [series, rows, features], and `values` and the other results have a dimension of samples before those.
    """
    blocks = _filter(kernel, noise, times, values.permute(1, 3, 2, 0), observed.mT[..., None].to(times.dtype))
    score, information = torch.zeros_like(blocks[0].score), torch.zeros_like(blocks[0].information)
    results = []
    while blocks:
        block = blocks.pop()
        variance = block.variance - (block.end_covariance @ information * block.end_covariance).sum(-1)
        results.append((block.mean + block.end_covariance @ score, variance[..., None], block.innovation))
        score = block.score + block.transition.mT @ score
        information = block.information + block.transition.mT @ information @ block.transition
    joined = (torch.cat(pieces[::-1], 2) for pieces in zip(*results, strict=True))
    mean, variance, innovation = (x.permute(3, 0, 2, 1) for x in joined)
    return mean, variance[0].clamp(min=0), innovation


def _filter(kernel: Kernel, noise: Tensor, times: Tensor, values: Tensor, seen: Tensor) -> list[_Block]:
    """The Kalman filter. Tensors are [series, features, rows or state, samples or state]."""
    sizes, rates = kernel.for_state(kernel.sizes), kernel.for_state(kernel.rates)
    state = values.new_zeros(*values.shape[:2], sizes.shape[-1], values.shape[-1])
    explained = values.new_zeros(*state.shape[:3], state.shape[2])  # Prior minus posterior covariance.
    start, blocks = times[:, None, :1, None], []
    pieces = (x.split(_ROWS_AT_ONCE, dim) for x, dim in ((times, 1), (values, 2), (seen, 2)))
    for own, known, mask in zip(*pieces, strict=True):
        moments, readout = own[:, None, :, None], kernel.readout(own)
        end = moments[:, :, -1:]
        from_start, decay = readout * torch.exp(rates * (start - moments)), torch.exp(rates * (start - end))
        mean, known_already = from_start @ state, from_start @ explained
        covariance = kernel.among(own) - known_already @ from_start.mT
        end_covariance = sizes * readout * torch.exp(rates * (moments - end)) - known_already * decay

        diagonal = torch.diag_embed((mask * noise[:, None, None] + 1 - mask)[..., 0])
        factor = torch.linalg.cholesky(covariance * (mask * mask.mT) + diagonal)
        sides = known - mean, covariance, end_covariance, from_start
        whitened = torch.linalg.solve_triangular(factor, torch.cat(sides, -1) * mask, upper=False)
        innovation, to_rows, to_end, to_start = whitened.split([side.shape[-1] for side in sides], -1)
        blocks.append(
            _Block(
                mean=mean + to_rows.mT @ innovation,
                variance=covariance.diagonal(dim1=-2, dim2=-1) - to_rows.square().sum(-2),
                innovation=innovation.clone(),  # a view would hold on to all of `whitened`
                end_covariance=end_covariance - to_rows.mT @ to_end,
                transition=torch.diag_embed(decay[:, :, 0]) - to_end.mT @ to_start,
                score=to_start.mT @ innovation,
                information=to_start.mT @ to_start,
            )
        )
        state = decay.mT * state + to_end.mT @ innovation
        explained = decay.mT * explained * decay + to_end.mT @ to_end
        start = end
    return blocks
