import pandas as pd
import pytest
from PIL import Image

from nodeflow import cli
from tests.command_line import QUIET, run_cli

TINY = [
    "--config=digits.yaml",
    "--model.network.width=2",
    "--data.train_size=64",
    "--data.batch_size=32",
    "--trainer.max_epochs=2",
    "--trainer.limit_val_batches=1",
    "--trainer.limit_test_batches=2",
]


@pytest.fixture
def tiny():
    """The arguments of a recipe that trains in a moment."""
    return [*TINY, *QUIET]


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A finished run of that recipe."""
    return run_cli(tmp_path_factory.mktemp("trained"), "fit", *TINY)


@pytest.fixture
def fits(monkeypatch):
    """Makes studies train in this process, and lists the runs that they start."""
    started = []
    monkeypatch.setattr(
        "nodeflow.studies.harness.training.fit", lambda args: started.append(cli.run(["fit", *args]))
    )
    return started


@pytest.fixture
def study(tmp_path):
    """Runs a study through the command line, with its results in `tmp_path`, and returns its table."""

    def run(name, *args):
        cli.main(["studies", name, *map(str, args), f"--output={tmp_path}"])
        with Image.open(tmp_path / f"{name}.png") as figure:
            assert len(figure.getcolors(2**24)) > 2
        return pd.read_csv(tmp_path / f"{name}.csv")

    return run
