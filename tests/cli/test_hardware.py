"""Which devices and precision a command gets. Lightning is told of GPUs here, but nothing runs on them."""

import logging

import pytest
import torch
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator

from nodeflow import cli
from nodeflow.checkpoint import read_checkpoint
from tests.checkpoint.store import FORMAT_1
from tests.command_line import run_cli
from tests.tiny import RECIPE, run_tiny


@pytest.fixture
def eight_gpus(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 8)
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: False))


@pytest.fixture
def apple(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    monkeypatch.setattr("lightning.fabric.accelerators.mps.MPSAccelerator.is_available", lambda: True)


def trainer_for(*args):
    return cli.build(["fit", *args, "--trainer.fast_dev_run=1"]).trainer


@pytest.mark.parametrize(
    ("args", "count"),
    [
        ([], 1),
        (["--trainer.accelerator=gpu"], 1),
        (["--config=multi_gpu.yaml"], 8),
        (["--trainer.devices=2"], 2),
        (["--trainer.strategy=ddp"], 8),
        (["--trainer.num_nodes=2"], 8),
    ],
)
def test_a_run_takes_one_gpu_unless_it_asks_for_more(eight_gpus, caplog, args, count):
    with caplog.at_level(logging.INFO):
        trainer = trainer_for(f"--config={RECIPE}", *args)
    assert isinstance(trainer.accelerator, CUDAAccelerator) and trainer.num_devices == count
    assert ("one of 8 GPUs" in caplog.text) == (count == 1)


def test_a_launcher_s_processes_get_a_gpu_each(eight_gpus, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "8")
    assert trainer_for(f"--config={RECIPE}").num_devices == 8


def test_the_auto_in_a_saved_config_of_the_first_release_means_one_gpu_too(eight_gpus):
    assert trainer_for(f"--config={FORMAT_1 / 'config.yaml'}").num_devices == 1


@pytest.mark.parametrize(
    "args",
    [
        ["--config=three_body.yaml"],
        ["--config=three_body_lstm.yaml"],
        [f"--config={RECIPE}", "--trainer.precision=64-true"],
        [f"--config={RECIPE}", "--trainer.precision=64"],
        [f"--config={FORMAT_1 / 'gravity/config.yaml'}", "--trainer.accelerator=auto"],
    ],
)
def test_float64_on_an_apple_machine_runs_on_the_cpu_and_is_refused_on_its_gpu(apple, args):
    assert trainer_for(*args).strategy.root_device.type == "cpu"
    with pytest.raises(ValueError, match="accelerator cpu"):
        trainer_for(*args, "--trainer.accelerator=mps")


def test_float32_on_an_apple_machine_keeps_its_gpu(apple):
    assert trainer_for(f"--config={RECIPE}").strategy.root_device.type == "mps"


def test_sync_batchnorm_is_stored_with_the_run(tmp_path):
    last = run_tiny(tmp_path, "fit", "--trainer.sync_batchnorm=true").run_dir / "checkpoints/last.ckpt"
    resumed = run_cli(tmp_path, "fit", f"--config={RECIPE}", f"--ckpt_path={last}")
    assert resumed.config.fit.trainer.sync_batchnorm is True


@pytest.mark.filterwarnings("ignore:You passed `Trainer", "error:The checkpoint was trained in")
def test_a_checkpoint_says_when_it_runs_in_another_precision(tmp_path):
    best = run_tiny(tmp_path, "fit", "--trainer.precision=16-mixed").run_dir / "checkpoints/best.ckpt"
    run_tiny(tmp_path, "test")  # on a CPU, both were bfloat16
    with pytest.warns(UserWarning, match="trained in bf16-mixed precision and now runs in 32-true"):
        run_tiny(tmp_path, "test", "--trainer.precision=32")

    from_gpu = read_checkpoint(best)
    from_gpu["nodeflow"]["config"]["trainer"]["precision"] = "16-mixed"
    torch.save(from_gpu, best)
    with pytest.warns(UserWarning, match="trained in 16-mixed precision and now runs in bf16-mixed"):
        run_tiny(tmp_path, "test")


def test_resuming_on_another_number_of_devices_says_that_the_batch_changes(tmp_path):
    last = run_tiny(tmp_path, "fit").run_dir / "checkpoints/last.ckpt"
    from_eight = read_checkpoint(last)
    from_eight["warm_steps"] *= 8
    torch.save(from_eight, last)
    with pytest.warns(UserWarning, match="trained on 8, which changes its effective batch size"):
        run_tiny(tmp_path, "fit", "--ckpt_path=last", "--trainer.max_epochs=3")
