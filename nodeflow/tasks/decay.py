"""The learning-rate schedule of the paper's latent ODE."""

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ExponentialLR


class DecayToFloor(ExponentialLR):
    """Exponential decay that ends at a lowest rate."""

    def __init__(self, optimizer: Optimizer, gamma: float, floor: float) -> None:
        """Choose the pace and the end.

        Args:
            optimizer: The optimiser whose rate decays.
            gamma: The factor for each move.
            floor: The lowest rate.
        """
        self.floor = floor
        super().__init__(optimizer, gamma)

    def get_lr(self) -> list[float | Tensor]:
        # A rate that starts below the floor stays where it is.
        floors = (min(self.floor, float(start)) for start in self.base_lrs)
        return [max(float(rate), floor) for rate, floor in zip(super().get_lr(), floors, strict=True)]
