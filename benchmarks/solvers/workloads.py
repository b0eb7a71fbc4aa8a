"""The problems. One measurement is a solve and the backward pass of the outputs' mean square."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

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
    per_sample: bool = False

    def gradient(self, z: Tensor) -> Tensor:
        """The loss's gradient for `z0` and all parameters, as one vector."""
        grads = torch.autograd.grad(z.square().mean(), [self.z0, *self.field.parameters()])
        return torch.cat([grad.reshape(-1) for grad in grads])

    @property
    def stiff(self) -> bool:
        return self.method == "rodas5p"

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


class Predator(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.rates = nn.Parameter(torch.tensor([1.5, 1, 3, 1], dtype=torch.float64))

    def forward(self, t: Tensor, z: Tensor) -> Tensor:
        return torch.stack(predator_slopes(z, self.rates))


class VanDerPol(nn.Module):
    def __init__(self, samples: int) -> None:
        super().__init__()
        self.damping = nn.Parameter(torch.logspace(-1, 1, samples, dtype=torch.float64))

    def forward(self, t: Tensor, z: Tensor) -> Tensor:
        return torch.stack(van_der_pol_slopes(z.unbind(-1), self.damping), -1)


class Robertson(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.log_rates = nn.Parameter(torch.tensor([0.04, 3e7, 1e4], dtype=torch.float64).log())

    def forward(self, t: Tensor, z: Tensor) -> Tensor:
        return torch.stack(robertson_slopes(z, self.log_rates.exp()))


# The equations, for any library's arrays.


def predator_slopes(z: Any, rates: Any) -> list[Any]:
    (prey, predators), (a, b, c, d) = z, rates
    return [prey * (a - b * predators), predators * (d * prey - c)]


def van_der_pol_slopes(z: Any, damping: Any) -> list[Any]:
    x, v = z
    return [v, damping * (1 - x * x) * v - x]


def robertson_slopes(z: Any, rates: Any) -> list[Any]:
    (a, b, c), (k1, k2, k3) = z, rates
    first, second, third = k1 * a, k2 * b * b, k3 * b * c
    return [third - first, first - second - third, second]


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


def predator() -> Workload:
    z0, t = torch.ones(2, dtype=torch.float64), torch.linspace(0, 10, 101, dtype=torch.float64)
    return Workload("predator", Predator(), z0.requires_grad_(), t, "dopri5", 1e-8, 1e-8)


def ensemble() -> Workload:
    z0, t = torch.randn(256, 2, dtype=torch.float64), torch.linspace(0, 10, 20, dtype=torch.float64)
    return Workload("ensemble", VanDerPol(256), z0.requires_grad_(), t, "dopri5", 1e-6, 1e-6, per_sample=True)


def robertson() -> Workload:
    z0, t = torch.tensor([1, 0, 0], dtype=torch.float64), torch.logspace(-3, 5, 30, dtype=torch.float64)
    return Workload("robertson", Robertson(), z0.requires_grad_(), t, "rodas5p", 1e-6, 1e-10)


WORKLOADS: dict[str, Callable[[], Workload]] = {
    make.__name__: make for make in (predator, orbit, small, ensemble, robertson, latent, conv)
}


def build(name: str) -> Workload:
    torch.manual_seed(0)
    return WORKLOADS[name]()
