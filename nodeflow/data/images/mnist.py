"""MNIST (LeCun et al., 1998) and Fashion-MNIST (Xiao et al., 2017)."""

import gzip
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchvision import datasets
from torchvision.datasets.utils import check_integrity

from nodeflow.data.images.base import ImageData, LabelledImages, Split
from nodeflow.data.images.download import download


class MNIST(ImageData):
    """MNIST: 60,000 training and 10,000 test digits of 28x28 pixels.

    The data is downloaded to `root` if it is not there.

    Args:
        root: Folder with the four original *-ubyte.gz files, packed or unpacked, or torchvision's root.
    """

    image_size = 28
    in_channels = 1
    mean = (0.1307,)
    std = (0.3081,)
    crop_padding = 2
    _source = datasets.MNIST

    def __init__(self, root: str | Path = "data", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.root = Path(root).expanduser()
        self._downloads = self.root / self._source.__name__ / "raw"

    @property
    def classes(self) -> list[str]:
        return [name.split(" - ")[0] for name in self._source.classes]  # torchvision has "7 - seven".

    def prepare_data(self) -> None:
        if self._needs_no_data_set:
            return
        names, root = ", ".join(name for name, _ in self._source.resources), self.root.resolve()
        remedy = f"Put {names} into {root}, or point --data.root at a folder that holds them."
        for name, md5 in self._source.resources:
            if not self._locate(name).exists():
                urls = [mirror + name for mirror in self._source.mirrors]
                download(urls, self._downloads / name, md5, remedy)

    def read_split(self, split: Split) -> LabelledImages:
        prefix = "train" if split == "train" else "t10k"
        image_file = self._locate(f"{prefix}-images-idx3-ubyte.gz")
        label_file = self._locate(f"{prefix}-labels-idx1-ubyte.gz")
        # The two data sets have the same file names, so one is easily taken for the other.
        for other in {datasets.MNIST, datasets.FashionMNIST} - {self._source}:
            if any(check_integrity(label_file, md5) for _, md5 in other.resources):
                raise ValueError(f"{label_file} belongs to {other.__name__}. Choose another --data.root.")
        images, labels = _read_idx(image_file, dimensions=3), _read_idx(label_file, dimensions=1)
        if len(images) != len(labels):
            raise ValueError(
                f"{image_file} has {len(images)} images, but {label_file} has {len(labels)} labels."
            )
        return images[..., None], labels.long()

    def _locate(self, name: str) -> Path:
        """Where a file is, or else where it will be downloaded to."""
        unpacked = name.removesuffix(".gz")
        spellings = (name, unpacked, unpacked.replace("-idx", ".idx"))
        places = (folder / spelling for folder in (self._downloads, self.root) for spelling in spellings)
        return next(filter(Path.is_file, places), self._downloads / name)


class FashionMNIST(MNIST):
    """Fashion-MNIST: 60,000 training and 10,000 test pictures of clothes, of 28x28 pixels."""

    mean = (0.2860,)
    std = (0.3530,)
    flip = True
    _source = datasets.FashionMNIST


def _read_idx(path: Path, dimensions: int) -> Tensor:
    """Read an IDX file of bytes, gzipped or not: browsers unpack some downloads without renaming them."""
    content = path.read_bytes()
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        if not content.startswith(bytes([0, 0, 8, dimensions])):
            raise ValueError("it lacks the IDX header")
        shape = np.frombuffer(content, ">u4", count=dimensions, offset=4)
        return torch.tensor(np.frombuffer(content, np.uint8, offset=4 + shape.nbytes).reshape(shape))
    except (OSError, EOFError, zlib.error, ValueError) as error:
        raise ValueError(
            f"{path} is damaged: {error}. Delete it, and it will be downloaded again."
        ) from error
