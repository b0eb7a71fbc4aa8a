"""A user's own classifiers, small enough to export in a second or two."""

import torch
from torch import nn

from nodeflow import ODEBlock, Solver
from nodeflow.data import Preprocessing
from nodeflow.tasks import Classifier

COARSE = Solver("heun_euler", rtol=3e-2, atol=3e-2)


class Field(ODEBlock):
    def __init__(self) -> None:
        super().__init__(solver=COARSE)
        self.linear = nn.Linear(4, 4)

    def dynamics(self, t, z):
        return self.linear(z).tanh() * (1 + t[..., None])


class Net(nn.Module):
    def __init__(self, num_classes: int = 3, in_channels: int = 3) -> None:
        super().__init__()
        self.stem = nn.Sequential(nn.Conv2d(in_channels, 1, 4, stride=4), nn.BatchNorm2d(1), nn.Flatten())
        self.body = Field()
        self.head = nn.Sequential(nn.Dropout(), nn.Linear(4, num_classes))

    def forward(self, images):
        return 3 * self.head(self.body(self.stem(images)))


class Calling(nn.Module):
    """Hands its input and its parts to a function."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, z):
        return self.function(z, *self.parts)


def classifier(solver=None, body=None):
    network = Net()
    network.body = network.body if body is None else body
    model = Classifier(network, solver=solver)
    model.classes, model.preprocessing = ["cat", "dog", "möwe"], Preprocessing(8, 3, (0.4, 0.5, 0.6), 0.25)
    return model


def run_exported(path, images):
    return torch.export.load(path).module()(images)
