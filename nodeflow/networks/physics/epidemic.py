"""Kermack and McKendrick's model of an outbreak."""

import torch
from torch import Tensor, nn

from nodeflow import ODEBlock
from nodeflow.networks.checks import check_positive


class SIR(ODEBlock):
    """The SIR epidemic model, whose state is the susceptible, infected and recovered. Only I is observed.

    Args:
        beta: A guess at the infections that one case causes in a unit of time, if all others are susceptible.
        gamma: A guess at the rate of recovery.
        population: The number of people.
        infected: The number of cases at the table's first row.
    """

    positive_parameters = ("beta", "gamma")

    def __init__(
        self, beta: float = 1.0, gamma: float = 0.2, population: float = 763.0, infected: float = 1.0
    ) -> None:
        super().__init__()
        check_positive(population=population, infected=infected)
        if infected > population:
            raise ValueError(f"infected={infected} is more than the population of {population}.")
        self.beta, self.gamma = (nn.Parameter(torch.tensor(float(rate))) for rate in (beta, gamma))
        self.population, self.infected = population, infected

    def start(self, u: dict[str, Tensor]) -> Tensor:
        return torch.tensor([self.population - self.infected, self.infected, 0.0], dtype=self.beta.dtype)

    def dynamics(self, t: Tensor, z: Tensor) -> Tensor:
        susceptible, infected, _ = z.unbind(-1)
        infections, recoveries = self.beta * susceptible * infected / self.population, self.gamma * infected
        return torch.stack([-infections, infections - recoveries, recoveries], -1)

    def observe(self, t: Tensor, z: Tensor, u: dict[str, Tensor]) -> Tensor:
        return z[1:2]
