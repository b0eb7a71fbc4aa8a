"""An interval for each sample, and the times that the field gets to see."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from nodeflow.ode.errors import MaxStepsError, in_sample
from nodeflow.ode.time.clock import Clock, Jumps

SampleTimes = NDArray[np.float64]  # a time for each sample
Rows = NDArray[np.bool_]  # some of the samples


class SampleClock:
    """The counterpart of `Clock`, with an interval for each sample.

    Args:
        times: The output times, as `[times, batch]`.
        perturbations: Zeros that carry their gradient, if they need one.
        stops: Times at which a step must end.
        adaptive: Whether each step is measured from the one before, and not from the start.

    Attributes:
        stops: Where each sample's steps must end, as `[batch, stops]`. Its end fills the row.
        stopped: The samples that have met their event.
        finish: The time of that event, or else the end.
    """

    def __init__(
        self,
        times: SampleTimes,
        perturbations: Tensor | None,
        like: Tensor,
        jumps: Jumps,
        stops: Sequence[float],
        adaptive: bool,
    ) -> None:
        self.start, self.end = times[0], times[-1]
        self.dtype, self.device = like.dtype.to_real(), like.device
        self.stopped, self.finish = np.zeros(len(self.start), dtype=bool), self.end
        self._perturbations, self._jumps, self._adaptive = perturbations, list(jumps.times), adaptive

        # There is a clock for each distinct interval, which several samples may share.
        numbers: dict[tuple[float, float], int] = {}
        pairs = zip(self.start.tolist(), self.end.tolist(), strict=True)
        self._interval_of = np.array(
            [numbers.setdefault(pair, len(numbers)) for pair in pairs], dtype=np.int64
        )
        self._intervals = [Clock(start, end, like, jumps) for start, end in numbers]
        table = np.empty((len(numbers), 4 + len(stops)))
        for row, clock in zip(table, self._intervals, strict=True):
            known = [clock.direction, clock.low, clock.high, *clock.between_ends(stops)]
            row[: len(known)], row[len(known) :] = known, clock.end
        self.direction, self._low, self._high = table[self._interval_of, :3].T
        self.stops = table[self._interval_of, 3:]

    def stop(self, rows: Rows, t: SampleTimes) -> None:
        self.stopped, self.finish = self.stopped | rows, np.where(rows, t, self.finish)

    def grid(self, grid_of: Callable[[Clock], Iterator[float]]) -> Iterator[SampleTimes]:
        grids, t = [*map(grid_of, self._intervals)], self.start
        while True:
            running, ends = self.running(t), np.zeros(len(grids))
            for i in np.unique(self._interval_of[running]):
                try:
                    ends[i] = next(grids[i])
                except MaxStepsError as error:
                    raise in_sample(int((running & (self._interval_of == i)).argmax()), error) from None
            yield (t := np.where(running, ends[self._interval_of], t))

    def running(self, t: SampleTimes) -> Rows:
        return (t != self.end) & ~self.stopped

    def stop_number(self, passed: np.ndarray | int) -> SampleTimes:
        return self.stops[np.arange(len(self.stops)), passed]

    def is_over(self, t: SampleTimes) -> bool:
        return not self.running(t).any()

    def jumps_at(self, t: SampleTimes) -> bool:
        """Whether any sample's next step starts at a jump of the field."""
        return bool(self._jumps) and bool(self.running(t)[self._on_jumps(t)].any())

    def are_jumps(self, t: SampleTimes) -> Rows:
        return np.isin(t, self._jumps)

    def tensor(self, t: SampleTimes | Tensor) -> Tensor:
        """`t` as the field receives it."""
        return torch.as_tensor(t, device="cpu").to(self.dtype, copy=True).to(self.device)

    def exact(self, t: SampleTimes) -> Tensor:
        """Times at which steps end, as a float64 CPU tensor that carries their gradient."""
        return self._with_gradient_of(t, t)

    def leaving(self, t: SampleTimes) -> Tensor:
        """The times of the first stage of steps from `t`."""
        inside = t.clip(self._low, self._high)
        for row in self._on_jumps(t):
            inside[row] = self._intervals[self._interval_of[row]].leaving(t[row])
        return self._with_gradient_of(t, inside)

    def timing(self, t0: SampleTimes, t1: SampleTimes, fractions: Sequence[float]) -> Tensor:
        """A table with the time of each stage after the first, and then the step size, for each sample."""
        h = t1 - t0
        stages = [t1 if c == 1.0 else t0 + c * h for c in fractions]
        rows = np.array([*stages, h])
        rows[:-1] = np.minimum(np.maximum(rows[:-1], self._low), self._high)
        for i in self._on_jumps(t1):
            rows[:-1, i] = self._intervals[self._interval_of[i]].stage_times(t0[i], t1[i], fractions)
        timing = torch.from_numpy(rows)
        if self._perturbations is not None:
            first, last = self._perturbation(t0), self._perturbation(t1)
            timing = timing + torch.stack([*(first.lerp(last, c) for c in fractions), last - first])
        return timing.to(self.dtype).to(self.device)

    def _on_jumps(self, t: SampleTimes) -> list[int]:
        return np.flatnonzero(self.are_jumps(t)).tolist() if self._jumps else []

    def _with_gradient_of(self, t: SampleTimes, values: SampleTimes) -> Tensor:
        times = torch.from_numpy(values)
        return times if self._perturbations is None else times + self._perturbation(t)

    def _perturbation(self, t: SampleTimes) -> Tensor:
        """Step sizes are constants, so a step's end moves with the interval's start until the first stop."""
        assert self._perturbations is not None
        if self._adaptive:
            free = self.direction * t < self.direction * self.stops[:, 0]
        else:
            free = (t[:, None] != self.stops).all(axis=1)
        return self._perturbations[0] * torch.from_numpy(free) + self._perturbations[-1] * torch.from_numpy(
            t == self.end
        )
