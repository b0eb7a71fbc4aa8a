import pickle
from pathlib import Path

import pytest
import torch

from nodeflow.checkpoint import CheckpointError, CheckpointFiles, read_checkpoint
from nodeflow.checkpoint.file import FORMAT

WHOLE = {"nodeflow": {"format": FORMAT}, "state_dict": {"weight": torch.arange(1000.0)}}


@pytest.fixture
def path(tmp_path):
    CheckpointFiles().save_checkpoint(WHOLE, tmp_path / "last.ckpt")
    return tmp_path / "last.ckpt"


@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.999])
def test_a_truncated_file_is_named(path, share):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(CheckpointError, match=r"last\.ckpt.*damaged"):
        read_checkpoint(path)


def test_damage_inside_the_weights_is_noticed(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(CheckpointError, match="damaged"):
        read_checkpoint(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"nodeflow": {"format": FORMAT + 1}}, f"format {FORMAT + 1}.*Upgrade nodeflow"),
        ({"weight": torch.ones(1)}, "not written by a nodeflow task"),
        (torch.ones(1), "not written by a nodeflow task"),
        (WHOLE | {"folder": Path()}, "not a checkpoint of plain data"),
    ],
)
def test_other_files_are_refused_with_the_reason(path, content, message):
    torch.save(content, path)
    with pytest.raises(CheckpointError, match=message):
        read_checkpoint(path)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(path):
    with pytest.raises((pickle.PicklingError, AttributeError)):
        CheckpointFiles().save_checkpoint({"unsaveable": lambda: None}, path)
    torch.testing.assert_close(read_checkpoint(path), WHOLE)
    assert list(path.parent.iterdir()) == [path]


def test_a_missing_device_is_not_taken_for_damage(path):
    with pytest.raises((AssertionError, RuntimeError), match=r"CUDA|NVIDIA"):
        read_checkpoint(path, "cuda:99")


def test_a_url_is_not_taken_for_a_local_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(CheckpointError, match="URL"):
        CheckpointFiles().save_checkpoint(WHOLE, "memory://runs/last.ckpt")
