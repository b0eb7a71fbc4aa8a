"""How large an error is in units of the tolerance, and how small rounding lets it be."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.field.state import Layout

Level = float | Tensor
Levels = Level | Sequence[Level]  # one for the state, or one for each member of a tuple
Norm = Callable[[Any], Tensor | float]

# How finely a device computes in float32 depends on these settings of torch.
_FLOAT32_SETTINGS = {
    "cuda": attrgetter("cuda.matmul", "cudnn.conv", "cudnn.rnn")(torch.backends),
    "cpu": attrgetter("mkldnn.matmul", "mkldnn.conv", "mkldnn.rnn")(torch.backends),
}
_SHORTCUTS = {"tf32": 2.0**-10, "bf16": 2.0**-7}
ROUNDING_IN_SPACINGS = 100  # a bound on the rounding error of one evaluation of a field
NOISE_SHARE = 0.1  # the share of that bound which an evaluation usually shows


class Tolerance:
    """Measures an error by `norm(error / (atol + rtol * |z|))`.

    The default norm is the root mean square. For a tuple it is the largest of the members' own, so that a
    small member is not drowned out by a large one.
    """

    def __init__(
        self, rtol: Levels, atol: Levels, norm: Norm | None, layout: Layout, device: torch.device
    ) -> None:
        self.rtol = per_element("rtol", rtol, layout, device)
        # The floor keeps 0 / 0 out of an element that rests at zero when atol is zero.
        level, floor = per_element("atol", atol, layout, device), torch.finfo(layout.dtype).tiny
        self.atol = level.clamp(min=floor) if isinstance(level, Tensor) else max(level, floor)
        self.layout, self._norm, self._levels = layout, norm, (rtol, atol)

    @cached_property
    def level(self) -> float:
        """About the relative error that is allowed in a quantity of size 1."""
        return level_of(*self._levels)

    def scale(self, z: Tensor) -> Tensor:
        return (z.abs() * self.rtol).add_(self.atol)

    def scale_of_step(self, z0: Tensor, z1: Tensor) -> Tensor:
        return torch.maximum(z0.abs(), z1.abs()).mul_(self.rtol).add_(self.atol)

    def norm(self, scaled: Tensor) -> Tensor:
        """One number, or with per-sample steps one for each sample."""
        layout = self.layout
        if self._norm is None:
            return largest([rms(member, bool(layout.batch)) for member in layout.members(scaled)])
        if layout.batch:  # the user's norm gives one number, so it sees each sample as a batch of one
            return torch.stack([self._users_norm(self._norm, row) for row in scaled.split(1)])
        return self._users_norm(self._norm, scaled)

    def ratio(self, error: Tensor, z0: Tensor, z1: Tensor) -> Tensor:
        """The size of a step's error estimate. The step is good enough at 1 or less."""
        return self.norm(error / self.scale_of_step(z0, z1))

    def _users_norm(self, norm: Norm, scaled: Tensor) -> Tensor:
        size = torch.as_tensor(norm(self.layout.assemble(self.layout.members(scaled))), device=scaled.device)
        if size.numel() != 1:
            raise ValueError(f"`norm` must return one number, not a tensor of shape {tuple(size.shape)}.")
        return size.reshape(()).abs()


def level_of(rtol: Levels, atol: Levels) -> float:
    """One relative tolerance that stands for both. An `atol` above 1% must be meant for a large state."""
    return max(loosest(rtol), min(loosest(atol), 1e-2))


def loosest(levels: Levels | Sequence[Levels]) -> float:
    """The largest number among some tolerances."""
    if isinstance(levels, Sequence):
        return max(map(loosest, levels), default=0.0)
    return float(levels.detach().max()) if isinstance(levels, Tensor) else levels


def rms(tensor: Tensor, of_rows: bool = False) -> Tensor:
    if of_rows:
        rows = tensor.flatten(1) if tensor.dim() > 1 else tensor.unsqueeze(1)
        return torch.linalg.vector_norm(rows, dim=1) * max(rows.shape[1], 1) ** -0.5
    return torch.linalg.vector_norm(tensor) * max(tensor.numel(), 1) ** -0.5


def largest(sizes: list[Tensor]) -> Tensor:
    return sizes[0] if len(sizes) == 1 else torch.stack(sizes).amax(0)


def per_element(name: str, levels: Levels, layout: Layout, device: torch.device) -> Level:
    """A tolerance in a form that broadcasts against the packed state."""
    if isinstance(levels, int | float):
        return levels
    dtype = layout.dtype.to_real()
    if isinstance(levels, Tensor) and (levels.dim() == 0 or not layout.has_members):
        return levels.detach().to(dtype).to(device)
    if not layout.has_members or len(levels) != len(layout.shapes):
        state = f"has {len(layout.shapes)} members" if layout.has_members else "is a single tensor"
        raise ValueError(f"`{name}` has {len(levels)} values, one for each member, but the state {state}.")
    members = [torch.as_tensor(level, dtype=dtype, device=device) for level in levels]
    parts = zip(members, layout.row_shapes, strict=True)
    return torch.cat([member.expand(shape).flatten() for member, shape in parts])


def resolution(dtype: torch.dtype, device: str) -> float:
    """The relative spacing of the numbers that kernels may work with. CUDA's convolutions default to TF32."""
    settings = _FLOAT32_SETTINGS.get(device, ()) if dtype.to_real() == torch.float32 else ()
    return max([torch.finfo(dtype).eps, *(_SHORTCUTS.get(setting.fp32_precision, 0) for setting in settings)])


def rounding_of(dtypes: Iterable[torch.dtype], device: str) -> float:
    """How far two evaluations at one point may differ, relatively, where kernels sum in any order."""
    return min(ROUNDING_IN_SPACINGS * max(resolution(dtype, device) for dtype in dtypes), 0.05)
