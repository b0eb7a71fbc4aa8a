"""The cropping, scaling and normalisation that turn an image into a network's input."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

_LUMA = (0.299, 0.587, 0.114)  # Pillow's weights, with which training read colour as grey
OVERSHOOT = 0.2  # bicubic scaling leaves [0, 1] by less than this


@dataclass(frozen=True, init=False)
class Preprocessing:
    """Turns images with values in [0, 1] into what a network was trained on.

    Args:
        size: The side of a square image, or the height and the width.
        channels: 1 for grey, 3 for colour.
        mean: What is subtracted, on a scale of 0 to 1: one number, or one for each channel.
        std: What the result is divided by, likewise.
        pixel_range: The values that stand for 0 and 1 in files of more than 8 bits. None: 0 and 65535.
    """

    size: tuple[int, int]
    channels: int
    mean: tuple[float, ...]
    std: tuple[float, ...]
    pixel_range: tuple[float, float] | None

    def __init__(
        self,
        size: int | Sequence[int],
        channels: int,
        mean: float | Sequence[float] = 0.0,
        std: float | Sequence[float] = 1.0,
        pixel_range: Sequence[float] | None = None,
    ) -> None:
        vars(self).update(
            size=_each("size", size, 2, int),
            channels=int(channels),
            mean=_each("mean", mean, channels, float),
            std=_each("std", std, channels, float),
            pixel_range=None if pixel_range is None else _each("pixel_range", pixel_range, 2, float),
        )
        if not all(value > 0 for value in (*self.size, self.channels, *self.std)):
            raise ValueError(f"size, channels and std must be positive; got {size}, {channels} and {std}.")

    def __call__(self, images: Tensor) -> Tensor:
        """The network's input for a batch [count, channels, height, width] of any size, grey or colour."""
        return self.normalise(self.shaped(images))

    def shaped(self, images: Tensor) -> Tensor:
        """The batch with the network's size and channels, still in [0, 1]."""
        images = self._with_channels(_checked(images))
        return images if images.shape[2:] == self.size else self.fit(images)

    def fit(self, images: Tensor) -> Tensor:
        """Crop to the centre and scale, as is done to image files."""
        (height, width), (rows, columns) = images.shape[2:], self.size
        kept_height = torch.sym_min(height, (width * rows + columns - 1) // columns)
        kept_width = torch.sym_min(width, (height * columns + rows - 1) // rows)
        for dim, length, kept in ((2, height, kept_height), (3, width, kept_width)):
            images = images.index_select(dim, torch.arange(kept, device=images.device) + (length - kept) // 2)
        return interpolate(images, self.size, mode="bicubic", antialias=True).clamp(0, 1)

    def normalise(self, images: Tensor) -> Tensor:
        mean, std = (images.new_tensor(values)[:, None, None] for values in (self.mean, self.std))
        return (images - mean) / std

    def _with_channels(self, images: Tensor) -> Tensor:
        given = images.shape[1]
        if given == self.channels:
            return images
        if given > 4 or self.channels not in (1, 3):
            raise ValueError(
                f"The model takes images as N x {self.channels} x H x W, but these are "
                f"{' x '.join(map(str, images.shape))}. Move channels that come last with "
                "images.movedim(-1, -3), and give a batch of grey images its channel with images[:, None]."
            )
        if given in (2, 4):  # what is transparent becomes white
            images = 1 + images[:, -1:] * (images[:, :-1] - 1)
        if images.shape[1] > self.channels:
            return (images * images.new_tensor(_LUMA)[:, None, None]).sum(1, keepdim=True)
        return images.expand(-1, self.channels, -1, -1)


def _each(name: str, given: Any, count: int, kind: type) -> tuple:
    values = torch.as_tensor(given, dtype=torch.float64).flatten().tolist()
    if len(values) not in (1, count):
        raise ValueError(f"{name} must be one number or {count} of them; got {given}.")
    return tuple(map(kind, values * (count // len(values))))


def _checked(images: Tensor) -> Tensor:
    """Return the batch in [0, 1] as floats. Other scales are refused, as they give wrong answers silently."""
    if images.ndim != 4 or not images.numel():
        raise ValueError(f"Images must be N x C x H x W and not empty; got the shape {list(images.shape)}.")
    if images.dtype == torch.uint8:
        return images / 255
    images = images.to(torch.promote_types(images.dtype, torch.float32))
    low, high = float(images.detach().min()), float(images.detach().max())
    if not -OVERSHOOT <= low <= high <= 1 + OVERSHOOT:
        raise ValueError(
            f"Images must have values from 0 to 1, but these go from {low:.4g} to {high:.4g}. Divide them by "
            "the value of white, such as 255, and do not normalise them: the model does that itself."
        )
    return images
