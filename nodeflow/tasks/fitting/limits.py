"""Parameters that are bounded, or held fixed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from torch import nn

Bounds = Mapping[str, tuple[float, float]]

_ROUNDING = 1e-6  # the relative rounding error allowed for a guess that was made in float32


def hold_fixed(network: nn.Module, names: Sequence[str]) -> None:
    for name in names:
        _find(network, name, "fixed").requires_grad_(False)


def read_bounds(network: nn.Module, given: Mapping[str, Sequence[float | None]]) -> Bounds:
    bounds = {}
    for name, pair in given.items():
        _find(network, name, "bounds")
        ends = [-math.inf if end is None else end for end in pair[:1]]
        ends += [math.inf if end is None else end for end in pair[1:]]
        if len(ends) != 2 or not ends[0] < ends[1]:
            raise ValueError(
                f"The bounds of {name} must be [lower, upper] with lower < upper, and null for none; got "
                f"{list(pair)}. To hold a parameter at its guess, list it in fixed."
            )
        bounds[name] = float(ends[0]), float(ends[1])
    return bounds


def check_guesses(network: nn.Module, bounds: Bounds) -> None:
    for name, (lower, upper) in bounds.items():
        guess = network.get_parameter(name).detach()
        if not torch.allclose(guess, guess.clamp(lower, upper), rtol=_ROUNDING, atol=0):
            raise ValueError(
                f"{name} starts at {guess.float().cpu().numpy()!s}, outside its bounds "
                f"[{lower:g}, {upper:g}]. Change the guess or the bounds."
            )
    move_inside(network, bounds)


def move_inside(network: nn.Module, bounds: Bounds) -> None:
    for name, ends in bounds.items():
        network.get_parameter(name).detach().clamp_(*ends)


@contextmanager
def projecting(network: nn.Module, bounds: Bounds) -> Iterator[None]:
    """Clamp the parameters before a forward and backward pass, and then zero gradients that lead outside."""
    move_inside(network, bounds)
    yield
    for name, (lower, upper) in bounds.items():
        parameter = network.get_parameter(name)
        if (gradient := parameter.grad) is not None:
            outwards = (parameter <= lower) & (gradient > 0) | (parameter >= upper) & (gradient < 0)
            gradient.masked_fill_(outwards, 0)


def _find(network: nn.Module, name: str, setting: str) -> nn.Parameter:
    parameters = dict(network.named_parameters())
    if name not in parameters:
        raise ValueError(f"{setting} has {name!r}, but the parameters are {list(parameters)}.")
    return parameters[name]
