import csv
import shutil
import signal
import warnings

import pytest
import torch
import yaml
from lightning.pytorch import Callback

from nodeflow import cli
from nodeflow.block import named_blocks
from nodeflow.checkpoint import CheckpointError, read_checkpoint
from tests.command_line import read_scalars, run_cli
from tests.processes import CONTEXT, TIMEOUT
from tests.tiny import RECIPE, assert_same_weights, run_tiny


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A finished run whose flags differ from its recipe, and which gave no warning."""
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always", UserWarning)
        run = run_tiny(
            tmp_path_factory.mktemp("runs"), "fit", "--model.network.width=6", "--data.held_out=11"
        )
    assert not [str(warning.message) for warning in shown]
    return run


@pytest.fixture
def root(trained, tmp_path):
    shutil.copytree(trained.run_dir, tmp_path / "tiny" / "version_0")
    return tmp_path


def build(root, subcommand, *args):
    return cli.build([subcommand, *args, f"--trainer.default_root_dir={root}"])


def write(path, settings):
    path.write_text(yaml.safe_dump(settings))
    return path


def test_a_run_leaves_its_config_checkpoints_and_logs(trained):
    assert trained.run_dir.parts[-2:] == ("tiny", "version_0")
    assert {path.name for path in (trained.run_dir / "checkpoints").iterdir()} == {"best.ckpt", "last.ckpt"}
    assert {"val/loss", "val/acc", "train/acc", "nfe/forward", "val/nfe/forward"} <= set(
        read_scalars(trained.run_dir)
    )


def test_the_saved_config_repeats_the_run(trained, tmp_path):
    assert_same_weights(
        run_cli(tmp_path, "fit", "--config", trained.run_dir / "config.yaml").model, trained.model
    )


def test_the_data_sizes_the_network_unless_the_user_does(tmp_path):
    for flag, outputs in [("--data.num_classes=5", 5), ("--model.network.num_classes=7", 7)]:
        assert build(tmp_path, "fit", "-c", RECIPE, flag).model.network.head.out_features == outputs


def test_overlays_and_flags_change_only_their_fields_in_the_order_given(tmp_path):
    overlay = write(
        tmp_path / "tight.yaml", {"model": {"init_args": {"solver": {"rtol": 1e-4, "atol": 1e-4}}}}
    )
    run = build(
        tmp_path, "fit", "-c", RECIPE, "--model.solver.rtol=1", "-c", overlay, "--model.solver.atol", "1e-3"
    )
    for block in (run.model.network.first, run.model.network.second):
        assert (block.solver.method, block.solver.rtol, block.solver.atol) == ("heun_euler", 1e-4, 1e-3)
    assert run.run_dir == tmp_path / "tiny+tight" / "version_0"


def test_null_clears_a_setting(tmp_path):
    cleared = ["--model.solver.step_size=0.5", "--model.solver.step_size", "null", "--model.scheduler=null"]
    task = build(tmp_path, "fit", "--config=digits.yaml", "--model.network.width=1", *cleared).model
    assert task.make_scheduler is None
    assert {block.solver.step_size for block in named_blocks(task).values()} == {None}


def test_a_bare_name_is_sought_in_the_working_directory_then_among_the_shipped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert type(build(tmp_path, "fit", "--config", "digits.yaml").datamodule).__name__ == "Digits"
    shutil.copy(RECIPE, "digits.yaml")
    for name in ("digits.yaml", "digits"):
        assert type(build(tmp_path, "fit", "--config", name).datamodule).__name__ == "Blobs"


@pytest.mark.parametrize("subcommand", ["validate", "test", "predict"])
def test_untrained_weights_are_never_evaluated(tmp_path, subcommand):
    with pytest.raises(CheckpointError, match="Run fit first"):
        run_tiny(tmp_path, subcommand)


def test_evaluation_finds_the_best_checkpoint_and_the_flags_of_fit(trained, root):
    run = run_tiny(root, "validate")
    assert run.command.checkpoint == root / "tiny/version_0/checkpoints/best.ckpt"
    assert run.datamodule.held_out == 11
    assert run.trainer.callback_metrics["val/acc"] == max(read_scalars(trained.run_dir)["val/acc"])


def test_a_checkpoint_needs_no_config_and_loses_to_the_command_line(root, caplog):
    path = root / "tiny/version_0/checkpoints/last.ckpt"
    run = run_cli(
        root, "test", "--model.solver.method=rk4", "--model.solver.step_size=0.25", "--ckpt_path", path
    )
    assert run.trainer.callback_metrics["test/nfe/forward"] == 2 * 16
    assert run.model.network.first.solver.rtol == 1e-2
    assert str(run.model.network.first.solver) in caplog.text
    torch.testing.assert_close(run.model.state_dict(), read_checkpoint(path)["state_dict"])


def test_an_edited_recipe_chooses_the_data_but_not_the_network(root):
    settings = yaml.safe_load(RECIPE.read_text())
    settings["data"] = {"class_path": "tests.tiny.Blobs", "init_args": {"held_out": 5}}
    run = build(root, "test", "--config", write(root / "tiny.yaml", settings))
    assert (run.datamodule.held_out, run.model.network.stem.out_features) == (5, 6)


def test_flags_that_change_the_network_are_explained(root):
    with pytest.raises(CheckpointError, match="another network"):
        run_tiny(root, "test", "--model.network.width=5")


def test_predict_writes_a_row_per_sample_with_the_stored_class_names(root):
    run = run_tiny(root, "predict", "--output", root / "new/out.csv")
    with (root / "new/out.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    with torch.no_grad():
        expected = torch.cat([run.model.eval()(x) for x, _ in run.datamodule.predict_dataloader()]).softmax(1)
    assert [row["class"] for row in rows] == [f"corner {index}" for index in expected.argmax(1)]
    assert [float(row["probability"]) for row in rows] == pytest.approx(expected.amax(1).tolist(), abs=1e-5)


def test_training_again_never_overwrites_a_run(root):
    assert build(root, "fit", "-c", RECIPE).run_dir.name == "version_1"
    assert build(root, "fit", "-c", RECIPE, "--ckpt_path=best").run_dir.name == "version_2"
    assert build(root, "fit", "-c", RECIPE, "--ckpt_path=last").run_dir.name == "version_0"
    last = root / "tiny/version_0/checkpoints/last.ckpt"
    elsewhere = build(root / "other", "fit", "-c", RECIPE, "--ckpt_path", last)
    assert elsewhere.run_dir == root / "other/tiny/version_0"


@pytest.mark.parametrize("own", [[], ["--trainer.callbacks+=ModelSummary"]])
def test_a_fit_starts_with_the_model_s_size_or_the_user_s_own_summary(tmp_path, caplog, capsys, own):
    run_tiny(tmp_path, "fit", "--trainer.enable_model_summary=true", "--trainer.fast_dev_run=1", *own)
    shown = (caplog.text + capsys.readouterr().out).lower()
    assert ("trainable parameters of net: 67" in shown, "flops" in shown) == (not own, bool(own))
    assert "already configured" not in shown


def test_a_task_may_be_named_by_flags_alone(tmp_path):
    run = build(tmp_path, "fit", "--model", "Classifier", "--model.network", "tests.tiny.Net")
    assert type(run.model.network).__name__ == "Net"


def test_a_fit_ends_by_naming_its_best_checkpoint_and_hides_irrelevant_messages(tmp_path, caplog):
    run = run_tiny(tmp_path, "fit", "--model.scheduler=nodeflow.tasks.OneCycle")
    best = max(read_scalars(run.run_dir)["val/acc"])
    assert caplog.messages[-1] == f"Best val/acc: {best:.4g}, in {run.run_dir / 'checkpoints/best.ckpt'}"
    assert not [word for word in ("Tip", "TPU", "stepping batches") if word in caplog.text]


class Signalled(Callback):
    """Sends this process a signal at the start of the second epoch."""

    def __init__(self, number: int) -> None:
        self.number = number

    def on_train_batch_start(self, trainer, task, batch, batch_idx):
        if trainer.current_epoch == 1:
            signal.raise_signal(self.number)


def fit_until(root, number):
    callback = {"class_path": f"{__name__}.Signalled", "init_args": {"number": int(number)}}
    run_tiny(root, "fit", f"--trainer.callbacks+={callback}")


def test_ctrl_c_says_how_to_resume(tmp_path, caplog):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(SystemExit) as stop:
            fit_until(tmp_path, signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, handler)  # Lightning leaves the signal ignored
    assert stop.value.code == 130
    resumed = run_tiny(tmp_path, "fit", *caplog.messages[-1].partition(" with ")[2].split())
    assert (resumed.run_dir.name, resumed.trainer.global_step) == ("version_0", 4)


def test_a_terminated_run_does_not_report_success(tmp_path):
    victim = CONTEXT.Process(target=fit_until, args=(tmp_path, signal.SIGTERM))
    victim.start()
    victim.join(TIMEOUT)
    victim.kill()
    assert victim.exitcode == 143
    assert read_checkpoint(tmp_path / "tiny/version_0/checkpoints/last.ckpt")["global_step"] == 2


@pytest.mark.parametrize(
    ("output", "message"), [("tiny", "is a folder"), ("file/out.csv", "another --output")]
)
def test_an_output_that_cannot_be_written_is_refused_before_predicting(root, output, message):
    (root / "file").touch()
    run = build(root, "predict", "-c", RECIPE, "--output", root / output)
    run.model.predict_step = lambda *args: pytest.fail("predicted first")
    with pytest.raises(OSError, match=message):
        run.execute()
