"""A fault in the user's own module shows their file, line and message."""

import importlib
import sys
import traceback

import pytest

from nodeflow import cli
from nodeflow.tasks import Classifier
from tests.tiny import RECIPE, run_tiny

CLASS = "from {0} import {1}\nclass Mine({1}):\n    def __init__(self) -> None:\n        {2}\n"
NETWORK = ("tests.tiny", "Net")


def last_words(*args):
    """What Python prints of the error that ends a command."""
    with pytest.raises(Exception) as caught:
        cli.main([str(arg) for arg in args])
    text = "".join(traceback.format_exception(caught.value))
    assert "jsonargparse" not in text and text.count("Traceback") == 1
    return text


@pytest.mark.parametrize(
    ("option", "source", "place", "message"),
    [
        ("--model.network", "\ndef f(:", 'mine.py", line 2', "SyntaxError"),
        ("--model.network", "import nowhere", 'mine.py", line 1', "No module named 'nowhere'"),
        ("--model", "import helper", 'helper.py", line 2', "no attribute 'nothing'"),
        ("--data", "int('x')", 'mine.py", line 1', "invalid literal"),
        ("--model.optimizer", "from os import nothing", 'mine.py", line 1', "cannot import name"),
        ("--trainer.callbacks+", "{}['key']", 'mine.py", line 1', "KeyError"),
        ("--model.network", CLASS.format(*NETWORK, "import nowhere"), 'mine.py", line 4', "nowhere"),
        ("--data", CLASS.format("tests.tiny", "Blobs", "self.nothing"), 'mine.py", line 4', "nothing"),
        ("--trainer.callbacks+", CLASS.format("lightning", "Callback", "len(1)"), 'mine.py", line 4', "len"),
    ],
)
def test_a_bug_is_shown_without_the_parser_s_frames(own_folder, option, source, place, message):
    (own_folder / "mine.py").write_text(source)
    (own_folder / "helper.py").write_text("import os\nos.nothing")
    text = last_words("fit", "-c", RECIPE, f"{option}=mine.Mine")
    assert place in text and message in text.splitlines()[-1]


def test_a_failed_import_within_a_package_is_shown_once(own_folder):
    (own_folder / "own_package").mkdir()
    (own_folder / "own_package/nets.py").write_text("import nowhere")
    assert 'nets.py", line 1' in last_words("fit", "-c", RECIPE, "--model.network=own_package.nets.Net")


def test_a_message_of_nodeflow_s_names_the_line_that_drew_it(own_folder, fail):
    (own_folder / "mine.py").write_text("import nodeflow\nnodeflow.Solver('rk5')")
    message = fail("fit", "-c", RECIPE, "--model.network=mine.Mine")
    assert "Unknown method 'rk5'" in message and 'mine.py", line 2' in message


def test_a_module_that_broke_after_training_shows_when_the_checkpoint_is_loaded(own_folder):
    (own_folder / "mine.py").write_text(CLASS.format(*NETWORK, "super().__init__(3)"))
    run = run_tiny("runs", "fit", "--model.network=mine.Mine")
    (own_folder / "mine.py").write_text(CLASS.format(*NETWORK, "self.nothing"))
    importlib.reload(sys.modules["mine"])
    with pytest.raises(AttributeError, match="nothing") as caught:
        Classifier.load_from_checkpoint(run.run_dir / "checkpoints/last.ckpt")
    assert 'mine.py", line 4' in "".join(traceback.format_tb(caught.tb))
    (own_folder / "mine.py").write_text("import nowhere")
    del sys.modules["mine"]
    assert 'mine.py", line 1' in last_words("test", "-c", RECIPE, "--model.network=mine.Mine")
