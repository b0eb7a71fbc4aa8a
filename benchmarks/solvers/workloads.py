"""The four problems. One measurement is a solve and the backward pass of the outputs' mean square."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn


@dataclass(frozen=True)
class Workload:
    name: str
    field: nn.Module
    z0: Tensor
    t: Tensor
    method: str
    rtol: float
    atol: float

    def gradient(self, z: Tensor) -> Tensor:
        """The loss's gradient for `z0` and all parameters, as one vector."""
        grads = torch.autograd.grad(z.square().mean(), [self.z0, *self.field.parameters()])
        return torch.cat([grad.reshape(-1) for grad in grads])

    @property
    def end_only(self) -> bool:
        return len(self.t) == 2


class Autonomous(nn.Module):
    def __init__(self, *layers: nn.Module) -> None:
        super().__init__()
        self.net = nn.Sequential(*layers)

    def forward(self, t: Tensor, z: Tensor) -> Tensor:
        return self.net(z)


class Gravity(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.masses = nn.Parameter(torch.ones(3, dtype=torch.float64))
        self.register_buffer("diagonal", torch.eye(3, dtype=torch.float64))

    def forward(self, t: Tensor, z: Tensor) -> Tensor:
        position, velocity = z.unbind()
        offset = position[None] - position[:, None]
        pull = self.masses * (offset.square().sum(-1) + self.diagonal) ** -1.5
        return torch.stack([velocity, (pull[..., None] * offset).sum(1)])


def _mlp(*widths: int) -> nn.Module:
    layers: list[nn.Module] = []
    for fan_in, fan_out in pairwise(widths):
        linear = nn.Linear(fan_in, fan_out)
        nn.init.normal_(linear.weight, std=1.5 / fan_in**0.5)
        layers += [linear, nn.Tanh()]
    return Autonomous(*layers[:-1])


def small() -> Workload:
    field, z0 = _mlp(4, 64, 64, 4), torch.randn(32, 4)
    return Workload("small", field, z0.requires_grad_(), torch.linspace(0, 5, 50), "dopri5", 1e-5, 1e-5)


def latent() -> Workload:
    field, z0 = _mlp(15, 500, 500, 500, 15), torch.randn(150, 15)
    return Workload("latent", field, z0.requires_grad_(), torch.linspace(0, 1, 100), "dopri5", 1e-3, 1e-4)


def orbit() -> Workload:
    # The figure-eight of Chenciner and Montgomery (2000), slightly disturbed.
    position = torch.tensor([0.97000436, -0.24308753, 0], dtype=torch.float64)
    velocity = torch.tensor([-0.93240737, -0.86473146, 0], dtype=torch.float64)
    z0 = torch.stack([position, -position, 0 * position, -velocity / 2, -velocity / 2, velocity]).view(
        2, 3, 3
    )
    z0, t = z0 + 0.01 * torch.randn_like(z0), torch.linspace(0, 6, 1000, dtype=torch.float64)
    return Workload("orbit", Gravity(), z0.requires_grad_(), t, "dopri5", 1e-7, 1e-7)


def conv() -> Workload:
    def layer() -> list[nn.Module]:
        return [nn.Conv2d(64, 64, 3, padding=1, bias=False), nn.BatchNorm2d(64), nn.ReLU()]

    field, z0 = Autonomous(*layer(), *layer()), torch.randn(32, 64, 16, 16).relu()
    return Workload("conv", field, z0.requires_grad_(), torch.tensor([0.0, 1.0]), "heun_euler", 1e-2, 1e-2)


WORKLOADS: dict[str, Callable[[], Workload]] = {make.__name__: make for make in (small, latent, orbit, conv)}


def build(name: str) -> Workload:
    torch.manual_seed(0)
    return WORKLOADS[name]()
