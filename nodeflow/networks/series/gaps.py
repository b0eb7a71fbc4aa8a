"""Finding the observations around each cell. Values and masks are [series, rows, features]."""

import torch
from torch import Tensor


def observed_first(observed: Tensor) -> tuple[Tensor, Tensor]:
    """The observed rows' indices along dimension 1, padded to one length, and the mask of the real ones."""
    longest = max(1, int(observed.sum(1).max()))
    rows = (~observed).argsort(dim=1, stable=True)[:, :longest]
    return rows, observed.gather(1, rows)


def latest(times: Tensor, values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The time and value of the last observation at or before each cell, and whether there is one."""
    numbers = torch.arange(times.shape[1], device=times.device)[:, None]
    rows = torch.where(observed, numbers, -1).cummax(1).values
    found, rows = rows >= 0, rows.clamp(min=0)
    return times[..., None].expand_as(rows).gather(1, rows), values.gather(1, rows).where(found, 0), found


def interpolate_linearly(times: Tensor, values: Tensor, observed: Tensor) -> Tensor:
    """Straight lines between observations, level beyond them, and 0 for a feature that has none."""
    start, first, has_first = latest(times, values, observed)
    end, last, has_last = (x.flip(1) for x in latest(times.flip(1), values.flip(1), observed.flip(1)))
    share = ((times[..., None] - start) / (end - start)).where(end > start, 0)
    return first.where(has_first, last).lerp(last.where(has_last, first), share.to(values.dtype))


def lines_then_curve(times: Tensor, values: Tensor, observed: Tensor, curve: Tensor) -> Tensor:
    """Linear interpolation up to each feature's last observation, and the `curve`'s changes from there on."""
    _, at_last, _ = latest(times, curve, observed)
    return interpolate_linearly(times, values, observed) + (curve - at_last).where(after_last(observed), 0)


def after_last(observed: Tensor) -> Tensor:
    """The cells that have no observation at or after them."""
    return observed.flip(1).cumsum(1).flip(1) == 0
