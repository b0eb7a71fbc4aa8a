import socket
from threading import Event

import pytest

from nodeflow.data.images import download as module
from nodeflow.data.images.download import download
from tests.image_fixtures import md5, serving


@pytest.fixture
def original(tmp_path):
    (tmp_path / "file").write_bytes(b"content")
    return tmp_path / "file"


def test_the_next_mirror_is_tried(tmp_path, original):
    with serving(tmp_path) as address:
        download([address + "gone", address + "file"], tmp_path / "data" / "copy", md5(original), "")
    assert (tmp_path / "data" / "copy").read_bytes() == b"content"
    assert socket.getdefaulttimeout() is None


def test_a_wrong_checksum_leaves_nothing_behind(tmp_path, original):
    with serving(tmp_path) as address, pytest.raises(FileNotFoundError, match=r"corrupted.*Do this"):
        download([address + "file"], tmp_path / "data" / "copy", "0" * 32, "Do this.")
    assert not list((tmp_path / "data").iterdir())


def test_a_look_up_that_never_returns_is_given_up(tmp_path, monkeypatch):
    released = Event()

    def hang(*args, **kwargs):
        released.wait()
        raise OSError

    monkeypatch.setattr(module, "CONNECT_SECONDS", 0.05)
    monkeypatch.setattr(module, "urlopen", hang)
    with pytest.raises(FileNotFoundError, match=r"no answer.*Do this"):
        download(["http://127.0.0.1/file"], tmp_path / "copy", "0" * 32, "Do this.")
    released.set()
