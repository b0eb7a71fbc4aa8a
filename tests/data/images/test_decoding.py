import numpy as np
import pytest
from PIL import ExifTags, Image

from nodeflow.data.images.decoding import read_image

RAMP = np.arange(0, 256, 4, dtype=np.uint8).reshape(8, 8)


@pytest.mark.parametrize(
    ("mode", "name"),
    [("L", "a.png"), ("RGBA", "a.png"), ("P", "a.gif"), ("CMYK", "a.tif"), ("RGB", "a.bmp"), ("LA", "a.png")],
)
def test_every_colour_mode_reads_alike(tmp_path, mode, name):
    Image.fromarray(RAMP).convert(mode).save(tmp_path / name)
    assert (read_image(tmp_path / name, 8, 3) == RAMP[..., None]).all()


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.pgm"])
def test_sixteen_bits_are_scaled_rather_than_clipped(tmp_path, name):
    dtype = np.int32 if name == "a.pgm" else np.uint16  # from which every Pillow writes 16 bits
    Image.fromarray(RAMP.astype(dtype) * 257).save(tmp_path / name)
    assert (read_image(tmp_path / name, 8, 1)[..., 0] == RAMP).all()


def test_a_transparent_background_is_white(tmp_path):
    Image.new("RGBA", (8, 8), (0, 0, 0, 0)).save(tmp_path / "a.png")
    assert (read_image(tmp_path / "a.png", 8, 3) == 255).all()


def test_a_photograph_taken_sideways_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    Image.fromarray(np.rot90(RAMP)).save(tmp_path / "a.jpg", exif=exif, quality=100)
    np.testing.assert_allclose(read_image(tmp_path / "a.jpg", 8, 1)[..., 0], RAMP, atol=2)


def test_a_wide_image_is_cropped_to_its_centre(tmp_path):
    Image.fromarray(np.pad(RAMP, ((0, 0), (5, 5)))).save(tmp_path / "a.png")
    assert (read_image(tmp_path / "a.png", 8, 1)[..., 0] == RAMP).all()


@pytest.mark.parametrize("kept", [0, 10, 0.6])
@pytest.mark.parametrize("name", ["broken.jpg", "broken.png"])
def test_a_corrupt_image_is_named(tmp_path, name, kept):
    path = tmp_path / name
    Image.fromarray(np.random.default_rng(0).integers(256, size=(64, 64), dtype=np.uint8)).save(path)
    content = path.read_bytes()
    path.write_bytes(content[: kept if isinstance(kept, int) else int(kept * len(content))])
    with pytest.raises(ValueError, match=name):
        read_image(path, 32, 3)


def test_floating_point_pixels_are_refused(tmp_path):
    Image.fromarray(RAMP / np.float32(255)).save(tmp_path / "a.tif")
    with pytest.raises(ValueError, match=r"a\.tif.*no fixed range"):
        read_image(tmp_path / "a.tif", 8, 1)
