"""Finding and decoding image files."""

import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_only
from PIL import Image, ImageOps
from rich.progress import track
from torch import Tensor

# Pillow opens more, but some of its other formats run outside programs.
FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
SUFFIXES = frozenset(suffix for suffix, name in Image.registered_extensions().items() if name in FORMATS)
SYSTEM_FILES = frozenset({"__macosx", "thumbs.db", "desktop.ini"})


@dataclass(frozen=True)
class ImageFiles:
    """Files that index like a uint8 tensor [count, size, size, channels], decoding only what is asked for."""

    paths: Sequence[Path]
    size: int
    channels: int

    def __getitem__(self, indices: Tensor) -> Tensor:
        shape = (len(indices), self.size, self.size, self.channels)
        _check_fits_in_memory(shape)
        images = np.empty(shape, np.uint8)
        hidden = getattr(rank_zero_only, "rank", 0) > 0 or not sys.stdout.isatty()
        progress = track(indices.tolist(), "Reading images", transient=True, disable=hidden)
        for row, index in enumerate(progress):
            images[row] = read_image(self.paths[index], self.size, self.channels)
        return torch.from_numpy(images)


def read_image(path: Path, size: int, channels: int) -> np.ndarray:
    """Decode a file as a viewer shows it, scaled and centre-cropped to uint8 [size, size, channels]."""
    try:
        with Image.open(path, formats=FORMATS) as opened:
            opened.draft(None, (4 * size, 4 * size))  # A large JPEG decodes far faster at a reduced scale.
            ImageOps.exif_transpose(opened, in_place=True)
            image = _opaque_8_bit(opened).convert("RGB" if channels == 3 else "L")
    except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        raise ValueError(f"Cannot read the image {path}: {error}. Replace or remove the file.") from error
    if image.size != (size, size):
        image = ImageOps.fit(image, (size, size))
    return np.asarray(image).reshape(size, size, channels)


def find_images(folder: Path) -> list[Path]:
    """List the images in a folder and below it, in the same order on every system."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder.resolve()} to read images from.")
    images: list[Path] = []
    others: list[Path] = []
    for parent, folders, files in os.walk(folder, onerror=_fail, followlinks=True):
        folders[:] = sorted(filter(_is_visible, folders))
        for name in sorted(filter(_is_visible, files)):
            path = Path(parent, name)
            (images if path.suffix.lower() in SUFFIXES else others).append(path)
    if not images:
        raise FileNotFoundError(f"There are no images ({', '.join(FORMATS)}) in {folder}.")
    if others:
        warnings.warn(
            f"Left out {len(others)} file(s) in {folder}, such as {others[0].name}: "
            f"only {', '.join(FORMATS)} images are read.",
            stacklevel=2,
        )
    return images


def find_classes(folder: Path) -> list[str]:
    """List a folder's sub-folders, whose names are the classes."""
    return sorted(path.name for path in folder.iterdir() if path.is_dir() and _is_visible(path.name))


def find_labelled_images(folder: Path, classes: Sequence[str]) -> tuple[list[Path], Tensor]:
    """List the images in `folder/<class>/` with their labels."""
    present = find_classes(folder) if folder.is_dir() else []
    if not present:
        raise FileNotFoundError(f"{folder} must hold one folder of images for each class, but holds none.")
    if unknown := [name for name in present if name not in classes]:
        raise ValueError(
            f"{folder} has classes that the training set lacks: {unknown}. Rename or remove them."
        )
    by_class = [[(path, classes.index(name)) for path in find_images(folder / name)] for name in present]
    # The classes take turns, so that the first few batches are a fair sample.
    samples = [sample for turn in zip_longest(*by_class) for sample in turn if sample]
    return [path for path, _ in samples], torch.tensor([label for _, label in samples])


def _fail(error: OSError) -> None:
    """Left to itself, `os.walk` skips a folder that it cannot read."""
    raise error


def _is_visible(name: str) -> bool:
    return not name.startswith(".") and name.lower() not in SYSTEM_FILES


def _opaque_8_bit(image: Image.Image) -> Image.Image:
    """Handle the modes that `Image.convert` would silently clip or strip."""
    if image.mode.startswith("I;16") or (image.mode, image.format) == ("I", "PPM"):
        return Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    if image.mode in ("I", "F"):
        raise ValueError("its pixels have no fixed range; save it as a PNG of 8 or 16 bits")
    if image.has_transparency_data:
        return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image


def _check_fits_in_memory(shape: tuple[int, ...]) -> None:
    if not hasattr(os, "sysconf"):
        return
    needed, memory = np.prod(shape, dtype=float), os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > memory:
        raise MemoryError(
            f"{shape[0]:,} images of {shape[1]}x{shape[2]} pixels need {needed / 1e9:,.1f} GB, but there "
            f"are only {memory / 1e9:,.1f} GB of memory. Lower --data.image_size or --data.train_size."
        )
