"""Small image data sets on disk, in the layouts that the DataModules read."""

import gzip
import hashlib
import os
import struct
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from unittest.mock import patch

import numpy as np
import torch
from PIL import Image


def write_class_folders(folder, classes, count, size=32):
    """Write `count` images for each class, whose red channel is twice the class's position."""
    generator = np.random.default_rng(0)
    for label, name in enumerate(classes):
        (folder / name).mkdir(parents=True)
        for index in range(count):
            pixels = generator.integers(256, size=(size, size, 3), dtype=np.uint8)
            pixels[..., 0] = 2 * label
            Image.fromarray(pixels).save(folder / name / f"{index}.png")
    return folder


def write_split_folders(root, num_classes, train=3, test=1):
    classes = [f"class{label:03}" for label in range(num_classes)]
    write_class_folders(root / "train", classes, train)
    write_class_folders(root / "test", classes, test)
    return root


def write_mnist_files(root, count=20):
    """Write the four gzipped IDX files; every pixel of image i is i, and its label is i % 10."""
    root.mkdir(parents=True, exist_ok=True)
    for prefix in ("train", "t10k"):
        images = struct.pack(">4I", 0x803, count, 28, 28) + b"".join(bytes([i]) * 784 for i in range(count))
        labels = struct.pack(">2I", 0x801, count) + bytes(i % 10 for i in range(count))
        (root / f"{prefix}-images-idx3-ubyte.gz").write_bytes(gzip.compress(images))
        (root / f"{prefix}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(labels))
    return root


def read_split(data, split):
    """One pass over a split, as pixel values from 0 to 255 and labels."""
    data.prepare_data()
    data.setup({"train": "fit", "val": "validate"}.get(split, split))
    images, labels = map(torch.cat, zip(*getattr(data, f"{split}_dataloader")(), strict=True))
    mean, std = (torch.tensor(values)[:, None, None] for values in (data.mean, data.std))
    return ((images * std + mean) * 255).round(), labels


def md5(path):
    return hashlib.md5(path.read_bytes()).hexdigest()


@contextmanager
def serving(folder):
    """Serve a folder on the loopback interface, and yield its address."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            with patch.dict(os.environ, no_proxy="127.0.0.1"):
                yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()
