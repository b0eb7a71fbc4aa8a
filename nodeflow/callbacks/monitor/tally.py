"""Adding up solver statistics over solves, batches and ranks."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from nodeflow.ode import Stats


class Solve(NamedTuple):
    block: str
    stats: Stats
    step_times: Tensor


# The name in the logs, the field of Stats, and the factor between their units.
_FORWARD = (
    ("nfe/forward", "nfe_forward", 1),
    ("steps/accepted", "accepted", 1),
    ("steps/rejected", "rejected", 1),
    ("time/forward_ms", "forward_seconds", 1e3),
)
_BACKWARD = (
    ("nfe/backward", "nfe_backward", 1),
    ("time/backward_ms", "backward_seconds", 1e3),
    ("memory/saved_mb", "saved_bytes", 2**-20),
)
_SAMPLE_MEAN, _SAMPLE_MAX = "steps/per_sample_mean", "steps/per_sample_max"


class Tally:
    """One rank's sums over some batches, by block."""

    def __init__(self) -> None:
        self.batches = 0
        self.blocks: dict[str, dict[str, float]] = defaultdict(partial(defaultdict, float))

    def add_batch(self, solves: Sequence[Solve]) -> None:
        self.batches += 1
        for block, stats, step_times in solves:
            sums = self.blocks[block]
            for _, field, _ in _FORWARD + _BACKWARD:
                sums[field] += getattr(stats, field)
            if steps := stats.accepted_per_sample:
                sums[_SAMPLE_MEAN] += sum(steps) / len(steps)
                sums[_SAMPLE_MAX] += max(steps)
            times = step_times.numpy()
            sums["span"] += float(np.max(np.abs(times[-1] - times[0]), initial=0))

    def total(self, field: str) -> float:
        return sum(sums[field] for sums in self.blocks.values())


class Summary:
    """Means per batch over all ranks' tallies, under their names in the logs."""

    def __init__(self, ranks: Sequence[Tally], backward: bool) -> None:
        self._series = _FORWARD + _BACKWARD if backward else _FORWARD
        self._batches = max(sum(rank.batches for rank in ranks), 1)
        self._blocks: dict[str, Counter] = defaultdict(Counter)
        overall: Counter = Counter()
        for rank in ranks:
            for block, sums in rank.blocks.items():
                self._blocks[block].update(sums)
                overall.update(sums)
        self.totals = self._means(overall)
        if len(ranks) > 1:
            slowest = max(rank.total("nfe_forward") / max(rank.batches, 1) for rank in ranks)
            self.totals["nfe/forward_slowest_rank"] = slowest

    def per_block(self, stage: str = "") -> dict[str, float]:
        return {
            f"per_block/{block}/{stage}{name}": value
            for block, sums in self._blocks.items()
            for name, value in self._means(sums).items()
        }

    @property
    def densities(self) -> dict[str, float]:
        """Evaluations per unit of integrated time, which do not grow with the horizon or the solve count."""
        return {block: s["nfe_forward"] / s["span"] for block, s in self._blocks.items() if s["span"] > 0}

    def _means(self, sums: Counter) -> dict[str, float]:
        means = {name: sums[field] * unit / self._batches for name, field, unit in self._series}
        means |= {name: sums[name] / self._batches for name in (_SAMPLE_MEAN, _SAMPLE_MAX) if name in sums}
        attempts = sums["accepted"] + sums["rejected"]
        return means | {"steps/rejection_rate": sums["rejected"] / max(attempts, 1)}
