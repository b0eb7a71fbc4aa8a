"""What the image DataModules share: splits, loaders and checkpoint state."""

import contextlib
import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import torch
from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.utils.data import DataLoader

from nodeflow.checkpoint.migrations import upgrade_image_state
from nodeflow.data.images.batches import EpochSampler, ImageBatcher
from nodeflow.data.images.decoding import ImageFiles, check_fits_in_memory, find_images, measure_pixel_range
from nodeflow.data.images.depth import PixelRange
from nodeflow.data.images.preprocessing import Preprocessing
from nodeflow.data.images.splits import Samples

Split = Literal["train", "val", "test"]
LabelledImages = tuple[Tensor | ImageFiles, Tensor]
_MOST_CLASSES_NAMED = 10


class ImageData(LightningDataModule, ABC):
    """The base class for labelled square images that fit in memory.

    A subclass sets the attributes below on the class, and defines `classes` and `read_split`. It may also set
    `crop_padding` and `flip` there, as the defaults of those arguments. This class then splits, augments and
    normalises the images, and its loaders yield `(images, labels)`.

    Args:
        batch_size: Images in a batch, on each device.
        val_fraction: Share of the training images that is held out for validation.
        train_size: Train on at most this many of the remaining images.
        split_seed: Seed of the splits, which stay the same when the run's seed changes.
        crop_padding: Shift each training image by up to this many pixels. Null: the data's default.
        flip: Mirror half of the training images. Null: the data's default.
        predict_root: An image, or a folder of images, for `predict`. Null: the test split.
        pixel_range: The values of black and white in files of more than 8 bits, such as [0, 4095].
            Null: the checkpoint's, or else what suits the training images.

    Attributes:
        image_size: The side of an image, in pixels.
        in_channels: 1 for grey images, 3 for colour.
        mean: A tuple with each channel's mean, on a scale of 0 to 1.
        std: A tuple with each channel's standard deviation, on the same scale.
    """

    image_size: int
    in_channels: int
    mean: tuple[float, ...]
    std: tuple[float, ...]
    crop_padding = 0
    flip = False
    pixel_range: PixelRange | None = None
    _range_is_settled = False
    _range_is_given = False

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
        pixel_range: tuple[float, float] | None = None,
    ) -> None:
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
        if pixel_range is not None:
            if len(pixel_range) != 2 or not -math.inf < pixel_range[0] < pixel_range[1] < math.inf:
                raise ValueError(
                    f"pixel_range is black and then white, such as [0, 4095]; got {pixel_range}."
                )
            self.pixel_range, self._range_is_settled, self._range_is_given = pixel_range, True, True
        self.batch_size = batch_size
        self.val_fraction = val_fraction
        self.train_size = train_size
        self.split_seed = split_seed
        self.crop_padding = self.crop_padding if crop_padding is None else crop_padding
        self.flip = self.flip if flip is None else flip
        self.predict_root = None if predict_root is None else Path(predict_root).expanduser()
        self.predict_names: list[str] = []
        self._selected: dict[str, Samples] = {}
        self._loaded: dict[str, tuple[Tensor, Tensor]] = {}
        # Fingerprints of the held-out splits, as they are now and as they were in training.
        self._drawn: dict[str, str] = {}
        self._drawn_in_training: dict[str, str] | None = None

    @property
    @abstractmethod
    def classes(self) -> list[str]:
        """The classes' names, in the order of their labels."""

    @property
    def num_classes(self) -> int:
        return len(self.classes)

    @property
    def network_args(self) -> dict[str, int]:
        """The arguments that fit a network to this data."""
        return {"num_classes": self.num_classes, "in_channels": self.in_channels}

    @property
    def preprocessing(self) -> Preprocessing:
        """What the loaders do to an image. Its `pixel_range` is known once the training images are read."""
        return Preprocessing(self.image_size, self.in_channels, self.mean, self.std, self.pixel_range)

    def follow(self, trained: Preprocessing) -> None:
        """Use the normalisation and the pixel range that a model was trained with."""
        if trained.channels == self.in_channels:
            self.mean, self.std = trained.mean, trained.std
        if not self._range_is_given:
            if trained.pixel_range != self.pixel_range:
                self._loaded.clear()
            self.pixel_range, self._range_is_settled = trained.pixel_range, True

    @property
    def _needs_no_data_set(self) -> bool:
        """Whether only new images are predicted, which must work on a machine without the data set."""
        return bool(self.predict_root) and self.trainer is not None and self.trainer.state.fn == "predict"

    @property
    def held_out_fractions(self) -> dict[Split, float]:
        """The splits to draw from the training images, with their shares. Add "test" if there is none."""
        return {"val": self.val_fraction}

    @abstractmethod
    def read_split(self, split: Split) -> LabelledImages:
        """Return a split's uint8 images [count, height, width, channels] and its int64 labels [count].

        It is called for "train", from which `held_out_fractions` are then drawn, and for every other split.
        """

    def setup(self, stage: str) -> None:
        """Select the images for `stage`. Decoding waits, since a checkpoint may yet set the pixel range."""
        if stage == "predict" and self.predict_root:
            paths = find_images(self.predict_root)
            needed = {"predict": Samples.of(*self._files(paths, torch.full((len(paths),), -1)))}
        elif stage in ("test", "predict"):
            needed = {stage: self._splits("test")["test"]}
        else:
            splits = self._splits("train", "val")
            needed = {"val": splits["val"]}
            if stage == "fit":
                needed["train"] = self._training_subset(splits["train"])
                rank_zero_info(self._describe(splits | {"train": needed["train"]}))
        if "predict" in needed:
            self.predict_names = needed["predict"].names()
        for samples in needed.values():
            check_fits_in_memory((len(samples), self.image_size, self.image_size, self.in_channels))
        self._selected |= needed

    def train_dataloader(self) -> DataLoader:
        """A loader that shuffles and augments anew whenever Lightning calls its sampler's `set_epoch`."""
        batcher = ImageBatcher(*self._load("train"), self.mean, self.std, self.crop_padding, self.flip)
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

    def validation_images(self, count: int) -> Tensor:
        """Up to `count` validation images, as uint8 [count, channels, height, width], without a download."""
        samples = self._splits("val")["val"]
        return samples.images[samples.indices[:count]].movedim(3, 1)

    def state_dict(self) -> dict[str, Any]:
        held_out = self._drawn if self._drawn_in_training is None else self._drawn_in_training
        return {"classes": self.classes, "held_out": held_out, "preprocessing": asdict(self.preprocessing)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not self._needs_no_data_set and state_dict["classes"] != self.classes:
            raise ValueError(
                f"The checkpoint was trained on the classes {state_dict['classes']}, but the data has "
                f"{self.classes}. Point --data.root at folders with the same names."
            )
        state_dict = upgrade_image_state(state_dict, self)
        self._drawn_in_training = state_dict["held_out"]
        self.follow(Preprocessing(**state_dict["preprocessing"]))

    def _find_range(self) -> PixelRange | None:
        if self._range_is_settled:
            return self.pixel_range
        images, _ = self.read_split("train")
        self.pixel_range = measure_pixel_range(images.paths) if isinstance(images, ImageFiles) else None
        self._range_is_settled = True
        if self.pixel_range:
            black, white = self.pixel_range
            rank_zero_info(f"Pixel values: {black:g} is black and {white:g} is white (--data.pixel_range).")
        return self.pixel_range

    def _files(self, paths: Sequence[Path], labels: Tensor) -> LabelledImages:
        return ImageFiles(paths, self.image_size, self.in_channels, self._find_range), labels

    def _load(self, name: str) -> tuple[Tensor, Tensor]:
        if name not in self._loaded:
            samples = self._selected[name]
            self._loaded[name] = samples.images[samples.indices], samples.labels[samples.indices]
        return self._loaded[name]

    def _splits(self, *wanted: Split) -> dict[Split, Samples]:
        """At least the `wanted` splits, each from its own files or else drawn from the training images."""
        splits: dict[Split, Samples] = {}
        if "train" in wanted or self.held_out_fractions.keys() & wanted:
            splits["train"] = Samples.of(*self.read_split("train"))
            for name, fraction in self.held_out_fractions.items():
                splits["train"], splits[name] = splits["train"].hold_out(fraction, self.split_seed)
                self._drawn[name] = splits[name].fingerprint()
        return splits | {name: Samples.of(*self.read_split(name)) for name in wanted if name not in splits}

    def _describe(self, splits: dict[Split, Samples]) -> str:
        sizes = [f"{len(splits['train']):,} training", f"{len(splits['val']):,} validation"]
        with contextlib.suppress(OSError, ValueError):  # training does not need the test images
            sizes.append(f"{len(splits['test'] if 'test' in splits else self.read_split('test')[1]):,} test")
        names = self.classes
        if len(names) > _MOST_CLASSES_NAMED:
            names = [*names[: _MOST_CLASSES_NAMED // 2], "...", names[-1]]
        return f"{self.num_classes} classes: {', '.join(map(str, names))}. Images: {', '.join(sizes)}."

    def _training_subset(self, train: Samples) -> Samples:
        if len(train) < 2:
            raise ValueError(f"Only {len(train)} image remains for training. Add more, or hold out fewer.")
        if self.train_size is None or self.train_size >= len(train):
            return train
        return train.hold_out(self.train_size / len(train), self.split_seed)[1]

    def _evaluation_loader(self, name: str) -> DataLoader:
        then, now = self._drawn_in_training, self._drawn
        if then is not None and name in now and now[name] != then.get(name):
            warnings.warn(
                f"The {name} split is not the one that was held out in training, so it may hold images that "
                "the model has learned, and score too well. Restore the images, split_seed and the "
                "fractions, or train again.",
                stacklevel=3,
            )
        return self._loader(ImageBatcher(*self._load(name), self.mean, self.std))

    def _loader(self, batcher: ImageBatcher, **options: Any) -> DataLoader:
        return DataLoader(
            range(len(batcher.labels)),  # type: ignore[arg-type]
            batch_size=self.batch_size,
            collate_fn=batcher,
            pin_memory=self.trainer is not None and self.trainer.strategy.root_device.type == "cuda",
            generator=torch.Generator(),  # Otherwise each pass draws from the global random stream.
            **options,
        )
