"""Turning images held in memory into augmented, normalised batches."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import DistributedSampler


class ImageBatcher:
    """A collate function from sample indices to (images, labels), in a few operations on the whole batch."""

    def __init__(
        self,
        images: Tensor,
        labels: Tensor,
        mean: Sequence[float],
        std: Sequence[float],
        crop_padding: int = 0,
        flip: bool = False,
    ) -> None:
        """Hold uint8 `images` [count, height, width, channels]; `mean` and `std` are on a scale of 0 to 1."""
        self.images, self.labels = images, labels
        # Expanded to a whole image, because broadcasting over three channels is slow.
        self.mean, self.std = (255 * torch.tensor(values).expand(images.shape[1:]) for values in (mean, std))
        self.crop_padding, self.flip = crop_padding, flip
        self.redraw(seed=0, epoch=0)

    def redraw(self, seed: int, epoch: int) -> None:
        """Draw every sample's crop and flip at once, so that neither depends on its batch or its process."""
        generator = np.random.default_rng([seed, epoch])
        count = len(self.labels)
        self.corners = generator.integers(2 * self.crop_padding + 1, size=(count, 2))
        self.flipped = generator.random(count) < 0.5 * self.flip

    def __call__(self, indices: list[int]) -> tuple[Tensor, Tensor]:
        chosen = torch.tensor(indices)
        images = self.images.index_select(0, chosen)
        if self.crop_padding or self.flip:
            images = self._augment(images, self.corners[indices], self.flipped[indices])
        # Permuting leaves the batch in the channels-last layout that the networks use.
        return images.float().sub_(self.mean).div_(self.std).permute(0, 3, 1, 2), self.labels[chosen]

    def _augment(self, images: Tensor, corners: np.ndarray, flipped: np.ndarray) -> Tensor:
        padded = pad(images, (0, 0) + 4 * (self.crop_padding,)).numpy()
        # NumPy copies whole windows several times faster than torch gathers pixels.
        windows = sliding_window_view(padded, images.shape[1:], axis=(1, 2, 3))
        crops = windows[np.arange(len(images)), corners[:, 0], corners[:, 1], 0]
        crops[flipped] = crops[flipped, :, ::-1]
        return torch.from_numpy(crops)


class EpochSampler(DistributedSampler[int]):
    """Makes order and augmentation a function of seed and epoch, so that a resumed run needs no state."""

    def __init__(self, batcher: ImageBatcher, seed: int, num_replicas: int, rank: int) -> None:
        # The base class shuffles with seed + epoch, which would give neighbouring seeds the same orders.
        spread = int(np.random.SeedSequence(seed).generate_state(1)[0])
        super().__init__(range(len(batcher.labels)), num_replicas, rank, seed=spread)  # type: ignore[arg-type]
        self.batcher = batcher
        self.set_epoch(0)

    def set_epoch(self, epoch: int) -> None:
        super().set_epoch(epoch)
        self.batcher.redraw(self.seed, epoch)
