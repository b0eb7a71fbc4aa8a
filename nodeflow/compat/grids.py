"""Where torchdiffeq's fixed steps end, and what it outputs between their ends."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from nodeflow.compat.call import Call, size_option
from nodeflow.ode.control.fixed import FixedSteps, GridSteps, refuse_too_many_steps
from nodeflow.ode.methods.interpolant import Interpolant
from nodeflow.ode.time.clock import Clock
from nodeflow.ode.time.traced import Traced, perturbation_of, wants_derivative
from nodeflow.ode.torch_internals import as_floats, is_transformed

_MOST_STEPS_TO_AN_EVENT = 20_000


@dataclass(frozen=True)
class GivenGrid(GridSteps):
    """Steps of one size, or between the times that `constructor` returns, or between the output times."""

    call: Call
    step_size: float | Tensor | None = None
    constructor: Callable[..., Tensor] | None = None

    @classmethod
    def of(cls, call: Call, options: dict[str, Any]) -> "GivenGrid":
        size, constructor = size_option(options, "step_size"), options.get("grid_constructor")
        if size is not None and constructor is not None:
            raise ValueError("Give either step_size or grid_constructor, not both.")
        learned = getattr(options.get("step_size"), "requires_grad", False)
        return cls(call, options["step_size"] if learned else size, constructor)

    def grid(self, clock: Clock, output_times: list[float]) -> Iterator[float]:
        size = self.step_size.item() if isinstance(self.step_size, Tensor) else self.step_size
        if math.isinf(clock.end):
            if size is None:
                raise ValueError("A fixed-step method needs options={'step_size': ...} to look for an event.")
            return FixedSteps(size, max_steps=_MOST_STEPS_TO_AN_EVENT).grid(clock, output_times)
        if torch.compiler.is_exporting() and self.constructor is None:  # where tensors have no values
            ends = [*clock.between_ends(output_times), clock.end]
            return FixedSteps(size).grid(clock, output_times) if size else iter(ends)
        t = self._times(output_times)
        if size is not None:
            refuse_too_many_steps(size, clock.start, clock.end)
            if not (self._traces(t) or self._traces(self.step_size)):
                return iter(_plain_steps(clock.start, clock.end, size, t.dtype))
            grid = _even_grid(t[0], t[-1], self.step_size)
        else:
            grid = t if self.constructor is None else self._constructed(self.constructor, t)
        inner = as_floats(grid)[1:-1]
        if self._traces(grid):
            inner = list(map(Traced, inner, perturbation_of(grid[1:-1])))
        return iter([*clock.between_ends(inner), clock.end])

    def _traces(self, value: object) -> bool:
        wanted = isinstance(value, Tensor) and wants_derivative(value)
        return wanted and (is_transformed() or not self.call.adjoint)

    def _times(self, output_times: list[float]) -> Tensor:
        t = self.call.t
        if not (isinstance(t, Tensor) and t.is_floating_point()):
            return torch.tensor(output_times, dtype=torch.float64, device="cpu")
        return t.new_tensor(output_times) if self.call.backward else t

    def _constructed(self, constructor: Callable[..., Tensor], t: Tensor) -> Tensor:
        grid = constructor(self.call.func, self.call.y0, t)
        if not torch.allclose(grid[[0, -1]].to(t), t[[0, -1]]):
            raise ValueError(
                f"The grid must run from {t[0]:g} to {t[-1]:g}, not from {grid[0]:g} to {grid[-1]:g}."
            )
        return grid


def _even_grid(start: Tensor, end: Tensor, size: Any) -> Tensor:
    """In the precision of the times, whose rounding decides the number of steps. It may pass the end."""
    points = math.ceil(((end - start).abs() / size + 1).item())
    counts = torch.arange(points, dtype=start.dtype, device=start.device)
    return start + counts * (size if end >= start else -size)


@lru_cache(maxsize=16)  # a sampler asks for the same few again and again
def _plain_steps(start: float, end: float, size: float, dtype: torch.dtype) -> tuple[float, ...]:
    first, last = torch.tensor([start, end], dtype=dtype, device="cpu")
    inner = {
        t for t in as_floats(_even_grid(first, last, size))[1:-1] if min(start, end) < t < max(start, end)
    }
    return *sorted(inner, reverse=end < start), end


def interpolant_for(b: Sequence[float], kind: str) -> Interpolant:
    """For steps that add up their stages with the weights `b`. The first stage is the slope at the start."""
    if kind == "linear":
        return Interpolant([b])
    if kind != "cubic":
        raise ValueError(f"`interp` is 'linear' or 'cubic', not {kind!r}.")
    # Hermite's cubic, from the step's increment and the slopes at both ends. The second is an extra stage.
    increment, zeros = [*b, 0.0], [0.0] * len(b)
    terms = list(zip(increment, [1.0, *zeros], [*zeros, 1.0], strict=True))
    weights = [
        [first for _, first, _ in terms],
        [3 * whole - 2 * first - last for whole, first, last in terms],
        [first + last - 2 * whole for whole, first, last in terms],
    ]
    return Interpolant(weights, extra_stages=[b])
