"""NODE18 (Zhuang et al., 2020): ResNet18 with the second block of each stage made continuous."""

from torch import Tensor, nn
from torchvision.models.resnet import conv3x3

from nodeflow import ODEBlock, Solver
from nodeflow.networks.images.resnet import StagedNetwork


class ConvODEBlock(ODEBlock):
    """The flow on [0, 1] of two rounds of convolution, BatchNorm and ReLU."""

    def __init__(self, channels: int) -> None:
        super().__init__(solver=Solver("heun_euler", rtol=1e-2, atol=1e-2))
        self.layers = nn.Sequential()
        for _ in range(2):
            self.layers.extend([conv3x3(channels, channels), nn.BatchNorm2d(channels), nn.ReLU(inplace=True)])

    def dynamics(self, t: Tensor, z: Tensor) -> Tensor:
        return self.layers(z)


class NODE18(StagedNetwork):
    """Four stages of one residual block and one ODE block, with as many parameters as ResNet18.

    Args:
        num_classes: The number of outputs. The command line takes it from the data.
        in_channels: The channels of an image. The command line takes it from the data.
        width: The channels of the first stage. The number of parameters grows with its square.
    """

    def _stage_body(self, channels: int, depth: int) -> nn.Module:
        return ConvODEBlock(channels)
