"""Find how bouncy a ball is from the times of its bounces, by differentiating through events."""

import math

import torch
from torch import Tensor, nn

from nodeflow import ODEBlock


class Ball(ODEBlock):
    """The state is (height, velocity)."""

    def __init__(self, restitution: float) -> None:
        super().__init__()
        self.restitution = nn.Parameter(torch.tensor(restitution))

    def dynamics(self, t: Tensor, z: Tensor) -> Tensor:
        return torch.stack([z[1], -9.81 - 0.05 * z[1] * z[1].abs()])

    def bounce_times(self, height: float, count: int) -> Tensor:
        t, z, times = torch.zeros(()), torch.tensor([height, 0.0]), []
        for _ in range(count):
            bounce = self.solve(z, [t, math.inf], event=lambda t, z: z[0]).event
            assert bounce is not None  # an endless solve stops only at an event
            t, z = bounce.t, torch.stack([bounce.z[0], -self.restitution * bounce.z[1]])
            times.append(t)
        return torch.stack(times)


def main(updates: int = 20) -> float:
    heard = Ball(restitution=0.8).bounce_times(height=2.0, count=3).detach()
    ball = Ball(restitution=0.5)
    optimizer = torch.optim.SGD(ball.parameters(), lr=0.1)
    for update in range(updates):
        loss = (ball.bounce_times(height=2.0, count=3) - heard).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        print(f"update {update:2}  loss {loss.item():.6f}  restitution {ball.restitution.item():.4f}")
    return ball.restitution.item()


if __name__ == "__main__":
    main()
