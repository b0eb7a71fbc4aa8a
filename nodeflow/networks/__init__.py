"""The recipes' networks, as plain `torch.nn.Module`s."""

from nodeflow.networks.gravity import Gravity, GravityNODE, OrbitLSTM
from nodeflow.networks.latent_ode import LatentODE
from nodeflow.networks.lotka_volterra import LotkaVolterra
from nodeflow.networks.neural_term import WithNeuralTerm
from nodeflow.networks.node18 import NODE18
from nodeflow.networks.recurrent import GRUD, ODERNN, GapRNN
from nodeflow.networks.resnet import ResNet18, ResNet50, ResNet101
from nodeflow.networks.series import Reconstruction, SeriesNetwork

__all__ = [
    "GRUD",
    "NODE18",
    "ODERNN",
    "GapRNN",
    "Gravity",
    "GravityNODE",
    "LatentODE",
    "LotkaVolterra",
    "OrbitLSTM",
    "Reconstruction",
    "ResNet18",
    "ResNet50",
    "ResNet101",
    "SeriesNetwork",
    "WithNeuralTerm",
]
