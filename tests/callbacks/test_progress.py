import re
import sys

from nodeflow.callbacks import progress
from tests.tiny import run_tiny

SHOWN = "--trainer.enable_progress_bar=true"


def places(text):
    return re.findall(r"^\[\d+:\d\d:\d\d\] (.*?)(?:  |$)", text, re.MULTILINE)


def test_a_log_file_gets_a_plain_line_for_each_epoch(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", float("inf"))
    run = run_tiny(tmp_path, "fit", SHOWN)
    text = capsys.readouterr().out
    assert "\r" not in text and "\x1b" not in text
    assert places(text) == ["Epoch 0/1", "Epoch 1/1"]
    last_line = text.splitlines()[-1]
    assert f"val/acc={run.trainer.callback_metrics['val/acc']:.5g}" in last_line and "nfe=" in last_line


def test_a_terminal_gets_a_bar_that_shows_counts_as_counts(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    run_tiny(tmp_path, "fit", SHOWN, "--model.solver.method=rk4", "--model.solver.step_size=0.5")
    text = capsys.readouterr().out
    assert re.search(r"nfe: 16(?![.\d])", text) and "v_num" not in text


def test_a_long_silence_is_broken_in_every_stage(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    for subcommand in ("fit", "test", "predict"):
        run_tiny(tmp_path, subcommand, SHOWN, "--trainer.max_epochs=1", "--data.count=8", "--data.held_out=3")
    assert places(capsys.readouterr().out) == [
        "Epoch 0, batch 1/1",
        "Validation, batch 1",
        "Epoch 0/0",
        "Testing, batch 1",
        "Predicting, batch 1",
    ]
