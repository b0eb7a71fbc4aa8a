"""Learn a spiral with a subclassed ODEBlock in a plain PyTorch loop."""

import torch
from torch import Tensor, nn

from nodeflow import ODEBlock, Solver


class Spiral(ODEBlock):
    def __init__(self) -> None:
        super().__init__(solver=Solver("dopri5", rtol=1e-4, atol=1e-4, warm_start=True))
        self.net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2))

    def dynamics(self, t: Tensor, z: Tensor) -> Tensor:
        return self.net(z)


def main(updates: int = 300) -> float:
    torch.manual_seed(0)
    t = torch.linspace(0, 2, 20)
    flow = torch.linalg.matrix_exp(t[:, None, None] * torch.tensor([[-0.1, 1.0], [-1.0, -0.1]]))
    block = Spiral()
    optimizer = torch.optim.Adam(block.parameters(), lr=0.02)
    for update in range(updates):
        z0 = torch.randn(64, 2)
        loss = (block.trajectory(z0, t) - z0 @ flow).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if update % 50 == 0:
            print(f"update {update:3}  loss {loss.item():.4f}  evaluations {block.stats.nfe_forward}")
    return loss.item()


if __name__ == "__main__":
    main()
