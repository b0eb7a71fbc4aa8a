import pickle
import shutil
import tarfile
from unittest.mock import Mock
from urllib.error import URLError

import numpy as np
import pytest

from nodeflow.data import CIFAR10, CIFAR100
from tests.image_fixtures import md5, read_split, serving, write_split_folders

PIXELS = np.random.default_rng(0).integers(256, size=(4, 3, 32, 32), dtype=np.uint8)


@pytest.fixture(params=[CIFAR10, CIFAR100])
def cifar(request, tmp_path, monkeypatch):
    """A DataModule class whose official archive is a miniature, served from `tmp_path / "server"`."""
    source = request.param._source
    folder = tmp_path / "server" / source.base_folder
    folder.mkdir(parents=True)
    batch = {"data": PIXELS.reshape(4, -1), "labels": [3, 1, 4, 1]}
    for attribute in ("train_list", "test_list"):
        files = [folder / name for name, _ in getattr(source, attribute)]
        for file in files:
            file.write_bytes(pickle.dumps(batch))
        monkeypatch.setattr(source, attribute, [[file.name, md5(file)] for file in files])
    meta = folder / source.meta["filename"]
    meta.write_bytes(pickle.dumps({source.meta["key"]: list("abcde")}))
    monkeypatch.setattr(source, "meta", source.meta | {"md5": md5(meta)})
    with tarfile.open(folder.parent / source.filename, "w:gz") as archive:
        archive.add(folder, source.base_folder)
    monkeypatch.setattr(source, "tgz_md5", md5(folder.parent / source.filename))
    with serving(folder.parent) as address:
        monkeypatch.setattr(source, "url", address + source.filename)
        yield request.param


@pytest.fixture
def offline(monkeypatch):
    monkeypatch.setattr("nodeflow.data.images.download.urlopen", Mock(side_effect=URLError("no route")))


def assert_is_the_miniature(data):
    images, labels = read_split(data, "test")
    assert (images.numpy() == PIXELS).all()
    assert [data.classes[label] for label in labels] == list("dbeb")


def test_the_archive_is_downloaded_on_first_use(cifar, tmp_path):
    assert_is_the_miniature(cifar(tmp_path / "data"))


@pytest.mark.parametrize("form", ["filename", "base_folder"])
@pytest.mark.parametrize("direct", [False, True])
def test_an_archive_at_hand_is_used_packed_or_unpacked(cifar, offline, tmp_path, form, direct):
    name = getattr(cifar._source, form)
    (tmp_path / "data").mkdir()
    shutil.move(tmp_path / "server" / name, tmp_path / "data")
    assert_is_the_miniature(cifar(tmp_path / "data" / name if direct else tmp_path / "data"))


def test_an_altered_file_is_never_unpickled(cifar, tmp_path, monkeypatch):
    source = cifar._source
    (tmp_path / "server" / source.base_folder / source.test_list[0][0]).write_bytes(pickle.dumps({}))
    monkeypatch.setattr(pickle, "load", unpickle := Mock())
    with pytest.raises(ValueError, match="checksums"):
        read_split(cifar(tmp_path / "server"), "train")
    unpickle.assert_not_called()


def test_a_damaged_archive_is_named_and_kept(cifar, tmp_path):
    archive = tmp_path / cifar._source.filename
    archive.write_bytes(b"half")
    with pytest.raises(ValueError, match=archive.name):
        cifar(tmp_path).prepare_data()
    assert archive.read_bytes() == b"half"


def test_without_data_or_network_the_error_says_what_to_put_where(offline, tmp_path):
    with pytest.raises(
        FileNotFoundError, match=rf"cifar-10-python.tar.gz.*no route.*train/<class>/.*{tmp_path}"
    ):
        CIFAR10(tmp_path).prepare_data()


def test_image_folders_stand_in_for_the_archive(offline, tmp_path):
    images, labels = read_split(CIFAR10(write_split_folders(tmp_path, 10)), "test")
    assert labels.tolist() == (images[:, 0, 0, 0] / 2).tolist() == list(range(10))
    with pytest.raises(ValueError, match="10 class folders, but CIFAR100 has 100"):
        CIFAR100(tmp_path).setup("test")
