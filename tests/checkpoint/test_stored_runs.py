"""Runs of each format must open in every later release. When one fails, mend the code and not the files."""

import json
import re

import pandas as pd
import pytest
import torch

from nodeflow import data, networks, tasks
from nodeflow.checkpoint import read_checkpoint
from nodeflow.cli.command import Command
from tests.checkpoint.stand_ins import FORMAT_1, FORMAT_2, write_data
from tests.checkpoint.store import PREDICTING, RUNS, STORED, predict, score
from tests.command_line import run_cli
from tests.tiny import assert_same_weights

pytestmark = pytest.mark.filterwarnings("ignore:Some 16-bit images are nearly black")


@pytest.fixture(scope="module")
def folder_with_data(tmp_path_factory):
    write_data(folder := tmp_path_factory.mktemp("stand_ins"))
    return folder


def label(folder):
    return f"{folder.parent.name}-{folder.name}"


@pytest.fixture(params=STORED, ids=label)
def stored(request, folder_with_data, monkeypatch):
    monkeypatch.chdir(folder_with_data)
    return request.param


def test_a_stored_checkpoint_scores_as_it_did(stored, tmp_path):
    run, scores = score(tmp_path, stored / "last.ckpt")
    expected = json.loads((stored / "scores.json").read_text())
    assert {name: scores[name] for name in expected} == pytest.approx(expected, rel=1e-3)
    assert_same_weights(tasks.Task.load_from_checkpoint(stored / "last.ckpt"), run.model)


def test_a_stored_run_keeps_its_settings_under_todays_version_of_its_recipe(stored):
    recipe, checkpoint = f"--config={RUNS[stored.name].split()[0]}", f"--ckpt_path={stored / 'last.ckpt'}"
    *configs, settings, _ = Command("test", [recipe, checkpoint]).arguments()
    assert settings == Command("test", [checkpoint]).arguments()[0] and "init_args: {network" not in str(
        configs
    )


@pytest.mark.parametrize(
    "stored", [run for run in STORED if run.name in PREDICTING], ids=label, indirect=True
)
def test_a_stored_series_model_predicts_what_it_did(stored, tmp_path):
    predict(tmp_path, stored / "last.ckpt", tmp_path / "predictions.csv")
    new, old = (pd.read_csv(folder / "predictions.csv") for folder in (tmp_path, stored))
    pd.testing.assert_frame_equal(new, old, atol=2e-4, rtol=0)


@pytest.mark.filterwarnings("error:A resumed run keeps", "ignore:The fit ended having seen only")
def test_a_stored_run_resumes_with_its_saved_config(stored, tmp_path):
    files = [f"--config={stored / 'config.yaml'}", f"--ckpt_path={stored / 'last.ckpt'}"]
    run = run_cli(tmp_path, "fit", *files, "--trainer.max_epochs=2", "--trainer.logger=false")
    assert run.trainer.global_step == 2 * read_checkpoint(stored / "last.ckpt")["global_step"]
    assert run.trainer.callback_metrics[run.model.monitor].isfinite()


def test_a_stored_run_has_its_folder_s_format_and_no_absolute_path(stored):
    checkpoint = torch.load(stored / "last.ckpt", weights_only=True)
    assert stored.parent.name == f"format_{checkpoint['nodeflow']['format']}"
    texts = [repr(checkpoint), *(file.read_text() for file in stored.iterdir() if file.suffix != ".ckpt")]
    assert not re.search(r"""[\s'"]/\w""", "\n".join(texts))


def without_a_stored_run(folder, *packages):
    named = {word for config in folder.rglob("config.yaml") for word in config.read_text().split()}
    public = {f"{package.__name__}.{name}" for package in packages for name in package.__all__}
    return {path.rpartition(".")[2] for path in public - named}


def test_every_task_network_and_data_module_has_a_stored_run():
    bases, records = (
        {"ImageData", "SeriesData", "SeriesNetwork", "Task", "TrajectoryData"},
        {"MaskedSeries", "Preprocessing", "Reconstruction", "SeriesBatch", "Trajectory"},
    )
    assert without_a_stored_run(FORMAT_1, data, networks, tasks) == bases | records
    not_tasks = {"BacktrackingLBFGS", "DecayToFloor", "GaussNewton", "OneCycle"}
    assert without_a_stored_run(FORMAT_2, data, tasks) <= bases | records | not_tasks
