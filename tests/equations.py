"""Small systems with known solutions, written as a user would."""

import numpy as np
import pandas as pd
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


class Drug(ODEBlock):
    """Doses add to an amount that decays, and its concentration is measured."""

    positive_parameters = ("rate", "volume")

    def __init__(self, rate: float = 0.5, volume: float = 1.0):
        super().__init__()
        self.rate, self.volume = nn.Parameter(torch.tensor(rate)), nn.Parameter(torch.tensor(volume))

    def start(self, u):
        return torch.zeros(1)

    def dynamics(self, t, z):
        return -self.rate * z

    def jump(self, t, z, u):
        return z + u["dose"]

    def observe(self, t, z, u):
        return z / (self.volume * u["weight"])


DRUG_COLUMNS = {"id_column": "id", "value_columns": ["conc"], "covariates": ["weight"], "impulses": ["dose"]}


def concentrations(rows, rate, volume):
    """The closed form of `Drug` at each row. A dose in the row itself has yet to act."""
    time, ids = rows["time"].to_numpy(), rows["id"].to_numpy()
    ago = time[:, None] - time
    felt = (ago > 0) & (ids[:, None] == ids)
    amounts = np.where(felt, np.exp(-rate * ago.clip(0)), 0) @ rows["dose"].fillna(0).to_numpy()
    return amounts / (volume * rows["weight"].to_numpy())


def drug_trial(seed=0, noise=0.2, relative=0.0):
    """Six subjects with a rate of 0.2 and a volume of 0.5. The last has one measurement."""
    random, subjects = np.random.default_rng(seed), []
    for number, rows in enumerate([6, 5, 6, 4, 6, 2]):
        time = np.cumsum(random.uniform(0.5, 3, rows)).round(2)
        dose = np.where(np.arange(rows) % 3 == 0, 10.0, np.nan)
        subjects.append(pd.DataFrame({"id": number, "time": time, "weight": 1 + number / 5, "dose": dose}))
    table = pd.concat(subjects, ignore_index=True)
    exact, draws = concentrations(table, 0.2, 0.5), random.normal(size=len(table))
    return table.assign(conc=np.where(exact > 0, exact + draws * (noise + relative * exact), np.nan))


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
