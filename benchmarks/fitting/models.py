"""The equations of the problems, as a user would write them. The outbreak's come with nodeflow."""

import torch
from torch import nn

from nodeflow import ODEBlock


def parameters(*guesses):
    return (nn.Parameter(torch.tensor(guess, dtype=torch.float64)) for guess in guesses)


class Pinene(ODEBlock):
    positive_parameters = ("k",)

    def __init__(self):
        super().__init__()
        (self.k,) = parameters([1e-4] * 5)

    def dynamics(self, t, z):
        flows = self.k * z[[0, 0, 2, 2, 4]]
        to_b, to_c, to_d, to_e, back = flows
        return torch.stack([-to_b - to_c, to_b, to_c - to_d - to_e + back, to_d, to_e - back])


class Theophylline(ODEBlock):
    positive_parameters = ("ka", "ke", "volume")

    def __init__(self):
        super().__init__()
        self.ka, self.ke, self.volume = parameters(1.0, 0.1, 1.0)

    def start(self, u):
        return [u["Dose"], 0.0]

    def dynamics(self, t, z):
        gut, body = z
        return torch.stack([-self.ka * gut, self.ka * gut - self.ke * body])

    def observe(self, t, z, u):
        return z[1:] / self.volume


class Phenobarbital(ODEBlock):
    positive_parameters = ("clearance", "volume")

    def __init__(self):
        super().__init__()
        self.clearance, self.volume = parameters(0.01, 2.0)

    def start(self, u):
        return torch.zeros(1)

    def dynamics(self, t, z):
        return -self.clearance / self.volume * z

    def jump(self, t, z, u):
        return z + u["dose"]

    def observe(self, t, z, u):
        return z / (self.volume * u["Wt"])


class Heater(ODEBlock):
    positive_parameters = ("loss", "lag", "gain")

    def __init__(self):
        super().__init__()
        self.loss, self.lag, self.gain = parameters(0.01, 0.1, 0.01)

    def start(self, u):
        return [22.2, 22.2]

    def dynamics(self, t, z, u):
        heater, sensor = z
        return torch.stack([self.loss * (22.2 - heater) + self.gain * u["Q1"], self.lag * (heater - sensor)])


class Stat5(ODEBlock):
    """Monomers a and b pair up in the cytoplasm, enter the nucleus, and come back apart."""

    def __init__(self):
        super().__init__()
        self.decay, self.out_ab, self.out_aa = parameters(0.01, 1e-3, 0.01)
        self.in_ab, self.in_aa, self.phos = parameters(0.01, 1e4, 1e4)

    def start(self, u):
        return [207.6 * 0.693, 207.6 * 0.307, *[0.0] * 6]

    def dynamics(self, t, z):
        (a, b), pairs, nuclear = z[:2], z[2:5], z[5:]  # the pairs are ab, aa and bb
        formed = 1.25e-7 * self.phos * torch.exp(-self.decay * t) * torch.stack([a * b, a * a, b * b])
        entering = torch.stack([self.in_ab, self.in_aa, self.in_aa]) * pairs
        leaving = torch.stack([self.out_ab, self.out_aa, self.out_aa]) * nuclear
        ratio = 0.45 / 1.4
        freed = ratio * leaving - formed
        return torch.cat([freed[0] + 2 * freed[1:], formed - entering, entering / ratio - leaving])

    def observe(self, t, z, u):
        a, b, ab, aa, bb = z[:5]
        active_a, active_b = ab + 2 * 0.107 * aa, ab + 2 * 0.893 * bb
        all_a, all_b = active_a + 0.107 * a, active_b + 0.893 * b
        return 100 * torch.stack([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)])
