"""The data of the stored runs. Their scores depend on every value, so it is arithmetic and never changes."""

import shutil
import struct
from pathlib import Path

import numpy as np
from PIL import Image

from tests.equations import Drug

FORMAT_1 = Path(__file__).resolve().parent / "format_1"
FORMAT_2 = FORMAT_1.with_name("format_2")


class InfusedDrug(Drug):
    """With a pump, so that it has every kind of input."""

    def dynamics(self, t, z, u):
        return u["pump"] - self.rate * z


def pattern(number, *shape, levels=256):
    """Stripes whose spacing and brightness depend on `number`."""
    return (np.arange(np.prod(shape)) * (7 + 2 * number) % (levels * (2 + number % 3) // 4)).reshape(shape)


def write_images(folder, classes, count, shape, dtype=np.uint8, levels=256):
    for label in range(classes):
        (folder / f"class{label:03}").mkdir(parents=True)
        for index in range(count):
            pixels = pattern(label + 3 * index, *shape, levels=levels).astype(dtype)
            Image.fromarray(pixels).save(folder / f"class{label:03}/{index}.png")


def write_data(folder):
    """Fill a working directory for the stored runs, whose settings have relative paths."""
    for table in FORMAT_1.glob("*.csv"):
        shutil.copy(table, folder)
    readings = [
        f"{sensor},{hour},{1.1 + np.sin(hour * np.pi / 3) + hour * hour * sensor % 7 / 20:.3f}\n"
        for sensor in (1, 2, 3)
        for hour in range(60)
    ]
    (folder / "sensors.csv").write_text("id,time,reading\n" + "".join(readings), encoding="utf-8")
    rows = [
        f"{i},{hour},{1 + i / 5},{10 * (hour % 3 == 0)},{hour % 2},{(9 + hour * i % 4) / 2}\n"
        for i in (1, 2)
        for hour in range(6)
    ]
    (folder / "doses.csv").write_text("id,time,weight,dose,pump,conc\n" + "".join(rows), encoding="utf-8")
    for split in ("train", "test"):
        write_images(folder / "cifar10" / split, 10, 2, (32, 32, 3))
        write_images(folder / "cifar100" / split, 100, 1, (32, 32, 3))
    write_images(folder / "photos", 3, 8, (12, 18, 3))
    write_images(folder / "camera", 2, 12, (12, 12), np.uint16, levels=4096)
    (folder / "mnist").mkdir()
    for prefix in ("train", "t10k"):
        images = np.stack([pattern(number, 28, 28) for number in range(20)]).astype(np.uint8).tobytes()
        (folder / f"mnist/{prefix}-images-idx3-ubyte").write_bytes(
            struct.pack(">4I", 0x803, 20, 28, 28) + images
        )
        (folder / f"mnist/{prefix}-labels-idx1-ubyte").write_bytes(
            struct.pack(">2I", 0x801, 20) + bytes(range(10)) * 2
        )
    (folder / "data/hopper").mkdir(parents=True)
    sequence, step, column = np.ogrid[:10, :200, :14]
    swings = np.sin(0.01 * (1 + column) * step + sequence) + 0.1 * column
    np.save(folder / "data/hopper/sequences_10.npy", swings.astype(np.float32))
