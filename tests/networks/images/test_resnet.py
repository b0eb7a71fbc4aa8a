import pytest
import torch
from torch import nn
from torchvision import models

from nodeflow.networks import ResNet18, ResNet50, ResNet101


@pytest.mark.parametrize(
    ("network", "count"), [(ResNet18, 11_173_962), (ResNet50, 23_520_842), (ResNet101, 42_512_970)]
)
def test_the_parameter_count_is_that_of_the_cifar_form(network, count):
    with torch.device("meta"):
        assert sum(parameter.numel() for parameter in network().parameters()) == count


@pytest.mark.parametrize(("network", "original"), [(ResNet18, models.resnet18), (ResNet50, models.resnet50)])
def test_it_computes_what_torchvisions_does_with_a_cifar_stem(network, original):
    ours, theirs = network(), original(num_classes=10)
    theirs.conv1, theirs.maxpool = nn.Conv2d(3, 64, 3, padding=1, bias=False), nn.Identity()
    theirs.load_state_dict(dict(zip(theirs.state_dict(), ours.state_dict().values(), strict=True)))
    images = torch.randn(2, 3, 16, 16)
    torch.testing.assert_close(ours.eval()(images), theirs.eval()(images))


def test_a_width_of_zero_is_refused():
    with pytest.raises(ValueError, match="width"):
        ResNet18(width=0)
