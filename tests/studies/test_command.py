import subprocess
import sys

import pytest

from nodeflow import cli
from nodeflow.studies.command import STUDIES


@pytest.mark.parametrize("name", STUDIES)
def test_every_study_explains_its_options(name, capsys):
    with pytest.raises(SystemExit) as stop:
        cli.main(["studies", name, "--help"])
    assert stop.value.code == 0
    assert "--output" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["gradient_error", "--config", "digits.yaml"], "uses no model"),
        (["gradient-error", "--end_times=[0]"], "above 0"),
        (["solver-robustness"], "needs a model"),
        (["gradient-check", "--config=digits.yaml", "--config=resnet18.yaml"], "with an ODEBlock"),
        (["gradient-methods", "--config=digits.yaml", "--ckpt_path=last"], "--ckpt_path does not apply"),
        (["reliability", "--config=digits.yaml", "--seeds=1"], "two seeds"),
        (["reliability", "--checkpoints=nowhere"], "nowhere has none"),
    ],
)
def test_a_mistake_ends_in_one_message(study, args, message):
    with pytest.raises(SystemExit, match=message):
        study(*args)


def test_a_misspelt_option_is_an_error(study, capsys):
    with pytest.raises(SystemExit):
        study("gradient-error", "--rate_list", "[1]")
    assert "--rate_list" in capsys.readouterr().err


def test_the_module_trains_a_study_in_processes_of_its_own(tiny, tmp_path):
    command = [
        sys.executable,
        "-m",
        "nodeflow.studies",
        "gradient-methods",
        "--methods=[aca]",
        "--settings=[equal]",
    ]
    done = subprocess.run([*command, *tiny], cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert "aca" in done.stdout
    assert (tmp_path / "runs" / "studies" / "gradient-methods" / "gradient-methods-epochs.csv").is_file()
