"""The handwritten digits that ship with scikit-learn (Alpaydin and Kaynak, 1998)."""

import torch

from nodeflow.data.images.base import ImageData, LabelledImages, Split


class Digits(ImageData):
    """1,797 digits of 8x8 pixels, which need no download. A fifth of them is the test split."""

    image_size = 8
    in_channels = 1
    mean = (0.305,)
    std = (0.376,)

    @property
    def classes(self) -> list[str]:
        return list("0123456789")

    @property
    def held_out_fractions(self) -> dict[Split, float]:
        return {"test": 0.2, "val": self.val_fraction}

    def read_split(self, split: Split) -> LabelledImages:
        from sklearn.datasets import load_digits  # Slow to import, and no other recipe needs it.

        digits = load_digits()
        images = (torch.from_numpy(digits.images) * 255 / 16).round().to(torch.uint8)
        return images[..., None], torch.from_numpy(digits.target).long()
