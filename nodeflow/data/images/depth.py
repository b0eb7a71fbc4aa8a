"""Images of more than 8 bits, whose files do not say which value is white: a 12-bit camera writes 16."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from PIL import Image, ImageOps
from PIL.ImageFile import ImageFile
from PIL.TiffImagePlugin import BITSPERSAMPLE

PixelRange = tuple[float, float]

_OTHER_ORDER = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}
_LEAST_FILL = 0.25  # Images that fill less of their bit depth's range are stretched, or they would look flat.
_MOST_CLIPPED = 0.1


def is_deep(image: ImageFile) -> bool:
    """Whether a file that is open, and not yet decoded, has more than 8 bits and no scale of its own."""
    if image.format == "PPM" and image.mode != "F":  # Pillow applies any other maximum in its header
        return image.tile[0][3] in ("I;16B", ("L", 65535), ("RGB", 65535)) and image.tile[0][0] != "ppm_plain"
    if image.mode.startswith(("I", "F")):
        return True
    if image.format not in ("PNG", "TIFF") or image.mode not in ("RGB", "RGBA") or not image.tile:
        return False
    layout = _layout(image.tile[0])
    if len(layout) == 1:  # a TIFF with a plane for each colour
        return image.tag_v2[BITSPERSAMPLE][0] == 16  # type: ignore[attr-defined]
    return ";16" in layout and not layout.startswith("RGBa")


def deep_pixels(open_file: Callable[[], ImageFile]) -> np.ndarray:
    """The upright values [height, width, channels]. A second or fourth channel is opacity, from 0 to 255."""
    with open_file() as image:
        if image.mode not in ("RGB", "RGBA"):
            return _upright(image)[..., None]
        if _layout(image.tile[0]) == "LA;16B":  # Read the four bytes of grey and alpha as if they were RGBA.
            image.tile = [_with_layout(tile, "RGBA") for tile in image.tile]
            parts = _upright(image).astype(np.uint16)
            return np.dstack([parts[..., 0] << 8 | parts[..., 1], parts[..., 2]])
    high, low = (_colour_bytes(open_file, swap).astype(np.uint16) for swap in (False, True))
    return np.dstack([high[..., :3] << 8 | low[..., :3], high[..., 3:]])


def range_of(images: Iterable[np.ndarray]) -> PixelRange | None:
    """One range for all images, which keeps their relative brightness: the smallest bit depth that fits."""
    low, high = math.inf, -math.inf
    for pixels in images:
        values = _without_opacity(pixels)
        if (values := values[np.isfinite(values)]).size:
            low, high = min(low, float(values.min())), max(high, float(values.max()))
    if low > high:
        return None
    white = 2.0 ** max(1, math.ceil(high)).bit_length() - 1
    return (low, high) if low < high and (low < 0 or high - low < _LEAST_FILL * white) else (0.0, white)


def to_8_bit(pixels: np.ndarray, pixel_range: PixelRange) -> Image.Image:
    """Map `pixel_range` to 0 to 255. What is not a number becomes black."""
    (low, high), values = pixel_range, _without_opacity(pixels)
    levels = np.nan_to_num((values.astype(float) - low) * (255 / (high - low))).clip(-1, 256).round()
    if np.mean((levels < 0) | (levels > 255)) > _MOST_CLIPPED:
        warnings.warn(
            f"Some images lie well outside the pixel values {low:g} to {high:g} that the model takes, and "
            "are clipped. If they are from another camera, give its --data.pixel_range '[BLACK, WHITE]'.",
            stacklevel=1,
        )
    channels = np.dstack([levels.clip(0, 255), pixels[..., values.shape[2] :]]).astype(np.uint8)
    return Image.fromarray(channels[..., 0] if channels.shape[2] == 1 else channels)


def _without_opacity(pixels: np.ndarray) -> np.ndarray:
    return pixels[..., : 1 if pixels.shape[2] < 3 else 3]


def _upright(image: ImageFile) -> np.ndarray:
    ImageOps.exif_transpose(image, in_place=True)
    return np.asarray(image)


def _colour_bytes(open_file: Callable[[], ImageFile], swap: bool) -> np.ndarray:
    """Pillow keeps only the high byte of a colour. Told the wrong byte order, it keeps the low one."""
    with open_file() as image:
        little_endian = image.format == "TIFF" and image.tag_v2.prefix == b"II"  # type: ignore[attr-defined]
        tiles = []
        for tile in image.tile:
            colours, _, order = _layout(tile).partition(";16")
            order = order or ("L" if little_endian else "B")
            tiles.append(_with_layout(tile, f"{colours};16{_OTHER_ORDER[order] if swap else order}"))
        image.tile = tiles
        return _upright(image)


def _layout(tile: Any) -> str:
    """Pillow's name for how a part of the file holds its pixels, such as RGB;16B."""
    return tile[3] if isinstance(tile[3], str) else tile[3][0]


def _with_layout(tile: Any, layout: str) -> Any:
    decoder, box, offset, arguments = tile
    if decoder == "ppm":
        decoder, arguments = "raw", layout
    arguments = layout if isinstance(arguments, str) else (layout, *arguments[1:])
    return getattr(tile, "_make", tuple)((decoder, box, offset, arguments))  # Pillow 10 has plain tuples
