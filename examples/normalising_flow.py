"""A continuous normalising flow (Chen et al., 2018) on a ring of points.

It shows a tuple state, a field that calls autograd, and a solve backwards in time.
"""

import math

import torch
from torch import Tensor, nn

from nodeflow import ODEBlock, Solver


class Flow(ODEBlock):
    """Carries the data at t = 0 to a standard normal at t = 1."""

    def __init__(self) -> None:
        super().__init__(solver=Solver("dopri5", rtol=1e-3, atol=1e-3, warm_start=True))
        self.net = nn.Sequential(nn.Linear(3, 48), nn.Tanh(), nn.Linear(48, 48), nn.Tanh(), nn.Linear(48, 2))

    def dynamics(self, t: Tensor, state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            x = state[0].requires_grad_()
            velocity = self.net(torch.cat([x, t.expand(len(x), 1)], dim=1))
            rows = [torch.autograd.grad(velocity[:, i].sum(), x, create_graph=True)[0] for i in range(2)]
        return velocity, rows[0][:, 0] + rows[1][:, 1]

    def log_density(self, x: Tensor) -> Tensor:
        z, log_stretch = self((x, x.new_zeros(len(x))))
        return log_stretch - 0.5 * z.square().sum(1) - math.log(2 * math.pi)

    def sample(self, count: int) -> Tensor:
        return self.trajectory((torch.randn(count, 2), torch.zeros(count)), [1.0, 0.0])[0][-1]


def ring(count: int) -> Tensor:
    return nn.functional.normalize(torch.randn(count, 2)) * (2 + 0.2 * torch.randn(count, 1))


def main(updates: int = 300) -> Flow:
    torch.manual_seed(0)
    flow = Flow()
    optimizer = torch.optim.Adam(flow.parameters(), lr=0.01)
    for update in range(updates):
        loss = -flow.log_density(ring(256)).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if update % 50 == 0:
            print(f"update {update:3}  negative log-likelihood {loss.item():.3f}")
    with torch.no_grad():
        radii = flow.eval().sample(1000).norm(dim=1)
    print(f"The samples' radius is {radii.mean():.2f} +- {radii.std():.2f}; the data's is 2.00 +- 0.20.")
    return flow


if __name__ == "__main__":
    main()
