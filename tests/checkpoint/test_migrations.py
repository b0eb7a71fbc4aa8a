"""Old state opens on every path: with the checkpoint reader, in a user's Trainer, and with neither."""

import json

import pytest
import torch
from lightning.pytorch import LightningModule

from nodeflow.checkpoint import CheckpointFiles, read_checkpoint
from nodeflow.checkpoint.file import FORMAT, migrate
from nodeflow.checkpoint.migrations import MIGRATIONS
from nodeflow.data import CIFAR10, CIFAR100, SeriesTable, TrajectoryTable
from nodeflow.tasks import Task
from tests.checkpoint.stand_ins import FORMAT_1, write_data
from tests.checkpoint.store import RUNS
from tests.checkpoint.store_pickles import MODELS, path_of
from tests.tiny import assert_same_weights, own_trainer


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    write_data(folder := tmp_path_factory.mktemp("stand_ins"))
    return folder


def as_stored(name):
    return torch.load(FORMAT_1 / name / "last.ckpt", weights_only=True)


def test_every_older_format_has_a_migration():
    assert list(MIGRATIONS) == list(range(1, FORMAT))


@pytest.mark.parametrize("read", [read_checkpoint, CheckpointFiles().load_checkpoint])
def test_a_reader_returns_the_current_format(read):
    classifier, fit = (read(FORMAT_1 / name / "last.ckpt") for name in ("mnist", "gravity"))
    assert classifier["nodeflow"]["format"] == fit["nodeflow"]["format"] == FORMAT
    assert classifier["preprocessing"]["size"] == 28 and fit["ode_fit"]["search"] is None


@pytest.mark.parametrize("name", RUNS)
def test_migration_keeps_what_was_stored(name):
    stored, migrated = as_stored(name), as_stored(name)
    migrate(migrated)
    for key in stored.keys() & {"classes", "preprocessing"}:
        assert migrated[key] == stored[key]
    for key, value in stored.get("ode_fit", {}).items():
        assert repr(migrated["ode_fit"][key]) == repr(value)


def test_the_plugin_leaves_other_checkpoints_alone(tmp_path):
    torch.save({"classes": ["a"]}, tmp_path / "other.ckpt")
    assert CheckpointFiles().load_checkpoint(tmp_path / "other.ckpt") == {"classes": ["a"]}


def test_a_plain_trainer_migrates_a_classifier(stand_ins, tmp_path):
    path = FORMAT_1 / "cifar100/last.ckpt"
    task, data = Task.load_from_checkpoint(path), CIFAR100(stand_ins / "cifar100")
    task.preprocessing = None
    own_trainer(tmp_path, limit_test_batches=1).test(task, data, ckpt_path=path, verbose=False)
    assert task.preprocessing == data.preprocessing == CIFAR10().preprocessing


def test_a_plain_trainer_scores_and_resumes_a_series_model(stand_ins, tmp_path):
    path = FORMAT_1 / "latent_ode/last.ckpt"
    task, data = Task.load_from_checkpoint(path), SeriesTable(stand_ins / "series.csv", batch_size=4)
    (scores,) = own_trainer(tmp_path, limit_test_batches=1).test(task, data, ckpt_path=path, verbose=False)
    expected = json.loads(path.with_name("scores.json").read_text())
    assert scores["test/mse"] == pytest.approx(expected["test/mse"], rel=1e-3)
    trainer = own_trainer(tmp_path, max_epochs=2, limit_train_batches=2)
    trainer.fit(task, data, ckpt_path=path)
    assert trainer.global_step == 4


def test_data_is_upgraded_beside_a_module_that_is_not_a_task(stand_ins, tmp_path):
    class Own(LightningModule):
        def test_step(self, batch, batch_idx):
            pass

    checkpoint = as_stored("cifar100") | {"state_dict": {}}
    del checkpoint["nodeflow"]
    torch.save(checkpoint, path := tmp_path / "own.ckpt")
    data = CIFAR100(stand_ins / "cifar100")
    own_trainer(tmp_path, limit_test_batches=1).test(Own(), data, ckpt_path=path, verbose=False)
    assert data.preprocessing == CIFAR10().preprocessing


def test_bare_old_weights_reset_the_buffers_that_they_lack():
    task, expected = (Task.load_from_checkpoint(FORMAT_1 / "latent_ode/last.ckpt") for _ in range(2))
    for buffer in task.buffers():
        buffer.fill_(0.5)
    task.load_state_dict(as_stored("latent_ode")["state_dict"])
    assert_same_weights(task, expected)


def test_old_weights_load_into_a_task_inside_another_module():
    task, expected = (Task.load_from_checkpoint(FORMAT_1 / "latent_ode/last.ckpt") for _ in range(2))
    task.trust.fill_(0.5)
    weights = {f"inner.{name}": weight for name, weight in as_stored("latent_ode")["state_dict"].items()}
    torch.nn.ModuleDict({"inner": task}).load_state_dict(weights)
    assert_same_weights(task, expected)


@pytest.mark.parametrize("has_observe", [False, True])
def test_a_table_takes_a_state_without_its_columns(has_observe):
    state = as_stored("lotka_volterra")["TrajectoryTable"]
    table = TrajectoryTable(FORMAT_1 / "hares.csv", id_column="site")
    table.arrange_for(False, has_observe)
    table.load_state_dict(state)
    assert "value_columns" not in state and table.observed_names == state["state_names"]


def test_an_old_pickle_gets_the_buffers_of_a_new_model():
    old, new = torch.load(path_of("series_fit"), weights_only=False)[0], MODELS["series_fit"][0]()
    torch.testing.assert_close(dict(old.named_buffers()), dict(new.named_buffers()))
