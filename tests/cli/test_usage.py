import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from nodeflow import cli
from nodeflow.cli.configs import shipped_names


@pytest.fixture
def answer(capsys):
    def ask(command):
        with pytest.raises(SystemExit) as stop:
            cli.main(command.split())
        assert stop.value.code == 0
        return capsys.readouterr().out

    return ask


def test_the_overview_lists_the_studies_and_sorts_the_configs(answer):
    recipes, _, overlays = answer("").partition("\noverlays")
    assert "\n  studies " in recipes and "\n  digits.yaml " in recipes and "\n  short.yaml " in overlays
    assert sorted(re.findall(r"^  (\S+\.yaml) ", recipes + overlays, re.MULTILINE)) == shipped_names()


def test_the_version_comes_with_torch_s(answer):
    assert re.fullmatch(
        rf"nodeflow .+ \(torch {torch.__version__.partition('+')[0]}.*\)\n", answer("--version")
    )


@pytest.mark.parametrize(
    ("command", "shown"),
    [
        ("-m nodeflow predict --help", "--output"),
        ("train.py --help", "digits.yaml"),
        ("-m nodeflow --version", "torch"),
        ("-m nodeflow studies --help", "solver-robustness"),
        ("-m nodeflow.studies gradient_error -h", "--solver.KEY"),
        ("train.py studies solver-robustness --help", "'[euler, rk2, rk4]'"),
    ],
)
def test_help_does_not_wait_for_torch(command, shown):
    command = [sys.executable, "-X", "importtime", *command.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=Path(__file__).parents[2])
    assert shown in " ".join(done.stdout.split())
    imported = set(re.findall(r"\| +(\w+)", done.stderr))
    assert "nodeflow" in imported and not imported & {"torch", "lightning", "numpy"}


@pytest.mark.parametrize(
    ("command", "explained"),
    [
        ("test --help", "--ckpt_path"),
        ("fit --model.help nodeflow.tasks.Classifier", "--model.label_smoothing"),
        ("test --config digits.yaml --model.help", "--model.label_smoothing"),
        ("fit --config digits.yaml --model.network.help", "networks.NODE18"),
        ("fit --config cifar.yaml --config resnet18.yaml --model.network.help", "networks.ResNet"),
        (
            "fit --config digits.yaml --model.optimizer AdamW --model.optimizer.help",
            "--model.optimizer.betas",
        ),
        ("fit --model.network.help nodeflow.networks.NODE18", "--model.network.width"),
        ("fit --model.solver.help", "--model.solver.rtol"),
        ("fit --data.help --config image_folder.yaml", "--data.image_size"),
        ("fit --data.help --config digits.yaml", "Mirror half"),
        ("fit --monitor.help", "--monitor.nfe_budget"),
        ("test --trainer.help", "--trainer.max_epochs"),
    ],
)
def test_a_section_s_help_needs_no_checkpoint_or_complete_config(answer, command, explained):
    text = answer(command)
    assert explained in text
    assert "torch.nn.ReLU" not in text
