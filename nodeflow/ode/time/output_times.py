"""Checking the output times."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.time.traced import wants_derivative
from nodeflow.ode.torch_internals import as_array, as_floats, has_tangent

Times = Sequence[float | Tensor] | Tensor | np.ndarray

_NUMPY_FLOATS = (torch.float32, torch.float64)


def read_times(t: Times, open_ended: bool) -> tuple[list[float], Tensor | None]:
    """The times as floats, and as a tensor if they need a gradient. An open end may be infinite."""
    if not isinstance(t, Tensor):
        try:
            items = list(t)
        except TypeError:
            raise TypeError(
                f"`t` must be a sequence or a 1-D tensor of times, such as [0, 1], not {t!r}."
            ) from None
        if not any(isinstance(item, Tensor) and wants_derivative(item) for item in items):
            return _checked(items, open_ended), None
        scalars = [
            x.cpu().double() if isinstance(x, Tensor) else torch.tensor(x, dtype=torch.float64, device="cpu")
            for x in items
        ]
        t = torch.stack([scalar.squeeze() for scalar in scalars])
    if t.dim() != 1:
        raise ValueError(
            f"`t` must be one-dimensional, shared by the whole batch, not of shape {tuple(t.shape)}. "
            "Times of shape [times, batch] need per_sample=True."
        )
    return _checked(as_floats(t), open_ended), t if wants_derivative(t) else None


def refuse_learned_stops(name: str, times: object) -> None:
    """Raise if a time at which a step must end needs a gradient, which a plain number cannot carry."""
    for time in times if isinstance(times, list | tuple) else [times]:
        if isinstance(time, Tensor) and (
            (time.requires_grad and torch.is_grad_enabled()) or has_tangent(time)
        ):
            raise ValueError(
                f"{name} are constants here, so this tensor would not get the gradient that it requires. "
                "To learn a switch time, end one solve at it and start the next there: every time in `t` "
                "gets a gradient. Otherwise pass it with .detach()."
            )


def read_time_array(t: Times) -> tuple[np.ndarray, Tensor | None]:
    """`read_times` as `[times, 1]`. A plain tensor is checked without a visit to each number in Python."""
    if type(t) is Tensor and t.dtype in _NUMPY_FLOATS and t.dim() == 1 and not t.requires_grad:
        times = t.numpy(force=True).astype(np.float64)
        if len(times) > 1 and math.isfinite(span := times.item(-1) - times.item(0)):
            earlier, later = (times[:-1], times[1:]) if span >= 0 else (times[1:], times[:-1])
            if np.count_nonzero(earlier <= later) == len(later):
                return times[:, None], None
    listed, tensor = read_times(t, open_ended=False)
    return np.array(listed)[:, None], tensor


def read_sample_times(t: Times, samples: int, open_ended: bool) -> tuple[np.ndarray, Tensor | None]:
    """The times as `[times, samples]`, and as a tensor that broadcasts to that if they need a gradient."""
    table = t if isinstance(t, Tensor) else _stacked(t)
    if table is None or table.dim() < 2:
        shared, tensor = read_times(t, open_ended)
        return np.tile(np.array(shared)[:, None], samples), None if tensor is None else tensor.unsqueeze(1)
    if table.dim() > 2 or table.shape[1] not in (1, samples) or not len(table):
        raise ValueError(
            f"`t` must have the shape [times] or [times, batch], with a batch of {samples}, not "
            f"{list(table.shape)}. A sample with fewer times repeats its last."
        )
    times = as_array(table.detach().cpu().double().expand(-1, samples)).copy()
    rising, falling = (times[1:] >= times[:-1]).all(axis=0), (times[1:] <= times[:-1]).all(axis=0)
    bounded = np.isfinite(times[:-1] if open_ended and len(times) > 1 else times).all(axis=0)
    for sample in np.flatnonzero(~((rising | falling) & bounded)):
        try:
            _checked(times[:, sample].tolist(), open_ended)
        except ValueError as error:
            raise ValueError(f"In sample {sample}: {error}") from None
    return times, table if wants_derivative(table) else None


def _stacked(t: Times) -> Tensor | None:
    """As a table, if some of the times have a value for each sample."""
    if not isinstance(t, Sequence | np.ndarray) or not any(map(np.ndim, t)):
        return None
    rows = [
        torch.as_tensor(row, device="cpu", dtype=None if torch.is_tensor(row) else torch.float64) for row in t
    ]
    if len({row.shape for row in rows if row.numel() != 1}) > 1:
        raise ValueError(
            f"Each time in `t` is one number or one for each sample, but their shapes are "
            f"{[list(row.shape) for row in rows]}. A sample with fewer times repeats its last."
        )
    return torch.stack(torch.broadcast_tensors(*map(Tensor.double, rows)))


def _checked(items: Sequence[float | Tensor], open_ended: bool) -> list[float]:
    try:
        times = [float(item) for item in items]
    except (TypeError, ValueError):
        raise TypeError(
            "`t` must hold one real number for each output time, or with per_sample=True one for each sample."
        ) from None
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
