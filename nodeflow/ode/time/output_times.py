"""Checking the output times."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

Times = Sequence[float | Tensor] | Tensor


def read_times(t: Times, open_ended: bool) -> tuple[list[float], Tensor | None]:
    """The times as floats, and as a tensor if they need a gradient. An open end may be infinite."""
    if not isinstance(t, Tensor):
        try:
            items = list(t)
        except TypeError:
            raise TypeError(
                f"`t` must be a sequence or a 1-D tensor of times, such as [0, 1], not {t!r}."
            ) from None
        if not any(isinstance(item, Tensor) and item.requires_grad for item in items):
            return _checked(items, open_ended), None
        scalars = [
            x.cpu().double() if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.float64, device="cpu")
            for x in items
        ]
        t = torch.stack([scalar.squeeze() for scalar in scalars])
    if t.dim() != 1:
        raise ValueError(
            f"`t` must be one-dimensional, shared by the whole batch, not of shape {tuple(t.shape)}."
        )
    return _checked(t.tolist(), open_ended), t if t.requires_grad and torch.is_grad_enabled() else None


def _checked(items: Sequence[float | Tensor], open_ended: bool) -> list[float]:
    try:
        times = [float(item) for item in items]
    except (TypeError, ValueError):
        raise TypeError("`t` must hold one real number for each output time.") from None
    if not times:
        raise ValueError("`t` is empty. It needs at least the start time.")
    bounded = times[:-1] if open_ended and len(times) > 1 and math.isinf(times[-1]) else times
    if not all(map(math.isfinite, bounded)):
        index = next(i for i, time in enumerate(times) if not math.isfinite(time))
        raise ValueError(f"The times must be finite, but t[{index}] is {times[index]}.")
    decreasing = times[-1] < times[0]
    if times != sorted(times, reverse=decreasing):
        index = next(i for i, (a, b) in enumerate(pairwise(times), 1) if a != b and (b < a) != decreasing)
        raise ValueError(
            f"The times must be sorted, in either direction, but t[{index}]={times[index]:g} follows "
            f"t[{index - 1}]={times[index - 1]:g}."
        )
    return times
