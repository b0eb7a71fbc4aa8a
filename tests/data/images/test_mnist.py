import gzip
from unittest.mock import Mock
from urllib.error import URLError

import pytest
from torchvision import datasets

from nodeflow.data import MNIST, FashionMNIST
from tests.image_fixtures import md5, read_split, serving, write_mnist_files


@pytest.fixture(autouse=True)
def no_mirrors(monkeypatch):
    for source in (datasets.MNIST, datasets.FashionMNIST):
        monkeypatch.setattr(source, "mirrors", [])


def publish(source, folder, monkeypatch):
    """Make the files in `folder` the official ones."""
    monkeypatch.setattr(source, "resources", [(file.name, md5(file)) for file in folder.iterdir()])


def assert_is_the_miniature(data):
    images, labels = read_split(data, "test")
    assert images.shape == (20, 1, 28, 28)
    assert images[:, 0, 27, 27].tolist() == list(range(20))
    assert labels.tolist() == 2 * list(range(10))


@pytest.mark.parametrize("folder", [".", "FashionMNIST/raw"])
def test_the_original_files_are_read_where_they_lie(tmp_path, folder):
    write_mnist_files(tmp_path / folder)
    before = set(tmp_path.rglob("*"))
    assert_is_the_miniature(FashionMNIST(tmp_path))
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(("old", "new"), [("", ""), (".gz", ""), ("-idx", ".idx")])
def test_unpacked_files_are_read_under_their_usual_names(tmp_path, old, new):
    for file in list(write_mnist_files(tmp_path).iterdir()):
        file.write_bytes(gzip.decompress(file.read_bytes()))
        file.rename(tmp_path / (file.stem.replace(old, new) if old else file.name))
    assert_is_the_miniature(MNIST(tmp_path))


def test_missing_files_are_downloaded(tmp_path, monkeypatch):
    publish(datasets.MNIST, write_mnist_files(tmp_path / "server"), monkeypatch)
    with serving(tmp_path / "server") as address:
        monkeypatch.setattr(datasets.MNIST, "mirrors", [address])
        assert_is_the_miniature(MNIST(tmp_path / "data"))


def test_without_data_or_network_the_error_says_what_to_put_where(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets.MNIST, "mirrors", ["http://127.0.0.1/"])
    monkeypatch.setattr("nodeflow.data.images.download.urlopen", Mock(side_effect=URLError("no route")))
    with pytest.raises(FileNotFoundError, match=rf"no route.*t10k-labels-idx1-ubyte.gz into {tmp_path}"):
        MNIST(tmp_path).prepare_data()


def test_fashion_mnist_is_not_mistaken_for_mnist(tmp_path, monkeypatch):
    publish(datasets.FashionMNIST, write_mnist_files(tmp_path), monkeypatch)
    with pytest.raises(ValueError, match="belongs to FashionMNIST"):
        MNIST(tmp_path).setup("fit")


@pytest.mark.parametrize(
    "damage", [lambda packed: packed[:-20], lambda packed: gzip.decompress(packed)[:-1], lambda _: b"<html>"]
)
def test_a_damaged_file_is_named(tmp_path, damage):
    file = write_mnist_files(tmp_path) / "train-images-idx3-ubyte.gz"
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(ValueError, match=f"{file.name} is damaged"):
        MNIST(tmp_path).setup("fit")
