"""Images to try a model on when there are no real ones."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from nodeflow.data import Preprocessing


def random_images(count: int, preprocessing: Preprocessing) -> Tensor:
    """Blotches from coarse to fine, with about the training images' brightness and contrast."""
    generator = torch.Generator().manual_seed(0)
    mean, std = (torch.tensor(values)[:, None, None] for values in (preprocessing.mean, preprocessing.std))
    images = []
    for index in range(count):
        cells = 2 ** (1 + index % 4)
        grey = torch.randn(1, 1, cells, cells, generator=generator)
        tint = torch.randn(1, preprocessing.channels, cells, cells, generator=generator)
        images.append(interpolate(grey + 0.5 * tint, preprocessing.size, mode="bicubic"))
    return (mean + std * torch.cat(images)).clamp(0, 1)
