"""The arguments of a torchdiffeq-style call, in the forms that the solver takes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.field.state import State
from nodeflow.ode.step.tolerance import Level, Levels


@dataclass(frozen=True)
class Call:
    """The user's arguments, and which of the solves that they lead to is meant."""

    func: Callable[..., Any]
    y0: State
    t: Tensor
    adjoint: bool = False
    backward: bool = False

    def levels(self, name: str, given: Any) -> Levels:
        """A tolerance, from a number or from anything that holds one for each member or each element."""
        if not _has_items(given):
            return _level(name, given)
        members = self.y0 if isinstance(self.y0, tuple) else None
        if self.backward and isinstance(given, list | tuple) and len(given) != len(members or ()):
            return _tightest([_level(name, item) for item in given])  # they are for the augmented state
        if isinstance(self.y0, Tensor):
            return _level(name, given)
        levels = [_level(name, item) for item in given]
        for i, (level, member) in enumerate(zip(levels, members or (), strict=False)):
            if isinstance(level, Tensor) and level.numel() == member.numel():
                levels[i] = level.view(member.shape)
        return levels


def in_one_dtype(y0: State) -> State:
    """A tuple with all its members promoted to the widest of their dtypes."""
    if not (isinstance(y0, tuple) and all(isinstance(member, Tensor) for member in y0)):
        return y0
    dtypes = {member.dtype for member in y0}
    if len(dtypes) < 2:
        return y0
    dtype = reduce(torch.promote_types, dtypes)
    return getattr(y0, "_make", tuple)(member.to(dtype) for member in y0)


def size_option(options: dict[str, Any], name: str) -> float | None:
    if name not in options:
        return None
    size = options[name]
    size = float(size) if isinstance(size, int | float) else torch.as_tensor(size).item()
    if not size > 0:
        raise ValueError(f"{name} must be positive, also when time runs backwards, not {size}.")
    return size


def _has_items(value: Any) -> bool:
    return hasattr(value, "__iter__") and getattr(value, "ndim", 1) > 0


def _level(name: str, given: Any) -> Level:
    if isinstance(given, int | float):
        return given
    try:
        level = torch.as_tensor(given, dtype=None if isinstance(given, Tensor) else torch.float64).detach()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"`{name}` must be a number, or hold numbers, not {given!r}.") from None
    return level.item() if level.numel() == 1 else level


def _tightest(levels: list[Level]) -> float:
    return min(float(level.min()) if isinstance(level, Tensor) else level for level in levels)
