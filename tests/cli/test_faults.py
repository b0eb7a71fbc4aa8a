import shutil

import pytest

from nodeflow import cli
from tests.checkpoint.store import FORMAT_1
from tests.tiny import RECIPE, Net


class Buggy(Net):
    def __init__(self) -> None:
        raise ValueError("the user's own bug")


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ("--model.solver.rtoll=1", "model.solver.rtoll: no such setting"),
        ("--model.network.widht=8", "Add --model.network.help"),
        ("--model.network.width=wide", "model.network.width: Expected"),
        ("--model.network=nowhere.Net", "model.network: No module named 'nowhere'"),
        ("--config={trainer: {max_epoch: 1}}", "trainer.max_epoch: no such setting"),
        ("--config={model: {init_args: {solver: {metod: rk23}}}}", "model.solver.metod"),
        ("--max_epochs=1", "Did you mean --trainer.max_epochs?"),
        ("--ckpt=last", "Did you mean --ckpt_path?"),
        ("--model.solver.method=rk5", "rk5"),
        ("--model.solver.method=rk4", "step_size"),
        ("--trainer.max_epochs=-5", "max_epochs"),
        ("--trainer.strategy=dpp", "dpp"),
        ("--trainer.default_root_dir=s3://bucket", "local or mounted"),
        ("--config=digit.yaml", "Did you mean digits.yaml?"),
        ("--config={a: [}", "not valid YAML"),
        ("short.yaml", "--config short.yaml"),
        ("--ckpt_path=missing.ckpt", "no checkpoint file at missing.ckpt"),
    ],
)
def test_a_mistake_ends_in_a_message_that_names_it(fail, tmp_path, wrong, named):
    message = fail("fit", "--config", RECIPE, wrong)
    assert named in message and "Parser key" not in message
    assert [path.name for path in tmp_path.rglob("*")] in ([], ["runs"])


@pytest.mark.parametrize(
    ("command", "named"),
    [
        ("fti", "Did you mean fit?"),
        ("fit", "fit needs a recipe"),
        ("test", "test needs a recipe"),
        ("fit --config short.yaml", "no model.class_path in short.yaml"),
        ("fit --config image_folder.yaml", "Give --data.root"),
        ("fit --data.help", "--data.help nodeflow.data.Digits"),
    ],
)
def test_an_incomplete_command_says_what_to_add(fail, command, named):
    assert named in fail(*command.split())


def test_the_optimiser_s_refusal_needs_no_traceback(fail):
    assert "Invalid learning rate" in fail("fit", "-c", RECIPE, "--model.optimizer.lr=-1")


def test_a_root_that_links_to_nothing_is_an_error(fail, tmp_path):
    (tmp_path / "runs").symlink_to(tmp_path / "unmounted")
    assert "another --trainer.default_root_dir" in fail("fit", "-c", RECIPE)


def test_a_bug_in_the_user_s_code_keeps_its_traceback():
    with pytest.raises(ValueError, match="the user's own bug"):
        cli.main(["fit", "-c", RECIPE, f"--model.network={__name__}.Buggy"])


def test_the_traceback_can_be_asked_for(monkeypatch):
    monkeypatch.setenv("NODEFLOW_TRACEBACK", "1")
    with pytest.raises(FileNotFoundError):
        cli.main(["fit", "--config=nowhere.yaml"])


def test_predictions_never_replace_their_own_data(fail, tmp_path):
    table = shutil.copy(FORMAT_1 / "series.csv", tmp_path)
    message = fail("predict", f"--ckpt_path={FORMAT_1 / 'rnn' / 'last.ckpt'}", f"--output={table}")
    assert "would replace the data in series.csv" in message
