"""What the image DataModules share: splits, loaders and checkpoint state."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from nodeflow.data.image_batches import EpochSampler, ImageBatcher
from nodeflow.data.image_files import ImageFiles, find_images

Split = Literal["train", "test"]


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

    def hold_out(self, fraction: float, seed: int) -> tuple["Samples", "Samples"]:
        """Split at random into the rest and a held-out part, each with the classes in proportion."""
        order = torch.randperm(len(self), generator=torch.Generator().manual_seed(seed))
        by_class = order[self.labels[self.indices[order]].argsort(stable=True)]
        count = max(1, round(fraction * len(self)))
        held = torch.zeros(len(self), dtype=torch.bool)
        held[by_class[(2 * torch.arange(count) + 1) * len(self) // (2 * count)]] = True
        shuffled, held = self.indices[order], held[order]
        return Samples(self.images, self.labels, shuffled[~held]), Samples(
            self.images, self.labels, shuffled[held]
        )

    def load(self) -> tuple[Tensor, Tensor]:
        return self.images[self.indices], self.labels[self.indices]

    def names(self) -> list[str]:
        """Each sample's file, or else its position in the data set."""
        paths = self.images.paths if isinstance(self.images, ImageFiles) else range(len(self.labels))
        return [str(paths[index]) for index in self.indices.tolist()]


class ImageData(LightningDataModule, ABC):
    """Labelled square images, held in memory. Every loader yields normalised images and their labels."""

    image_size: int
    in_channels: int
    mean: tuple[float, ...]
    std: tuple[float, ...]
    crop_padding = 0
    flip = False

    def __init__(
        self,
        *,
        batch_size: int = 128,
        val_fraction: float = 0.1,
        train_size: int | None = None,
        split_seed: int = 0,
        crop_padding: int | None = None,
        flip: bool | None = None,
        predict_root: str | Path | None = None,
    ) -> None:
        """Set how the images are split and batched.

        Args:
            batch_size: Images in a batch, on each device.
            val_fraction: Share of the training images that is held out for validation.
            train_size: Train on at most this many of the remaining images.
            split_seed: Seed of the splits, which stay the same when the run's seed changes.
            crop_padding: Shift each training image by up to this many pixels. Null: the data's default.
            flip: Mirror half of the training images. Null: the data's default.
            predict_root: Folder of unlabelled images for `predict`. Null: the test split.
        """
        super().__init__()
        if batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, got {batch_size}.")
        if not 0 < val_fraction < 1:
            raise ValueError(f"val_fraction must lie between 0 and 1, got {val_fraction}.")
        if train_size is not None and train_size < 2:
            raise ValueError(f"train_size must be at least 2, got {train_size}.")
        if crop_padding is not None and not 0 <= crop_padding < self.image_size:
            raise ValueError(
                f"crop_padding must be from 0 to {self.image_size - 1} pixels, got {crop_padding}."
            )
        self.batch_size = batch_size
        self.val_fraction = val_fraction
        self.train_size = train_size
        self.split_seed = split_seed
        self.crop_padding = self.crop_padding if crop_padding is None else crop_padding
        self.flip = self.flip if flip is None else flip
        self.predict_root = None if predict_root is None else Path(predict_root).expanduser()
        self.predict_names: list[str] = []
        self._loaded: dict[str, tuple[Tensor, Tensor]] = {}

    @property
    @abstractmethod
    def classes(self) -> list[str]:
        """The classes' names, in the order of their labels."""

    @property
    def num_classes(self) -> int:
        """The number of classes, known before any download."""
        return len(self.classes)

    @property
    def network_args(self) -> dict[str, int]:
        """The arguments that fit a network to this data."""
        return {"num_classes": self.num_classes, "in_channels": self.in_channels}

    @abstractmethod
    def _read(self, split: Split) -> Samples:
        """One split of the data set; "train" includes the images that will be held out for validation."""

    def _train_and_val(self) -> tuple[Samples, Samples]:
        return self._read("train").hold_out(self.val_fraction, self.split_seed)

    def setup(self, stage: str) -> None:
        """Load the splits that `stage` needs, once."""
        if stage == "predict":
            samples = self._unlabelled(self.predict_root) if self.predict_root else self._read("test")
            self.predict_names = samples.names()
            needed = {"predict": samples}
        elif stage == "test":
            needed = {"test": self._read("test")}
        else:
            train, val = self._train_and_val()
            if len(train) < 2:
                raise ValueError(
                    f"Only {len(train)} image(s) remain for training. Add more, or hold out fewer."
                )
            if self.train_size is not None and self.train_size < len(train):
                _, train = train.hold_out(self.train_size / len(train), self.split_seed)
            needed = {"val": val, "train": train} if stage == "fit" else {"val": val}
        self._loaded |= {name: samples.load() for name, samples in needed.items() if name not in self._loaded}

    def train_dataloader(self) -> DataLoader:
        """Shuffled and augmented anew by `loader.sampler.set_epoch`, which Lightning calls."""
        batcher = ImageBatcher(*self._loaded["train"], self.mean, self.std, self.crop_padding, self.flip)
        shard = (self.trainer.world_size, self.trainer.global_rank) if self.trainer else (1, 0)
        sampler = EpochSampler(batcher, int(os.environ.get("PL_GLOBAL_SEED", 0)), *shard)
        # A last batch of a few images would spoil BatchNorm's statistics.
        return self._loader(batcher, sampler=sampler, drop_last=len(sampler) > self.batch_size)

    def val_dataloader(self) -> DataLoader:
        return self._evaluation_loader("val")

    def test_dataloader(self) -> DataLoader:
        return self._evaluation_loader("test")

    def predict_dataloader(self) -> DataLoader:
        """The images named by `predict_names`; those without a label have -1."""
        return self._evaluation_loader("predict")

    def state_dict(self) -> dict[str, Any]:
        return {"classes": self.classes}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict["classes"] != self.classes:
            raise ValueError(
                f"The checkpoint was trained on the classes {state_dict['classes']}, but the data has "
                f"{self.classes}. Point --data.root at folders with the same names."
            )

    def _unlabelled(self, folder: Path) -> Samples:
        paths = find_images(folder)
        return Samples.of(ImageFiles(paths, self.image_size, self.in_channels), torch.full((len(paths),), -1))

    def _evaluation_loader(self, name: str) -> DataLoader:
        return self._loader(ImageBatcher(*self._loaded[name], self.mean, self.std))

    def _loader(self, batcher: ImageBatcher, **options: Any) -> DataLoader:
        return DataLoader(
            range(len(batcher.labels)),  # type: ignore[arg-type]
            batch_size=self.batch_size,
            collate_fn=batcher,
            pin_memory=self.trainer is not None and self.trainer.strategy.root_device.type == "cuda",
            generator=torch.Generator(),  # Otherwise each pass draws from the global random stream.
            **options,
        )
