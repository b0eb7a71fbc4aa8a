"""DataModules, one for each data set."""

from nodeflow.data.cifar import CIFAR10, CIFAR100
from nodeflow.data.digits import Digits
from nodeflow.data.image_folder import ImageFolder
from nodeflow.data.mnist import MNIST, FashionMNIST

__all__ = [
    "CIFAR10",
    "CIFAR100",
    "MNIST",
    "Digits",
    "FashionMNIST",
    "ImageFolder",
]
