"""A user's own images, in one folder for each class."""

from pathlib import Path
from typing import Any

from nodeflow.data.image_files import ImageFiles, find_classes, find_labelled_images
from nodeflow.data.images import ImageData, Samples, Split

SPLIT_NAMES = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation"),
    "test": ("test", "testing"),
}


class ImageFolder(ImageData):
    """Images of your own. The folders' names are the classes."""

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
        """Find the classes.

        Args:
            root: Folder with images in <class>/, or in train/<class>/ and optionally val/<class>/ and
                test/<class>/. A split without a folder is held out from the training images.
            image_size: Images are scaled and centre-cropped to a square of this many pixels a side.
            grayscale: Read one channel instead of three.
            test_fraction: Share of the images that is held out for testing where there is no test/ folder.
        """
        if image_size < 1:
            raise ValueError(f"image_size must be at least 1, got {image_size}.")
        if not 0 < test_fraction < 1:
            raise ValueError(f"test_fraction must lie between 0 and 1, got {test_fraction}.")
        self.image_size = image_size
        self.crop_padding = image_size // 8
        super().__init__(**kwargs)
        self.in_channels = 1 if grayscale else 3
        self.test_fraction = test_fraction
        self._folders = _find_splits(Path(root).expanduser())
        self._classes = find_classes(self._folders["train"])
        if len(self._classes) < 2:
            raise ValueError(
                f"{self._folders['train']} must hold one folder of images for each of at least two classes, "
                f"such as cat/ and dog/, but holds {self._classes or 'none'}."
            )

    @property
    def classes(self) -> list[str]:
        return self._classes

    def _read(self, split: Split) -> Samples:
        if "test" in self._folders:
            return self._read_folder(split)
        train, test = self._read_folder("train").hold_out(self.test_fraction, self.split_seed)
        return train if split == "train" else test

    def _train_and_val(self) -> tuple[Samples, Samples]:
        if "val" in self._folders:
            return self._read("train"), self._read_folder("val")
        return super()._train_and_val()

    def _read_folder(self, split: str) -> Samples:
        paths, labels = find_labelled_images(self._folders[split], self.classes)
        return Samples.of(ImageFiles(paths, self.image_size, self.in_channels), labels)


def _find_splits(root: Path) -> dict[str, Path]:
    """The folder of each split that has one."""
    if not root.is_dir():
        raise FileNotFoundError(f"There is no folder {root.resolve()}. Point --data.root at your images.")
    folders = {
        split: root / name
        for name in find_classes(root)
        for split, spellings in SPLIT_NAMES.items()
        if name.lower() in spellings
    }
    # A train/ without folders of its own, beside car/ and ship/, is a class.
    if "train" in folders and (find_classes(folders["train"]) or len(folders) > 1):
        return folders
    return {"train": root}
