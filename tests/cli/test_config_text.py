import math

import pytest
from torch import nn

from nodeflow import cli
from nodeflow.cli.config_text import read_settings
from tests.tiny import RECIPE

TEXT = "# Größe\ndata:\n  path: Zürich.csv\n"
SETTINGS = {"data": {"path": "Zürich.csv"}}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        TEXT.replace("\n", "\r\n").encode() + b"\x1a",
        TEXT.replace(": ", ":\t").replace("\n", "\t\n\t\n").encode(),
        "# Größe\n".encode("cp1252") + TEXT.encode(),
        b"data:\n  <<: {path: old.csv}\n  path: Z\xc3\xbcrich.csv",
    ],
)
def test_a_file_is_read_however_it_was_saved(data):
    assert read_settings(data, "a.yaml")[0] == SETTINGS


@pytest.mark.parametrize(
    ("data", "settings", "warning"),
    [
        (TEXT.encode("cp1252"), SETTINGS, "line 3: .* cp1252, which gives 'Zürich.csv'"),
        (b"a: 1\na: 1", {"a": 1}, "line 2: a is already set in line 1"),
        (b"a: 010", {"a": 8}, "line 1: YAML reads 010 as octal"),
    ],
)
def test_what_may_be_misread_draws_a_warning(data, settings, warning):
    with pytest.warns(UserWarning, match=warning):
        assert read_settings(data, "a.yaml")[0] == settings


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("trainer:\n  max_epochs: 1\ntrainer:\n  devices: 1", 3, "trainer is already set in line 1"),
        ("trainer:\n  max_epochs: 1\n  max_epochs: 2", 3, "max_epochs is already set in line 2"),
        ("trainer.max_epochs: 1\ntrainer:\n  max_epochs: 2", 3, "max_epochs is already set in line 1"),
        ("model:\n  network:\n    class_path: tests.tiny.Net\n    width: 3", 4, "init_args:"),
        ("data:\n  class_path: tests.tiny.Blobs\n  count: 3", 3, "init_args:"),
        ("trainer:\n  callbacks:\n  - class_path: EarlyStopping\n    monitor: val/acc", 4, "init_args:"),
        ("model:\n  init_args:\n    optimizer:\n      init_args:\n        lr: 0,003", 5, "Write 0.003"),
        ("model:\n  optimizer: {lr: 0,003}", 2, "Write 0.003"),
        ("model:\n  solver:\n    rtol: 1,5e-3", 3, "Write 1.5e-3"),
        ("trainer:\n  max_steps: 10,000", 2, "no commas"),
        ("trainer:\n  max_epoch: 1", 2, "no such setting"),
        ("trainer:\n\tmax_epochs: 1", 2, "not with tabs"),
        ("trainer:\n\xa0\xa0max_epochs: 1", 2, "special spaces"),
        ("trainer:\n  devices: 1\n  max_epochs:\xa01\n", 4, "Line 3 has a no-break space"),
        ("```yaml\ntrainer:\n```", 1, "backticks"),
        ("trainer:\n  max_epochs:1", 1, "a space after max_epochs:"),
        ("trainer:\n  max_epochs: 1\n   devices: 1", 3, "Check the indentation"),
        ('data:\n  root: "C:\\Users"', 2, "single quotes"),
        ("data:\n  root: a\x08", 2, "invisible character"),
        ("data: &a\n  root: *a", 1, "alias of itself"),
    ],
)
def test_a_mistake_is_named_with_its_line(fail, own_folder, text, line, cause):
    (own_folder / "mine.yaml").write_text(text, encoding="utf-8")
    message = fail("fit", "-c", RECIPE, "-c", "mine.yaml")
    assert f"mine.yaml, line {line}: " in message and cause in message


def test_a_flag_s_mistake_is_not_blamed_on_a_file(fail):
    message = fail("fit", "-c", RECIPE, "--model.optimizer.lr=0,1")
    assert "Write 0.1" in message and "line" not in message


def build(*args):
    return cli.build(["fit", "-c", RECIPE, *args, "--trainer.fast_dev_run=1"])


def test_a_section_without_lines_changes_nothing():
    run = build("--config={trainer: , monitor: , data: {init_args: }, model: {network: {init_args: }}}")
    assert (run.datamodule.count, run.model.network.stem.out_features) == (16, 4)


class Bounded(nn.Identity):
    def __init__(self, limits: tuple[float, float], columns: list[float | str], name: str) -> None:
        super().__init__()
        self.given = (limits, columns, name)


@pytest.mark.parametrize(
    "setting",
    ["--model.solver.graph_budget_mb=inf", "--config={model: {solver: {graph_budget_mb: Infinity}}}"],
)
def test_inf_is_a_number(setting):
    assert build(setting).model.network.first.solver.graph_budget_mb == math.inf


def test_inf_stays_text_where_text_is_allowed():
    settings = "{limits: [-inf, inf], columns: [sus, inf], name: inf}"
    task = build(f"--model.network={{class_path: {__name__}.Bounded, init_args: {settings}}}").model
    assert task.network.given == ((-math.inf, math.inf), ["sus", "inf"], "inf")
