"""Small systems with known solutions, written as a user would."""

import numpy as np
import torch
from torch import nn

from nodeflow import ODEBlock


class Spring(ODEBlock):
    """x'' = -stiffness x."""

    def __init__(self, stiffness: float = 1.0):
        super().__init__()
        self.stiffness = nn.Parameter(torch.tensor(stiffness))

    def dynamics(self, t, z):
        x, v = z
        return torch.stack([v, -self.stiffness * x])


class BlowUp(ODEBlock):
    """x' = rate x^2, which from x = 1 ends at t = 1 / rate."""

    def __init__(self, rate: float = 1.0):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(rate))

    def dynamics(self, t, z):
        return self.rate * z * z


def write_columns(path, **columns):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    path.write_text("\n".join([",".join(columns), *rows]))
    return str(path)


def write_springs(path):
    """Positions of two springs of stiffness 4, seen at their own times: cos 2t, and sin 2t with a gap."""
    first, second = np.linspace(0, 2, 9), np.linspace(1, 3, 7)
    x = np.r_[np.cos(2 * first), np.sin(2 * (second - 1))]
    x[12] = np.nan
    return write_columns(path, run=["a"] * 9 + ["=b"] * 7, time=np.r_[first, second], x=x)
