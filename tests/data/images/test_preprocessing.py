import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

from nodeflow.data import Preprocessing


def as_batch(image):
    return torch.tensor(np.atleast_3d(image)).movedim(2, 0)[None]


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA"])
@pytest.mark.parametrize("wanted", ["L", "RGB"])
@pytest.mark.parametrize(("given", "size"), [((8, 8), 8), ((40, 24), 8), ((4, 6), 8), ((24, 24), (4, 8))])
def test_a_tensor_becomes_what_pillow_makes_of_its_file(mode, wanted, given, size):
    pixels = np.random.default_rng(0).integers(60, 200, (*given, 4), dtype=np.uint8)
    image = Image.fromarray(pixels).convert(mode)
    opaque = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    preprocessing = Preprocessing(size, len(wanted))
    cropped = (
        ImageOps.fit(opaque.convert(wanted), (min(given),) * 2) if size == 8 else opaque.crop((0, 6, 24, 18))
    )
    expected = cropped.convert(wanted).resize(preprocessing.size[::-1])
    torch.testing.assert_close(
        255 * preprocessing(as_batch(image)), as_batch(expected).float(), atol=2, rtol=0
    )


@pytest.mark.parametrize(
    ("images", "message"),
    [
        (torch.full((1, 3, 8, 8), 255.0), "from 0 to 1.*to 255"),
        (torch.full((1, 3, 8, 8), 4095), "from 0 to 1.*to 4095"),
        (torch.full((1, 3, 8, 8), -1.0), "do not normalise"),
        (torch.full((1, 3, 8, 8), torch.nan), "nan"),
        (torch.zeros(1, 8, 8, 3), "movedim"),
        (torch.zeros(8, 8), "N x C x H x W"),
        (torch.zeros(0, 3, 8, 8), "not empty"),
    ],
)
def test_images_that_would_be_misread_are_refused(images, message):
    with pytest.raises(ValueError, match=message):
        Preprocessing(8, 3)(images)


@pytest.mark.parametrize(
    ("settings", "message"), [({"mean": (0.1, 0.2)}, "mean must"), ({"std": 0}, "positive")]
)
def test_a_bad_setting_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        Preprocessing(8, 3, **settings)
