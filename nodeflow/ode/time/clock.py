"""The interval of a solve, and the times that the field gets to see."""

import math
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor

from nodeflow.ode.time.traced import Traced, exact, with_value

Time: TypeAlias = Any  # a float; with per-sample steps, an array with one for each sample


@dataclass(frozen=True)
class Jumps:
    """Where the field jumps: at some `times`, or wherever a step ends."""

    times: frozenset[float] = frozenset()
    everywhere: bool = False

    @property
    def test(self) -> Callable[[float], bool]:
        return (lambda t: True) if self.everywhere else self.times.__contains__


class Clock:
    """Turns the solver's float64 times into the field's: inside the interval and on one side of each jump."""

    def __init__(
        self, start: float, end: float, like: Tensor, jumps: Jumps, stops: Sequence[float] = ()
    ) -> None:
        self.start, self.end = start, end
        self.direction = 1.0 if end >= start else -1.0
        self.dtype, self.device = like.dtype.to_real(), like.device
        self.jumps_at = jumps.test
        self.stopped = False  # whether an event has ended the solve
        self._stops = [*self.between_ends(stops), end]
        low, high = sorted((float(start), float(end)))
        # Rounding an end to float32 could move it out of the interval.
        self.low = low if self._rounded(low) >= low else self._beside(low, 1.0)
        self.high = high if self._rounded(high) <= high else self._beside(high, -1.0)
        warn_if_unresolved(start, end, self.dtype)
        if self.low > self.high:
            self.low, self.high = low, high

    def stop_number(self, passed: int) -> float:
        """The next time at which a step must end, after so many others. The last one is the end."""
        return self._stops[passed]

    def running(self, t: float) -> bool:
        return t != self.end

    def is_over(self, t: float) -> bool:
        return t == self.end or self.stopped

    def stop(self, rows: Any, t: Time) -> None:
        """End the solve at an event. Only a clock for each sample needs to know for which rows and when."""
        self.stopped = True

    def grid(self, grid_of: Callable[["Clock"], Iterator[float]]) -> Iterator[Time]:
        """The ends of fixed steps, given those for one interval."""
        return grid_of(self)

    def tensor(self, t: float) -> Tensor:
        """`t` as the field receives it."""
        if isinstance(t, Traced):
            return exact(t).to(self.dtype).to(self.device)
        return torch.scalar_tensor(t, dtype=self.dtype, device=self.device)

    def leaving(self, t: float) -> float:
        """The time of the first stage of a step from `t`."""
        t = with_value(t, self._beside(t, self.direction)) if self.jumps_at(t) else t
        return t if self.low <= t <= self.high else self._inside(t)

    def stage_times(self, t0: float, t1: float, fractions: Sequence[float]) -> list[float]:
        """The times of the later stages of a step from `t0` to `t1`."""
        arriving = with_value(t1, self._beside(t1, -self.direction)) if self.jumps_at(t1) else t1
        h = t1 - t0
        return [self._inside(arriving if c == 1.0 else t0 + c * h) for c in fractions]

    def between_ends(self, times: Iterable[float]) -> list[float]:
        """Those of `times` that lie strictly inside the interval, in the order in which they are reached."""
        low, high = sorted((self.start, self.end))
        return sorted({t for t in times if low < t < high}, reverse=self.direction < 0)

    def _inside(self, t: float) -> float:
        if self.low <= t <= self.high:
            return t
        return with_value(t, self.low if t < self.low else self.high)

    def _rounded(self, t: float) -> float:
        if self.dtype == torch.float64:
            return float(t)
        return struct.unpack("f", struct.pack("f", t))[0]

    def _beside(self, t: float, side: float) -> float:
        """The neighbour of `t` on the given side, in the field's precision."""
        t = self._rounded(t)
        spacing = math.ulp(t) if self.dtype == torch.float64 else math.ulp(t) * 2**29
        return t + side * max(spacing, torch.finfo(self.dtype).tiny)


def warn_if_unresolved(start: float, end: float, dtype: torch.dtype) -> None:
    if dtype == torch.float32 and abs(start) > 1e5 and abs(float(end) - float(start)) < 1e-5 * abs(start):
        warnings.warn(
            f"A float32 state gets its time in float32, which cannot resolve [{start:.12g}, {end:.12g}]. "
            "If the field uses t, start the times near zero or use a float64 state.",
            stacklevel=3,
        )
