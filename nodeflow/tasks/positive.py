"""Positive parameters, which the optimiser moves as logarithms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import nn


def positive_parameters(network: nn.Module, names: Sequence[str]) -> list[nn.Parameter]:
    """The trainable parameters among `names` and those that a module lists in its `positive_parameters`."""
    declared = [
        f"{path}.{name}".lstrip(".")
        for path, module in network.named_modules()
        for name in getattr(module, "positive_parameters", ())
    ]
    parameters = dict(network.named_parameters())
    wanted = dict.fromkeys([*declared, *names])
    for name in wanted:
        if name not in parameters:
            raise ValueError(f"{name!r} cannot be kept positive: the parameters are {list(parameters)}.")
        if not (parameters[name] > 0).all():
            raise ValueError(f"{name} must start positive to stay so; got {parameters[name].tolist()}.")
    return [parameters[name] for name in wanted if parameters[name].requires_grad]


# torch's parametrize would do this with an exp in every evaluation of the field, which doubles the cost of
# small equations, and would leave the network impossible to pickle.
@contextmanager
def as_logarithms(parameters: Sequence[nn.Parameter]) -> Iterator[None]:
    """Let the parameters hold their logarithms, for an optimiser's step."""
    for parameter in parameters:
        parameter.detach().log_()
    try:
        yield
    finally:
        for parameter in parameters:
            parameter.detach().exp_()


@contextmanager
def as_values(parameters: Sequence[nn.Parameter]) -> Iterator[None]:
    """Undo `as_logarithms` for a forward and backward pass, and carry the gradient over to the logarithms."""
    logarithms = [parameter.detach().clone() for parameter in parameters]
    for parameter in parameters:
        parameter.detach().exp_()
    try:
        yield
    finally:
        with torch.no_grad():
            for parameter, logarithm in zip(parameters, logarithms, strict=True):
                if parameter.grad is not None:
                    parameter.grad *= parameter
                parameter.copy_(logarithm)
