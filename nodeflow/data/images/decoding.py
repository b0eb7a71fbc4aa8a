"""Finding and decoding image files."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_only
from PIL import Image, ImageOps, UnidentifiedImageError
from rich.progress import track
from torch import Tensor

from nodeflow.data.images.depth import PixelRange, deep_pixels, is_deep, range_of, to_8_bit

# Pillow opens more, but some of its other formats run outside programs.
FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM")
SUFFIXES = frozenset(suffix for suffix, name in Image.registered_extensions().items() if name in FORMATS)
SYSTEM_FILES = frozenset({"__macosx", "thumbs.db", "desktop.ini"})
_NEARLY_BLACK = 64  # A 14-bit image stays below this level of 256 when it is read as 16 bits.


@dataclass(frozen=True)
class ImageFiles:
    """Files that index like a uint8 tensor [count, size, size, channels], decoding only what is asked for."""

    paths: Sequence[Path]
    size: int
    channels: int
    pixel_range: Callable[[], PixelRange | None]

    def __getitem__(self, indices: Tensor) -> Tensor:
        images = np.empty((len(indices), self.size, self.size, self.channels), np.uint8)
        hidden = getattr(rank_zero_only, "rank", 0) > 0 or not sys.stdout.isatty()
        progress = track(indices.tolist(), "Reading images", transient=True, disable=hidden)
        for row, index in enumerate(progress):
            images[row] = read_image(self.paths[index], self.size, self.channels, self.pixel_range)
        return torch.from_numpy(images)


def read_image(
    path: Path, size: int, channels: int, pixel_range: Callable[[], PixelRange | None] = lambda: None
) -> np.ndarray:
    """Decode a file as a viewer shows it, scaled and centre-cropped to uint8 [size, size, channels].

    `pixel_range` is called only for a file of more than 8 bits, since it may scan all the training images.
    """
    open_file = partial(Image.open, path, formats=FORMATS)
    with _error_context(path), open_file() as opened:
        deep = is_deep(opened)
        if deep and (black_and_white := pixel_range()):
            image = to_8_bit(deep_pixels(open_file), black_and_white)
        else:
            opened.draft(None, (4 * size, 4 * size))  # A large JPEG decodes far faster at a reduced scale.
            ImageOps.exif_transpose(opened, in_place=True)
            image = _top_8_bits(opened) if deep or opened.mode == "I" else opened
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        image = image.convert("RGB" if channels == 3 else "L")
    if image.size != (size, size):
        image = ImageOps.fit(image, (size, size))
    return np.asarray(image).reshape(size, size, channels)


def measure_pixel_range(paths: Iterable[Path]) -> PixelRange | None:
    """The range that suits those of the files that have more than 8 bits, if any has."""

    def deep_images() -> Iterator[np.ndarray]:
        for path in paths:
            open_file = partial(Image.open, path, formats=FORMATS)
            with _error_context(path), open_file() as opened:
                if is_deep(opened):
                    yield deep_pixels(open_file)

    return range_of(deep_images())


def find_images(folder: Path) -> list[Path]:
    """List the images in a folder and below it, in the same order on every system. A file lists itself."""
    if folder.is_file():
        return [folder]
    if not folder.is_dir():
        raise FileNotFoundError(
            f"There is no folder {folder.resolve()} to read images from, nor such a file."
        )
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


class _UnreadableError(ValueError):
    """An error that already names its file, and passes unchanged through the reading of another file."""


@contextmanager
def _error_context(path: Path) -> Iterator[None]:
    try:
        yield
    except _UnreadableError:
        raise
    except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        cause = str(error)
        if isinstance(error, UnidentifiedImageError):
            cause = f"it is damaged, or none of {', '.join(FORMATS)}, or a colour TIFF of more than 16 bits"
        raise _UnreadableError(
            f"Cannot read the image {path}: {cause}. Replace or remove the file."
        ) from error


def _top_8_bits(image: Image.Image) -> Image.Image:
    """Take 65535 for white. `Image.convert` would silently clip at 255."""
    if image.mode.startswith("I;16") or (image.mode, image.format) == ("I", "PPM"):
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    elif image.mode in ("I", "F"):
        raise ValueError("its pixels have no fixed range, which --data.pixel_range '[BLACK, WHITE]' gives")
    if np.asarray(image.convert("RGB")).max() < _NEARLY_BLACK:
        warnings.warn(
            "Some 16-bit images are nearly black, since this model takes 65535 for white. Unless it was "
            "trained on such images, give --data.pixel_range, such as '[0, 4095]' for 12 bits.",
            stacklevel=1,
        )
    return image


def check_fits_in_memory(shape: tuple[int, ...]) -> None:
    """Refuse uint8 images [count, size, size, channels] before any time goes into decoding them."""
    if not hasattr(os, "sysconf"):
        return
    needed, memory = np.prod(shape, dtype=float), os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > memory:
        raise MemoryError(
            f"{shape[0]:,} images of {shape[1]}x{shape[2]} pixels need {needed / 1e9:,.1f} GB, but there "
            f"are only {memory / 1e9:,.1f} GB of memory. Lower --data.image_size or --data.train_size."
        )
