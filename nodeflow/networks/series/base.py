"""What the networks for irregular time series share."""

from itertools import pairwise
from typing import NamedTuple

from torch import Tensor, nn

from nodeflow.networks.checks import check_positive


class Reconstruction(NamedTuple):
    """A network's `curves` [samples, series, rows, features], and each series' KL term."""

    curves: Tensor
    kl: Tensor


class SeriesNetwork(nn.Module):
    """Estimates every cell of some series from the cells that were observed.

    `forward(times, values, observed)` returns a `Reconstruction`. `times` is [series, rows]; each series has
    its own, from 0 upwards. `values` and the mask `observed` are [series, rows, features].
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
