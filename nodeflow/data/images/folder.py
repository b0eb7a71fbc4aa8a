"""A user's own images, in one folder for each class."""

import re
import warnings
from functools import cached_property
from pathlib import Path
from typing import Any

from nodeflow.data.images.base import ImageData, LabelledImages, Split
from nodeflow.data.images.decoding import find_classes, find_labelled_images

SPLIT_NAMES = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}
_HELD_OUT_NAMES = {*SPLIT_NAMES["val"], *SPLIT_NAMES["test"]}


class ImageFolder(ImageData):
    """Images of your own. The folders' names are the classes.

    Args:
        root: Folder with images in `<class>/`, or in `train/<class>/` and optionally `val/<class>/` and
            `test/<class>/`. A split without a folder is held out from the training images.
        image_size: Images are scaled and centre-cropped to a square of this many pixels a side.
        grayscale: Read one channel instead of three.
        test_fraction: Share of the images that is held out for testing where there is no test/ folder.
    """

    mean = (0.5,)
    std = (0.25,)

    def __init__(
        self,
        root: str | Path,
        *,
        image_size: int = 32,
        grayscale: bool = False,
        test_fraction: float = 0.1,
        **kwargs: Any,
    ) -> None:
        if image_size < 1:
            raise ValueError(f"image_size must be at least 1, got {image_size}.")
        if not 0 < test_fraction < 1:
            raise ValueError(f"test_fraction must lie between 0 and 1, got {test_fraction}.")
        self.image_size = image_size
        self.crop_padding = image_size // 8
        super().__init__(**kwargs)
        self.in_channels = 1 if grayscale else 3
        self.test_fraction = test_fraction
        self._root = Path(root).expanduser()
        if self.predict_root is None:  # Check the folders now, unless only new images are predicted.
            _ = self.classes

    @property
    def classes(self) -> list[str]:
        return self._classes

    @cached_property
    def _folders(self) -> dict[str, Path]:
        return _find_splits(self._root)

    @cached_property
    def _classes(self) -> list[str]:
        classes = find_classes(self._folders["train"])
        if len(classes) < 2:
            raise ValueError(
                f"{self._folders['train']} must hold one folder of images for each of at least two classes, "
                f"such as cat/ and dog/, but holds {classes or 'none'}."
            )
        return classes

    @property
    def held_out_fractions(self) -> dict[Split, float]:
        shares: dict[Split, float] = {"test": self.test_fraction, "val": self.val_fraction}
        return {split: share for split, share in shares.items() if split not in self._folders}

    def read_split(self, split: Split) -> LabelledImages:
        return self._files(*find_labelled_images(self._folders[split], self.classes))


def _find_splits(root: Path) -> dict[str, Path]:
    """The folder of each split that has one."""
    if not root.is_dir():
        raise FileNotFoundError(f"There is no folder {root.resolve()}. Point --data.root at your images.")
    names = find_classes(root)
    folders = {
        split: root / name
        for name in names
        for split, spellings in SPLIT_NAMES.items()
        if name.lower() in spellings
    }
    # A folder train/ with no sub-folders, next to car/ and ship/, is a class and not a split.
    if "train" in folders and (find_classes(folders["train"]) or len(folders) > 1):
        if unused := [name for name in names if root / name not in folders.values()]:
            warnings.warn(f"Left out {unused} in {root}: only train/, val/ and test/ count.", stacklevel=3)
        return folders
    if suspects := [name for name in names if _HELD_OUT_NAMES & set(re.split("[-_ ]", name.lower()))]:
        warnings.warn(
            f"{root / suspects[0]} is read as a class. If it is a split, arrange the images as "
            "train/<class>/, val/<class>/ and test/<class>/.",
            stacklevel=3,
        )
    return {"train": root}
