"""DataModules, one for each data set."""

from nodeflow.data.cifar import CIFAR10, CIFAR100
from nodeflow.data.digits import Digits
from nodeflow.data.hopper import Hopper
from nodeflow.data.image_folder import ImageFolder
from nodeflow.data.mnist import MNIST, FashionMNIST
from nodeflow.data.series_table import SeriesTable
from nodeflow.data.three_body import ThreeBody
from nodeflow.data.trajectories import Trajectory, TrajectoryData
from nodeflow.data.trajectory_table import TrajectoryTable

__all__ = [
    "CIFAR10",
    "CIFAR100",
    "MNIST",
    "Digits",
    "FashionMNIST",
    "Hopper",
    "ImageFolder",
    "SeriesTable",
    "ThreeBody",
    "Trajectory",
    "TrajectoryData",
    "TrajectoryTable",
]
