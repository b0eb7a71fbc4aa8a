"""Positive parameters, which the optimiser moves as logarithms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, nn


class PositiveParameters:
    """The trainable parameters among `names` and those that a module lists in its `positive_parameters`.

    torch's parametrize would keep them positive with an exp in every evaluation of the field, which doubles
    the cost of small equations, and would leave the network impossible to pickle.
    """

    def __init__(self, network: nn.Module, names: Sequence[str]) -> None:
        declared = [
            f"{path}.{name}".lstrip(".")
            for path, module in network.named_modules()
            for name in getattr(module, "positive_parameters", ())
        ]
        self._network, self._names = network, [*declared, *names]
        self._parameters = self._find()
        self.guesses: dict[str, Tensor] = {}

    @property
    def names(self) -> list[str]:
        return self._names

    def begin(self) -> None:
        """Check the starting values, and record them as the guesses unless a checkpoint has given those."""
        self._parameters = self._find()
        self.guesses = {name: p.detach().clone() for name, p in self._parameters.items()} | self.guesses

    def moves(self) -> list[Tensor]:
        """How far each logarithm is from that of its guess."""
        return [(p / self.guesses[name].to(p.device)).log() for name, p in self._parameters.items()]

    @contextmanager
    def as_logarithms(self) -> Iterator[None]:
        """Let the parameters hold their logarithms, for an optimiser's step."""
        for parameter in self._parameters.values():
            parameter.detach().log_()
        try:
            yield
        finally:
            for parameter in self._parameters.values():
                parameter.detach().exp_()

    @contextmanager
    def as_values(self) -> Iterator[None]:
        """Undo `as_logarithms` for a forward and backward pass, and apply the chain rule to the gradients."""
        logarithms = {name: parameter.detach().clone() for name, parameter in self._parameters.items()}
        for parameter in self._parameters.values():
            parameter.detach().exp_()
        try:
            yield
        finally:
            with torch.no_grad():
                for name, parameter in self._parameters.items():
                    if parameter.grad is not None:
                        parameter.grad *= parameter
                    parameter.copy_(logarithms[name])

    def _find(self) -> dict[str, nn.Parameter]:
        parameters = dict(self._network.named_parameters())
        for name in self._names:
            if name not in parameters:
                raise ValueError(f"{name!r} cannot be kept positive: the parameters are {list(parameters)}.")
            if not (parameters[name] > 0).all():
                raise ValueError(f"{name} must start positive to stay so; got {parameters[name].tolist()}.")
        return {name: parameters[name] for name in self._names if parameters[name].requires_grad}
