import json
import sys

import pytest
import torch

from nodeflow import cli
from nodeflow.checkpoint import CheckpointError
from nodeflow.checkpoint.trust import check_settings
from nodeflow.tasks import Task

STRANGER = "stranger.Net"


@pytest.fixture(autouse=True)
def stranger(tmp_path, monkeypatch):
    """A module that could be imported, but has not been."""
    (tmp_path / "stranger.py").write_text(
        "import torch\nclass Net(torch.nn.Identity):\n    def __init__(self): super().__init__()"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("stranger", None)


def classifier(**arguments):
    network = {"class_path": "torch.nn.Identity"}
    return {"class_path": "nodeflow.tasks.Classifier", "init_args": {"network": network, **arguments}}


def checkpoint_of(model, path):
    torch.save(
        {"nodeflow": {"format": 1, "config": {"model": model}}, "state_dict": {}, "classes": None}, path
    )
    return path


@pytest.mark.parametrize(
    "model",
    [
        {"class_path": STRANGER, "init_args": {}},
        classifier(network=STRANGER),
        classifier(network={"class_path": STRANGER}),
        classifier(network=json.dumps({"class_path": STRANGER})),
        classifier(network="network.yaml"),
        classifier(**{"network.class_path": STRANGER}),
        classifier(solver={"norm": STRANGER}),
        classifier(optimizer="builtins.print"),
        classifier(optimizer="nodeflow.cli.main"),
        classifier(optimizer="nodeflow.tasks.base.Path"),
        classifier(network={"class_path": "nodeflow.ODEBlock", "init_args": {"func": "builtins.print"}}),
        classifier(
            network={"class_path": "torch.nn.Identity", "dict_kwargs": {"x": {"class_path": STRANGER}}}
        ),
    ],
)
def test_a_checkpoint_cannot_name_other_code(tmp_path, model):
    path = checkpoint_of(model, tmp_path / "model.ckpt")
    with pytest.raises(CheckpointError, match="may not run other code"):
        Task.load_from_checkpoint(path)
    with pytest.raises(CheckpointError, match="may not run other code"):
        cli.build(["test", "--ckpt_path", path])
    assert "stranger" not in sys.modules


def test_a_class_is_accepted_once_it_is_imported(tmp_path):
    import stranger

    path = checkpoint_of(classifier(network=STRANGER), tmp_path / "model.ckpt")
    assert isinstance(Task.load_from_checkpoint(path).network, stranger.Net)


def test_a_class_is_accepted_if_the_command_names_it_too(tmp_path):
    model = classifier(network={"class_path": STRANGER})
    path = checkpoint_of(model, tmp_path / "model.ckpt")
    args = ["--config", json.dumps({"model": model}), f"--trainer.default_root_dir={tmp_path}"]
    assert type(cli.build(["test", "--ckpt_path", path, *args]).model.network).__module__ == "stranger"


def test_text_that_only_looks_like_code_is_left_alone():
    settings = {"class_path": "tests.tiny.OwnTask", "init_args": {"column": STRANGER}}
    check_settings(settings, allowed=["tests.tiny.OwnTask"])
    assert "stranger" not in sys.modules
