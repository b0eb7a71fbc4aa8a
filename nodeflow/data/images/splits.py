"""Selections of labelled images, and how they are split."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Self

import torch
from torch import Tensor

from nodeflow.data.images.decoding import ImageFiles


@dataclass(frozen=True)
class Samples:
    """Labelled images, of which `indices` are in use; selecting among them decodes and copies nothing."""

    images: Tensor | ImageFiles
    labels: Tensor
    indices: Tensor

    @classmethod
    def of(cls, images: Tensor | ImageFiles, labels: Tensor) -> Self:
        """All of uint8 `images` [count, height, width, channels]."""
        return cls(images, labels, torch.arange(len(labels)))

    def __len__(self) -> int:
        return len(self.indices)

    def hold_out(self, fraction: float, seed: int) -> tuple[Self, Self]:
        """Split at random into the rest and a held-out part, each with the classes in proportion."""
        count = max(1, round(fraction * len(self)))
        if count >= len(self):
            raise ValueError(
                f"Holding out {count} of {len(self)} image(s) leaves none for training. "
                "Add more, or lower val_fraction or test_fraction."
            )
        order = torch.randperm(len(self), generator=torch.Generator().manual_seed(seed))
        by_class = order[self.labels[self.indices[order]].argsort(stable=True)]
        held = torch.zeros(len(self), dtype=torch.bool)
        held[by_class[(2 * torch.arange(count) + 1) * len(self) // (2 * count)]] = True
        shuffled, held = self.indices[order], held[order]
        return replace(self, indices=shuffled[~held]), replace(self, indices=shuffled[held])

    def names(self) -> list[str]:
        """Each sample's file, or else its position in the data set."""
        paths = self.images.paths if isinstance(self.images, ImageFiles) else range(len(self.labels))
        return [str(paths[index]) for index in self.indices.tolist()]

    def fingerprint(self) -> str:
        """A hash of the selected labels and file names, which stays the same when the folder moves."""
        names = [PurePath(name).name for name in self.names()]
        chosen = sorted(zip(self.labels[self.indices].tolist(), names, strict=True))
        return hashlib.blake2b(repr(chosen).encode(), digest_size=8).hexdigest()
