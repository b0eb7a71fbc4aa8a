"""The recipes' learning-rate schedules."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ExponentialLR, OneCycleLR


class OneCycle(OneCycleLR):
    """The one-cycle schedule over the whole run, with the optimiser's own ``lr`` as its peak.

    The task tells it the run's length.

    Args:
        optimizer: The optimiser whose rate to set.
        warmup: The share of the run during which the rate rises.
        cycle_momentum: Lower the momentum from 0.95 to 0.85 while the rate rises, and back. This
            replaces the optimiser's own momentum, or its first beta.
    """

    def __init__(self, optimizer: Optimizer, warmup: float = 0.3, cycle_momentum: bool = True) -> None:
        if not 0 < warmup < 1:
            raise ValueError(f"warmup is a share of the run, above 0 and below 1; got {warmup}.")
        self.optimizer, self.warmup, self.cycle_momentum = optimizer, warmup, cycle_momentum
        self.peaks = [group["lr"] for group in optimizer.param_groups]
        self.set_total_steps(0)

    def set_total_steps(self, total_steps: int) -> None:
        """Start a cycle of this many optimiser steps."""
        shortest = int(1 / self.warmup) + 2  # with fewer steps, the warm-up would be empty
        super().__init__(
            self.optimizer,
            self.peaks,
            max(total_steps, shortest),
            pct_start=self.warmup,
            cycle_momentum=self.cycle_momentum,
        )

    def state_dict(self) -> dict[str, Any]:
        """Store only the position, so that a run resumed with more epochs follows the longer cycle."""
        return {"last_epoch": self.last_epoch}


class DecayToFloor(ExponentialLR):
    """Exponential decay that ends at a lowest rate.

    Args:
        optimizer: The optimiser whose rate decays.
        gamma: The factor by which each step of the schedule multiplies the rate.
        floor: The lowest rate.
    """

    def __init__(self, optimizer: Optimizer, gamma: float, floor: float) -> None:
        if not 0 < gamma <= 1 or not floor >= 0:
            raise ValueError(f"Need 0 < gamma <= 1 and floor >= 0; got {gamma} and {floor}.")
        self.floor = floor
        super().__init__(optimizer, gamma)

    def get_lr(self) -> list[float | Tensor]:
        # A rate that starts below the floor stays where it is.
        floors = (min(self.floor, float(start)) for start in self.base_lrs)
        return [max(float(rate), floor) for rate, floor in zip(super().get_lr(), floors, strict=True)]
