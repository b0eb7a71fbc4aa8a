"""Flow matching (Lipman et al., 2023) on four clusters of points.

Training needs no solver: the network learns the velocity along straight lines from noise to data. Sampling
follows that velocity in a few fixed steps.
"""

import torch
from torch import Tensor, nn

from nodeflow import odeint

CENTRES = torch.tensor([[2.0, 2.0], [2.0, -2.0], [-2.0, 2.0], [-2.0, -2.0]])


class Velocity(nn.Module):
    """Carries a standard normal at t = 0 to the data at t = 1."""

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(3, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 2))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.net(torch.cat([x, t.expand(len(x), 1)], dim=1))

    def loss(self, data: Tensor) -> Tensor:
        noise, t = torch.randn_like(data), torch.rand(len(data), 1)
        return nn.functional.mse_loss(self(t, torch.lerp(noise, data, t)), data - noise)

    @torch.no_grad()
    def sample(self, count: int, steps: int = 8) -> Tensor:
        return odeint(self, torch.randn(count, 2), torch.linspace(0, 1, steps + 1), method="midpoint")[-1]


def clusters(count: int) -> Tensor:
    return CENTRES[torch.randint(len(CENTRES), (count,))] + 0.2 * torch.randn(count, 2)


def main(updates: int = 2000) -> Tensor:
    torch.manual_seed(0)
    velocity = Velocity()
    optimizer = torch.optim.Adam(velocity.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    for update in range(updates):
        loss = velocity.loss(clusters(256))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        if update % 400 == 0:
            print(f"update {update:4}  loss {loss.item():.3f}")
    samples = velocity.sample(1000)
    for name, points in (("samples", samples), ("data", clusters(1000))):
        distances = torch.cdist(points, CENTRES).min(dim=1).values
        print(f"Half of the {name} lie within {distances.median():.2f} of a centre.")
    return samples


if __name__ == "__main__":
    main()
