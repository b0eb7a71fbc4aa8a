import os
import signal

import pytest
import torch
from lightning.pytorch import Callback

from nodeflow.checkpoint import read_checkpoint
from tests.command_line import run_cli
from tests.processes import CONTEXT, TIMEOUT
from tests.tiny import Crash, assert_same_weights, run_tiny

NOISY = ["--model.network.norm=true", "--model.network.dropout=0.2", "--trainer.max_epochs=4"]
PLATEAU = (
    "--model.scheduler={class_path: torch.optim.lr_scheduler.ReduceLROnPlateau, "
    "init_args: {patience: 0, factor: 0.5, threshold: 1}}"
)


class KillWhileSaving(Callback):
    """Sends this process SIGKILL when half of the third epoch's last.ckpt has been written."""

    def on_train_epoch_end(self, trainer, task):
        def write_half(checkpoint, file, save=torch.save):
            save(checkpoint, file)
            file.truncate(file.tell() // 2)
            os.kill(os.getpid(), signal.SIGKILL)

        if trainer.current_epoch == 2:
            torch.save = write_half


@pytest.mark.parametrize(
    "schedule",
    [
        ["--model.scheduler=nodeflow.tasks.OneCycle", "--trainer.max_steps=8"],
        [
            "--model.scheduler=ExponentialLR",
            "--model.scheduler.gamma=0.5",
            "--trainer.accumulate_grad_batches=2",
        ],
        [PLATEAU, "--trainer.precision=64-true"],
    ],
    ids=["one cycle", "per epoch", "plateau"],
)
def test_a_resumed_run_ends_with_the_same_weights(tmp_path, schedule):
    straight = run_tiny(tmp_path / "straight", "fit", *NOISY, *schedule)
    with pytest.raises(Crash.Error):
        run_tiny(tmp_path, "fit", *NOISY, *schedule, "--trainer.callbacks+=tests.tiny.Crash")
    resumed = run_tiny(tmp_path, "fit", "--ckpt_path=last")
    assert_same_weights(resumed.model, straight.model)
    assert resumed.trainer.optimizers[0].param_groups[0]["lr"] < 0.1
    best = [read_checkpoint(run.run_dir / "checkpoints/best.ckpt") for run in (straight, resumed)]
    assert best[0]["epoch"] == best[1]["epoch"]


def test_a_real_recipe_killed_in_the_middle_of_a_save_resumes_exactly(tmp_path):
    command = [
        "fit",
        "--config=digits.yaml",
        "--model.network.width=2",
        "--data.batch_size=16",
        "--ckpt_path=last",
    ]
    command += ["--trainer.max_epochs=3", "--trainer.limit_train_batches=2", "--trainer.limit_val_batches=1"]
    victim = CONTEXT.Process(
        target=run_cli, args=(tmp_path, *command, f"--trainer.callbacks+={__name__}.KillWhileSaving")
    )
    victim.start()
    victim.join(TIMEOUT)
    victim.kill()
    assert victim.exitcode == -signal.SIGKILL
    (checkpoints,) = tmp_path.glob("digits/*/checkpoints")
    assert read_checkpoint(checkpoints / "last.ckpt")["epoch"] == 1

    resumed = run_cli(tmp_path, *command)
    assert resumed.trainer.global_step == 6
    assert_same_weights(resumed.model, run_cli(tmp_path / "straight", *command).model)
    assert {path.name for path in checkpoints.iterdir()} == {"best.ckpt", "last.ckpt"}


def test_a_run_with_max_steps_can_be_resumed_twice(tmp_path):
    for epochs in (1, 2, 3):
        run = run_tiny(
            tmp_path, "fit", "--ckpt_path=last", "--trainer.max_steps=99", f"--trainer.max_epochs={epochs}"
        )
        assert (run.trainer.current_epoch, run.trainer.global_step) == (epochs, 2 * epochs)


def test_a_finished_one_cycle_run_can_be_made_longer(tmp_path):
    run_tiny(tmp_path, "fit", "--model.scheduler=nodeflow.tasks.OneCycle", "--trainer.max_epochs=3")
    assert run_tiny(tmp_path, "fit", "--ckpt_path=last", "--trainer.max_epochs=5").trainer.global_step == 10
