"""The recipes' networks, as plain `torch.nn.Module`s."""

from nodeflow.networks.images.node18 import NODE18
from nodeflow.networks.images.resnet import ResNet18, ResNet50, ResNet101
from nodeflow.networks.physics.epidemic import SIR
from nodeflow.networks.physics.gravity import Gravity, GravityNODE, OrbitLSTM
from nodeflow.networks.physics.lotka_volterra import LotkaVolterra
from nodeflow.networks.physics.neural_term import WithNeuralTerm
from nodeflow.networks.series.base import Reconstruction, SeriesNetwork
from nodeflow.networks.series.latent_ode import LatentODE
from nodeflow.networks.series.recurrent import GRUD, ODERNN, GapRNN

__all__ = [
    "GRUD",
    "NODE18",
    "ODERNN",
    "SIR",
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
