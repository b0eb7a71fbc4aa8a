"""CIFAR-10 and CIFAR-100 (Krizhevsky, 2009)."""

from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torchvision import datasets
from torchvision.datasets.utils import check_integrity, extract_archive

from nodeflow.data.images.base import ImageData, LabelledImages, Split
from nodeflow.data.images.decoding import find_classes, find_labelled_images
from nodeflow.data.images.download import download


class CIFAR10(ImageData):
    """CIFAR-10: 50,000 training and 10,000 test photographs of 32x32 pixels.

    The data is downloaded to `root` if it is not there.

    Args:
        root: Folder with the official archive for Python, packed or unpacked, or with images in
            `train/<class>/` and `test/<class>/`.
    """

    image_size = 32
    in_channels = 3
    num_classes = 10
    mean = (0.4914, 0.4822, 0.4465)
    std = (0.2023, 0.1994, 0.2010)
    crop_padding = 4
    flip = True
    _source = datasets.CIFAR10

    def __init__(self, root: str | Path = "data", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.root = Path(root).expanduser()
        if self.root.name in (self._source.base_folder, self._source.filename):
            self.root = self.root.parent

    @cached_property
    def classes(self) -> list[str]:
        if not self._has_image_folders():
            return self._official("test").classes
        classes = find_classes(self.root / "train")
        if len(classes) != self.num_classes:
            raise ValueError(
                f"{self.root / 'train'} holds {len(classes)} class folders, but {type(self).__name__} has "
                f"{self.num_classes}. For images of your own, use --config image_folder.yaml."
            )
        return classes

    def prepare_data(self) -> None:
        source = self._source
        unpacked = self.root / source.base_folder
        if self._needs_no_data_set or self._has_image_folders() or unpacked.is_dir():
            return
        archive = self.root / source.filename
        if not archive.exists():
            remedy = (
                f"Put that archive, its folder {source.base_folder}/, or images in train/<class>/ and "
                f"test/<class>/ into {self.root.resolve()}, or point --data.root at a folder that holds them."
            )
            download([source.url], archive, source.tgz_md5, remedy)
        if not check_integrity(archive, source.tgz_md5):
            raise ValueError(f"{archive} fails its checksum. Delete it, and it will be downloaded again.")
        with TemporaryDirectory(dir=self.root, prefix=".unpack-") as scratch:
            extract_archive(archive, scratch)
            if not unpacked.is_dir():  # Another node that shares the folder may have been quicker.
                Path(scratch, source.base_folder).replace(unpacked)

    def read_split(self, split: Split) -> LabelledImages:
        if self._has_image_folders():
            return self._files(*find_labelled_images(self.root / split, self.classes))
        official = self._official(split)
        return torch.from_numpy(official.data).contiguous(), torch.tensor(official.targets)

    def _has_image_folders(self) -> bool:
        return (self.root / "train").is_dir()

    def _official(self, split: Split) -> datasets.CIFAR10:
        try:
            return self._source(self.root, train=split == "train")  # Verifies each file before unpickling it.
        except RuntimeError as error:
            raise ValueError(
                f"Files in {self.root / self._source.base_folder} are missing or fail their checksums. "
                "Delete that folder, and it will be fetched again."
            ) from error


class CIFAR100(CIFAR10):
    """CIFAR-100: like CIFAR-10, with 100 classes."""

    num_classes = 100
    mean = (0.5071, 0.4865, 0.4409)
    std = (0.2673, 0.2564, 0.2762)
    _source = datasets.CIFAR100
