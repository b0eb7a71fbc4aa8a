"""Running a network along a long record, in windows that overlap by half and fade into each other."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from nodeflow.networks.series.base import Reconstruction, SeriesNetwork
from nodeflow.networks.series.gaps import interpolate_linearly

_ROWS_AT_ONCE = 2**15


def in_windows(network: SeriesNetwork, times: np.ndarray, values: Tensor, observed: Tensor) -> Reconstruction:
    """The network's curves for records whose `times` [series, rows] are in units of one window.

    Each window's mean is subtracted first, so that a record may wander beyond the levels seen in training.
    """
    device, (count, rows, features) = values.device, values.shape
    # Window k lasts from (k - 1) / 2 to (k + 1) / 2. Each row lies in two, and only those with rows exist.
    numbers = [np.union1d(halves, halves + 1) for halves in np.floor(2 * times)]
    owners = np.repeat(np.arange(count), [len(own) for own in numbers])
    starts = (np.concatenate(numbers) - 1) / 2
    ranges = [times[index].searchsorted([(own - 1) / 2, (own + 1) / 2]) for index, own in enumerate(numbers)]
    first, beyond = bounds = np.concatenate([index * rows + own for index, own in enumerate(ranges)], 1)
    values, observed = values.where(observed, 0).flatten(0, 1), observed.flatten(0, 1)
    levels = _levels(values, observed, bounds, starts, owners)

    curves, kl = values.new_zeros(1, count * rows, features), values.new_zeros(count)
    for group in _groups_by_length(beyond - first):
        places = first[group, None] + np.arange((beyond - first)[group].max())
        real, places = places < beyond[group, None], np.minimum(places, beyond[group, None] - 1)
        own_times = times.ravel()[places] - starts[group, None]
        weights = values.new_tensor(np.sin(np.pi * own_times) ** 2 * real)[..., None]
        index = torch.as_tensor(places, device=device)
        level = levels[torch.as_tensor(group, device=device), None]
        seen = observed[index] & torch.as_tensor(real, device=device)[..., None]
        result = network(values.new_tensor(own_times), (values[index] - level).where(seen, 0), seen)
        shares = (weights * (result.curves.to(values.dtype) + level)).flatten(1, 2)
        curves = curves.expand(len(shares), -1, -1).index_add(1, index.flatten(), shares)
        kl = kl.index_add(0, torch.as_tensor(owners[group], device=device), result.kl.to(kl.dtype) / 2)
    return Reconstruction(curves.unflatten(1, (count, rows)), kl)


def _levels(
    values: Tensor, observed: Tensor, bounds: np.ndarray, starts: np.ndarray, owners: np.ndarray
) -> Tensor:
    """Each window's mean [windows, features]. One without observations takes it from its neighbours."""
    totals = torch.stack([values, observed.to(values.dtype)]).cpu().double().cumsum(1)
    totals = torch.nn.functional.pad(totals, (0, 0, 1, 0))
    sums, counts = totals[:, bounds[1]] - totals[:, bounds[0]]
    parts = (x.split(np.bincount(owners).tolist()) for x in (torch.tensor(starts), sums / counts, counts > 0))
    levels = [interpolate_linearly(*(x[None] for x in own))[0] for own in zip(*parts, strict=True)]
    return torch.cat(levels).to(values)


def _groups_by_length(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Groups of windows, longest first, which are of a bounded size when padded to the same length."""
    order = np.argsort(-lengths, kind="stable")
    while len(order):
        group, order = np.split(order, [max(1, _ROWS_AT_ONCE // lengths[order[0]])])
        yield group
