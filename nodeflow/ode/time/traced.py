"""Python floats that can carry a gradient."""

from typing import Self

import torch
from torch import Tensor

from nodeflow.ode.torch_internals import has_derivative, in_forward_mode


class Traced(float):
    """A float that autograd can follow.

    Times and step sizes are Python floats, which is fast, exact and keeps them off the device. Where one
    needs a gradient (an output time that requires it, a step size of the naive method) it is a `Traced`, and
    the same arithmetic records the dependence in `perturbation`: a float64 CPU scalar whose value is zero.
    """

    __slots__ = ("perturbation",)
    perturbation: Tensor

    def __new__(cls, value: float, perturbation: Tensor) -> Self:
        traced = super().__new__(cls, value)
        traced.perturbation = perturbation
        return traced

    def __add__(self, other: float) -> float:
        perturbation = (
            self.perturbation + other.perturbation if isinstance(other, Traced) else self.perturbation
        )
        return Traced(float(self) + float(other), perturbation)

    def __sub__(self, other: float) -> float:
        if isinstance(other, Traced) and other.perturbation is self.perturbation:
            return float(self) - float(other)
        return self + -other

    def __rsub__(self, other: float) -> float:
        return -self + other

    def __mul__(self, other: float) -> float:
        return Traced(float(self) * float(other), perturbation_of(exact(self) * exact(other)))

    def __pow__(self, power: float) -> float:  # type: ignore[override]
        return Traced(float(self) ** power, perturbation_of(exact(self) ** power))

    def __neg__(self) -> float:
        return Traced(-float(self), -self.perturbation)

    def __abs__(self) -> float:
        return -self if self < 0 else self

    __radd__ = __add__
    __rmul__ = __mul__


def wants_derivative(tensor: Tensor) -> bool:
    """Whether what is now computed from `tensor` can be differentiated. `no_grad` leaves forward mode on."""
    return (torch.is_grad_enabled() or in_forward_mode()) and has_derivative(tensor)


def perturbation_of(tensor: Tensor) -> Tensor:
    """Zeros with the gradient of `tensor`, which may be infinite.

    Their graph must save no tensor: a replay uses it too, and on a device it may be freed by then.
    """
    perturbation = tensor.cpu().to(torch.float64, copy=True)
    perturbation.detach().zero_()
    return perturbation


def exact(number: float) -> Tensor:
    """`number` as a float64 CPU scalar, with its gradient if it has one."""
    if isinstance(number, Traced):
        return number.perturbation + float(number)
    return torch.scalar_tensor(number, dtype=torch.float64, device="cpu")


def vector(numbers: list[float], dtype: torch.dtype, device: torch.device | str) -> Tensor:
    """`numbers` as one tensor, with the gradients of those that have one."""
    if Traced in map(type, numbers):
        return torch.stack([exact(number) for number in numbers]).to(dtype).to(device)
    return torch.tensor(numbers, dtype=dtype, device=device)


def with_value(number: float, value: float) -> float:
    """`value`, with the gradient of `number`."""
    return Traced(value, number.perturbation) if isinstance(number, Traced) else value
