"""What the networks for irregular time series share."""

from itertools import pairwise
from typing import NamedTuple

from torch import Tensor, nn

from nodeflow.networks.checks import check_positive


class Reconstruction(NamedTuple):
    """What a `SeriesNetwork` returns.

    Attributes:
        curves: The estimates [samples, series, rows, features]. A deterministic network has one sample.
        kl: Each series' KL divergence from the prior [series], or zeros if there is no latent variable.
    """

    curves: Tensor
    kl: Tensor


class SeriesNetwork(nn.Module):
    """The base class for networks that estimate every cell of a series from its observed cells.

    A subclass defines `forward(times, values, observed)` and returns a `Reconstruction`. `times` is
    [series, rows] and starts at 0 in each series. `values` and its mask are [series, rows, features].
    """

    def __init__(self, features: int) -> None:
        super().__init__()
        check_positive(features=features)
        self.features = features


def tanh_mlp(size: int, width: int, layers: int) -> nn.Sequential:
    """A map from `size` numbers to as many, through `layers` hidden layers."""
    check_positive(width=width, layers=layers)
    sizes = [size, *[width] * layers]
    hidden = [part for pair in pairwise(sizes) for part in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*hidden, nn.Linear(width, size))
