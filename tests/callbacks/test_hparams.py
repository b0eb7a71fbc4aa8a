import pytest
import yaml
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams.hparams_plugin import HParamsPlugin
from werkzeug.test import Client

from tests.command_line import read_scalars
from tests.tiny import run_tiny


def read_tab(root):
    """The HParams tab as TensorBoard serves it: its columns of settings, and each run's row."""
    runs = EventMultiplexer().AddRunsFromDirectory(str(root)).Reload()
    routes = HParamsPlugin(
        TBContext(data_provider=MultiplexerDataProvider(runs, str(root)))
    ).get_plugin_apps()
    columns = Client(routes["/experiment"]).post(json={}).json["hparamInfos"]
    request = {"sliceSize": 10, "allowedStatuses": ["STATUS_UNKNOWN", "STATUS_SUCCESS"]}
    return {column["name"] for column in columns}, {
        row["name"]: row["hparams"]
        | {metric["name"]["tag"]: metric["value"] for metric in row["metricValues"]}
        for row in Client(routes["/session_groups"]).post(json=request).json["sessionGroups"]
    }


def test_each_run_has_a_row_with_its_latest_settings_and_its_scores(tmp_path):
    run_tiny(tmp_path, "fit", "--model.optimizer=Adam", "--model.solver.graph_budget_mb=inf")
    run_tiny(tmp_path, "fit", "--trainer.max_epochs=1")
    resumed = run_tiny(tmp_path, "fit", "--ckpt_path=last", "--trainer.max_epochs=3")
    tested = run_tiny(tmp_path, "test", "--model.solver.rtol=0.5")
    columns, rows = read_tab(tmp_path)
    assert {"model.optimizer.betas", "model.optimizer.momentum"} <= columns
    assert rows["tiny/version_0"]["model.solver.graph_budget_mb"] == "inf"
    expected = {
        "model.network": "tests.tiny.Net",
        "model.network.num_classes": 3,
        "model.solver.rtol": 0.01,
        "trainer.max_epochs": 3,
        "best/val/acc": pytest.approx(max(read_scalars(resumed.run_dir)["val/acc"])),
        "test/acc": pytest.approx(float(tested.trainer.callback_metrics["test/acc"])),
    }
    assert {name: rows["tiny/version_1"][name] for name in expected} == expected


def test_the_user_s_own_loggers_get_the_settings_and_the_best_score(tmp_path):
    loggers = [
        {"class_path": name, "init_args": {"save_dir": str(tmp_path), "name": name}}
        for name in ("CSVLogger", "TensorBoardLogger")
    ]
    run_tiny(tmp_path, "fit", f"--trainer.logger={loggers}")
    table = tmp_path / "CSVLogger/version_0"
    assert yaml.safe_load((table / "hparams.yaml").read_text())["model.optimizer.lr"] == 0.1
    assert "best/val/acc" in (table / "metrics.csv").read_text()
    assert {"model.optimizer.lr", "best/val/acc"} <= set(read_tab(tmp_path)[1]["TensorBoardLogger/version_0"])
