"""The Lotka-Volterra equations of prey and predators."""

import torch
from torch import Tensor, nn

from nodeflow import ODEBlock


class LotkaVolterra(ODEBlock):
    """H' = H (a - b L) and L' = L (d H - c), for the state [H, L] of prey and predators.

    The arguments are the guesses from which a fit starts.

    Args:
        a: The prey's growth rate without predators.
        b: The prey's loss per predator.
        c: The predators' death rate without prey.
        d: The predators' gain per prey.
    """

    positive_parameters = ("a", "b", "c", "d")

    def __init__(self, a: float = 1.0, b: float = 0.05, c: float = 1.0, d: float = 0.05) -> None:
        super().__init__()
        self.a, self.b, self.c, self.d = (nn.Parameter(torch.tensor(float(rate))) for rate in (a, b, c, d))

    def dynamics(self, t: Tensor, z: Tensor) -> Tensor:
        prey, predators = z.unbind(-1)
        return torch.stack([prey * (self.a - self.b * predators), predators * (self.d * prey - self.c)], -1)
