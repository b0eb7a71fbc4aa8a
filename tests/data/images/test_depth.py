"""Files of more than 8 bits. Pillow cannot write most of them, so their bytes are put together here."""

import struct
import zlib

import numpy as np
import pytest
from PIL import ExifTags, Image

from nodeflow.data import ImageFolder
from nodeflow.data.images.decoding import measure_pixel_range, read_image
from tests.image_fixtures import read_split

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RAMP = np.linspace(0, 1, 64).reshape(8, 8)
COLOURS = np.dstack([RAMP, RAMP.T, RAMP[::-1]])


def write_png(path, pixels):
    def chunk(kind, content):
        return (
            struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))
        )

    height, width, channels = pixels.shape
    header = struct.pack(">2I5B", width, height, 16, {2: 4, 3: 2, 4: 6}[channels], 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
    path.write_bytes(
        b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b"")
    )


def write_ppm(path, pixels):
    path.write_bytes(b"P6 8 8 65535\n" + pixels.astype(">u2").tobytes())


def tiff_writer(order, compressed=False, planar=False):
    def write(path, pixels):
        planes = np.moveaxis(pixels, 2, 0) if planar else [pixels]
        strips = [(zlib.compress if compressed else bytes)(p.astype(f"{order}u2").tobytes()) for p in planes]
        lengths = [len(strip) for strip in strips]
        starts = (32 + np.cumsum([0, *lengths[:-1]])).tolist()
        lists = struct.pack(f"{order}6I", *(starts * 3)[:3], *(lengths * 3)[:3])
        tags = {256: 8, 257: 8, 258: 16, 259: 8 if compressed else 1, 262: 2, 277: 3, 278: 8, 284: 1 + planar}
        tags |= {273: 8, 279: 20} if planar else {273: 32, 279: lengths[0]}
        entries = [
            struct.pack(f"{order}2H2I", tag, 4, len(strips) if tag in (273, 279) else 1, value)
            for tag, value in sorted(tags.items())
        ]
        header = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HI", 42, 32 + sum(lengths))
        directory = struct.pack(f"{order}H", len(entries)) + b"".join(entries) + bytes(4)
        path.write_bytes(header + lists + b"".join(strips) + directory)

    return write


def read_alone(path, channels):
    return read_image(path, 8, channels, lambda: measure_pixel_range([path]))


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.pgm"])
def test_grey_of_any_depth_fills_the_range(tmp_path, name, bits):
    dtype = np.int32 if name == "a.pgm" else np.uint16
    Image.fromarray((RAMP * (2**bits - 1)).round().astype(dtype)).save(tmp_path / name)
    np.testing.assert_allclose(read_alone(tmp_path / name, 1)[..., 0], 255 * RAMP, atol=0.7)


@pytest.mark.parametrize(
    "write",
    [
        write_png,
        write_ppm,
        *(tiff_writer(order, *kind) for order in "<>" for kind in [(), (True,), (False, True)]),
    ],
)
def test_colour_of_12_bits_keeps_its_fine_levels(tmp_path, write):
    write(tmp_path / "a", (COLOURS * 4095).round())
    np.testing.assert_allclose(read_alone(tmp_path / "a", 3), 255 * COLOURS, atol=0.6)


def test_compressed_colour_planes_keep_their_contrast_in_coarser_levels(tmp_path):
    tiff_writer("<", compressed=True, planar=True)(tmp_path / "a", (COLOURS * 4095).round())
    np.testing.assert_allclose(read_alone(tmp_path / "a", 3), 255 * COLOURS, atol=16)


@pytest.mark.parametrize("values", [RAMP[..., None], COLOURS])
def test_opacity_is_no_brightness(tmp_path, values):
    opaque = RAMP > 0.2
    write_png(tmp_path / "a.png", np.dstack([(values * 4095).round(), opaque * 65535]))
    expected = np.where(opaque[..., None], 255 * values, 255)
    np.testing.assert_allclose(read_alone(tmp_path / "a.png", values.shape[2]), expected, atol=0.6)


@pytest.mark.parametrize(
    ("dtype", "black", "white"),
    [(np.float32, 0, 1), (np.float32, 0, 255), (np.float32, 0, 1e-3), (np.int32, -1000, 3000),
     (np.int32, 0, 2**20 - 1), (np.uint16, 29000, 31000)],
)  # fmt: skip
def test_floats_signed_values_and_narrow_bands_fill_the_range(tmp_path, dtype, black, white):
    Image.fromarray((black + RAMP * (white - black)).astype(dtype)).save(tmp_path / "a.tif")
    np.testing.assert_allclose(read_alone(tmp_path / "a.tif", 1)[..., 0], 255 * RAMP, atol=0.7)


def test_a_missing_value_is_black(tmp_path):
    Image.fromarray(np.where(RAMP < 0.1, np.nan, RAMP).astype(np.float32)).save(tmp_path / "a.tif")
    np.testing.assert_allclose(
        read_alone(tmp_path / "a.tif", 1)[..., 0], 255 * RAMP * (RAMP >= 0.1), atol=0.6
    )


def test_a_deep_image_is_turned_upright(tmp_path):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    Image.fromarray(np.rot90(RAMP * 4095).astype(np.uint16)).save(tmp_path / "a.png", exif=exif)
    np.testing.assert_allclose(read_alone(tmp_path / "a.png", 1)[..., 0], 255 * RAMP, atol=0.7)


@pytest.fixture
def camera(tmp_path):
    """Bright and dim images of a 12-bit camera, and a dim new one."""
    for name, white in {"train/bright": 4000, "train/dim": 400, "test/dim": 400, "../new": 400}.items():
        (folder := (tmp_path / "camera" / name).resolve()).mkdir(parents=True)
        for index in range(3):
            Image.fromarray((RAMP * white).astype(np.uint16)).save(folder / f"{index}.png")
    return tmp_path / "camera"


def brightest(data, split):
    return set(read_split(data, split)[0].amax((1, 2, 3)).tolist())


def folder(root, **settings):
    return ImageFolder(root, image_size=8, crop_padding=0, predict_root=root.parent / "new", **settings)


def test_dim_images_stay_dim_in_every_split(camera):
    assert brightest(folder(camera), "train") == {249, 25}
    assert brightest(folder(camera), "test") == brightest(folder(camera), "predict") == {25}


def test_the_stored_range_outlasts_the_training_images_and_gives_way_to_a_given_one(camera):
    trained = folder(camera)
    read_split(trained, "train")
    for path in (camera / "train/bright").iterdir():
        Image.new("L", (8, 8)).save(path)
    for settings, expected in [({}, {25}), ({"pixel_range": (0, 400)}, {255})]:
        data = folder(camera, **settings)
        data.load_state_dict(trained.state_dict())
        assert brightest(data, "predict") == expected


def test_images_that_do_not_suit_the_range_draw_a_warning(camera):
    with pytest.warns(UserWarning, match="outside the pixel values 0 to 255"):
        read_split(folder(camera, pixel_range=(0, 255)), "predict")
    with pytest.warns(UserWarning, match="nearly black"):
        read_image(camera / "test/dim/0.png", 8, 1)


def test_a_damaged_file_is_named_and_not_the_one_that_led_to_it(camera):
    (camera / "train/dim/2.png").write_bytes(b"?")
    with pytest.raises(ValueError, match=r"^Cannot read the image \S*train.dim.2\.png: it is damaged"):
        read_split(folder(camera), "test")


@pytest.mark.parametrize("pixel_range", [(4095, 0), (0, float("inf")), (4095,)])
def test_a_bad_range_is_named(camera, pixel_range):
    with pytest.raises(ValueError, match="pixel_range"):
        folder(camera, pixel_range=pixel_range)
