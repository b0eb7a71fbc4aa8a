"""Three classic stiff problems. A field takes one state or a batch, and the logarithms of its constants."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp


def robertson(x, y, z, slow, fast, medium):
    return medium * y * z - slow * x, slow * x - medium * y * z - fast * y * y, fast * y * y


def van_der_pol(x, v, mu):
    return v, mu * (1 - x * x) * v - x


def oregonator(x, y, z, s, q, w):
    return s * (y + x * (1 - q * x - y)), (z - (1 + x) * y) / s, w * (x - z)


class StiffProblem(NamedTuple):
    rates: Callable
    constants: tuple
    z0: tuple
    t: tuple
    smallest: float  # the size of the smallest component

    def field(self, t, z, logs):
        return torch.stack(self.rates(*z.unbind(-1), *logs.exp().unbind(-1)), dim=-1)

    def logs(self):
        return torch.tensor(self.constants, dtype=torch.float64).log().requires_grad_()

    def radau(self, logs, rtol=1e-8):
        constants = logs.detach().exp().tolist()
        span, tolerances = (self.t[0], self.t[-1]), {"rtol": rtol, "atol": rtol * self.smallest}
        field = lambda t, z: self.rates(*z, *constants)  # noqa: E731
        return torch.from_numpy(solve_ivp(field, span, self.z0, "Radau", self.t, **tolerances).y.T)


ROBERTSON = StiffProblem(robertson, (0.04, 3e7, 1e4), (1.0, 0.0, 0.0), (0, *np.logspace(-3, 5, 9)), 1e-4)
VAN_DER_POL = StiffProblem(van_der_pol, (1000.0,), (2.0, 0.0), (0, 300, 600, 900, 1200), 1)
OREGONATOR = StiffProblem(oregonator, (77.27, 8.375e-6, 0.161), (1.0, 2.0, 3.0), (0, 30, 90, 200, 360), 1)
