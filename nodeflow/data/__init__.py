"""DataModules, one for each data set, and the base classes for data of your own."""

from nodeflow.data.images.base import ImageData
from nodeflow.data.images.cifar import CIFAR10, CIFAR100
from nodeflow.data.images.digits import Digits
from nodeflow.data.images.folder import ImageFolder
from nodeflow.data.images.mnist import MNIST, FashionMNIST
from nodeflow.data.images.preprocessing import Preprocessing
from nodeflow.data.series import MaskedSeries, SeriesBatch, SeriesData
from nodeflow.data.series.from_table import SeriesTable
from nodeflow.data.series.hopper import Hopper
from nodeflow.data.trajectories.base import Trajectory, TrajectoryData
from nodeflow.data.trajectories.from_table import TrajectoryTable
from nodeflow.data.trajectories.three_body import ThreeBody

__all__ = [
    "CIFAR10",
    "CIFAR100",
    "MNIST",
    "Digits",
    "FashionMNIST",
    "Hopper",
    "ImageData",
    "ImageFolder",
    "MaskedSeries",
    "Preprocessing",
    "SeriesBatch",
    "SeriesData",
    "SeriesTable",
    "ThreeBody",
    "Trajectory",
    "TrajectoryData",
    "TrajectoryTable",
]
