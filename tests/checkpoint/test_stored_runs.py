"""Runs of the first release must open in every later one. When one fails, mend the code and not the files."""

import json

import pandas as pd
import pytest

from nodeflow import data, networks, tasks
from nodeflow.checkpoint import read_checkpoint
from nodeflow.cli.command import Command
from tests.checkpoint.stand_ins import FORMAT_1, write_data
from tests.checkpoint.store import PREDICTING, RUNS, predict, score
from tests.command_line import run_cli
from tests.tiny import assert_same_weights

pytestmark = pytest.mark.filterwarnings("ignore:Some 16-bit images are nearly black")


@pytest.fixture(scope="module")
def folder_with_data(tmp_path_factory):
    write_data(folder := tmp_path_factory.mktemp("stand_ins"))
    return folder


@pytest.fixture(params=RUNS)
def stored(request, folder_with_data, monkeypatch):
    monkeypatch.chdir(folder_with_data)
    return FORMAT_1 / request.param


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


@pytest.mark.parametrize("name", PREDICTING)
def test_a_stored_series_model_predicts_what_it_did(name, folder_with_data, monkeypatch, tmp_path):
    monkeypatch.chdir(folder_with_data)
    predict(tmp_path, FORMAT_1 / name / "last.ckpt", tmp_path / "predictions.csv")
    new, old = (pd.read_csv(folder / "predictions.csv") for folder in (tmp_path, FORMAT_1 / name))
    pd.testing.assert_frame_equal(new, old, atol=2e-4, rtol=0)


@pytest.mark.filterwarnings("error:A resumed run keeps", "ignore:The fit ended having seen only")
def test_a_stored_run_resumes_with_its_saved_config(stored, tmp_path):
    files = [f"--config={stored / 'config.yaml'}", f"--ckpt_path={stored / 'last.ckpt'}"]
    run = run_cli(tmp_path, "fit", *files, "--trainer.max_epochs=2", "--trainer.logger=false")
    assert run.trainer.global_step == 2 * read_checkpoint(stored / "last.ckpt")["global_step"]
    assert run.trainer.callback_metrics[run.model.monitor].isfinite()


def test_every_task_network_and_data_module_has_a_stored_run():
    named = {word for config in FORMAT_1.rglob("config.yaml") for word in config.read_text().split()}
    public = {f"{package.__name__}.{name}" for package in (data, networks, tasks) for name in package.__all__}
    bases, records = (
        {"ImageData", "SeriesData", "SeriesNetwork", "Task", "TrajectoryData"},
        {"MaskedSeries", "Preprocessing", "Reconstruction", "SeriesBatch", "Trajectory"},
    )
    assert {path.rpartition(".")[2] for path in public - named} == bases | records
