"""ResNets in their CIFAR form (He et al., 2016): a 3x3 stem and no max pooling."""

from collections import OrderedDict

import torch
from torch import Tensor, nn
from torchvision.models.resnet import BasicBlock, Bottleneck, conv1x1, conv3x3

from nodeflow.networks.checks import check_positive


class StagedNetwork(nn.Module):
    """A stem, four stages that each double the width, global average pooling and a linear head.

    Args:
        num_classes: The number of outputs. The command line takes it from the data.
        in_channels: The channels of an image. The command line takes it from the data.
        width: The channels of the first stage. The number of parameters grows with its square.
    """

    _block: type[BasicBlock | Bottleneck] = BasicBlock
    _depths = (2, 2, 2, 2)

    def __init__(self, num_classes: int = 10, in_channels: int = 3, width: int = 64) -> None:
        super().__init__()
        check_positive(num_classes=num_classes, in_channels=in_channels, width=width)
        self.num_classes = num_classes
        self.stem = nn.Sequential(conv3x3(in_channels, width), nn.BatchNorm2d(width), nn.ReLU(inplace=True))
        channels = width
        stages: OrderedDict[str, nn.Module] = OrderedDict()
        for index, depth in enumerate(self._depths):
            planes = width * 2**index
            entry = self._entry_block(channels, planes, stride=2 if index else 1)
            channels = planes * self._block.expansion
            body = self._stage_body(channels, depth - 1)
            stages[f"stage{index + 1}"] = nn.Sequential(OrderedDict(entry=entry, body=body))
        self.stages = nn.Sequential(stages)
        self.head = nn.Linear(channels, num_classes)
        self.to(memory_format=torch.channels_last)

    def forward(self, images: Tensor) -> Tensor:
        """Map images [batch, channels, height, width] to logits [batch, num_classes]."""
        return self.head(self.stages(self.stem(images)).mean((2, 3)))

    def _entry_block(self, channels: int, planes: int, stride: int) -> nn.Module:
        """The block that changes a stage's width and resolution."""
        outputs = planes * self._block.expansion
        shortcut = None
        if stride != 1 or channels != outputs:
            # The same as a strided 1x1 convolution, whose channels-last backward pass on a CPU corrupts
            # memory when there are few channels (torch 2.14).
            subsample = nn.AvgPool2d(1, stride)
            shortcut = nn.Sequential(subsample, conv1x1(channels, outputs), nn.BatchNorm2d(outputs))
        return self._block(channels, planes, stride, shortcut)

    def _stage_body(self, channels: int, depth: int) -> nn.Module:
        """The rest of a stage, which keeps the shape."""
        planes = channels // self._block.expansion
        return nn.Sequential(*(self._block(channels, planes) for _ in range(depth)))


class ResNet18(StagedNetwork):
    """ResNet18, the discrete baseline of NODE18, with the same arguments and as many parameters."""


class ResNet50(StagedNetwork):
    """ResNet50, of bottleneck blocks. Its arguments are those of NODE18."""

    _block = Bottleneck
    _depths = (3, 4, 6, 3)


class ResNet101(StagedNetwork):
    """ResNet101, of bottleneck blocks. Its arguments are those of NODE18."""

    _block = Bottleneck
    _depths = (3, 4, 23, 3)
