"""The recipes' networks, as plain `torch.nn.Module`s."""

from nodeflow.networks.gravity import Gravity, GravityNODE, OrbitLSTM
from nodeflow.networks.lotka_volterra import LotkaVolterra
from nodeflow.networks.neural_term import WithNeuralTerm
from nodeflow.networks.node18 import NODE18
from nodeflow.networks.resnet import ResNet18, ResNet50, ResNet101

__all__ = [
    "NODE18",
    "Gravity",
    "GravityNODE",
    "LotkaVolterra",
    "OrbitLSTM",
    "ResNet18",
    "ResNet50",
    "ResNet101",
    "WithNeuralTerm",
]
