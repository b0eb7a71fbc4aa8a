"""The recipes' networks, as plain `torch.nn.Module`s."""

from nodeflow.networks.resnet import ResNet18, ResNet50, ResNet101

__all__ = [
    "ResNet18",
    "ResNet50",
    "ResNet101",
]
