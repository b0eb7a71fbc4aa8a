"""Training runs that go through `nodeflow fit` and outlive an interrupted study."""

import hashlib
import json
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from nodeflow import cli
from nodeflow.checkpoint import read_checkpoint
from nodeflow.cli.lightning_cli import NodeflowCLI
from nodeflow.cli.runs import CHECKPOINTS
from nodeflow.studies.harness.evaluation import build, require_recipe
from nodeflow.studies.harness.history import History

Key = TypeVar("Key")


class Run:
    """One training run. Its folder is named after its settings, so other settings never reuse its results."""

    def __init__(self, label: str, recipe: Sequence[str], output: Path) -> None:
        """Check the settings at once, so that no mistake surfaces hours into a study."""
        require_recipe(recipe)
        for option in ("--ckpt_path", "--trainer.default_root_dir"):
            if any(arg.partition("=")[0] == option for arg in recipe):
                raise ValueError(
                    f"This study trains from scratch under --output, so {option} does not apply."
                )
        built = cli.build(["fit", *recipe, "--trainer.fast_dev_run=1"])
        self.task = built.model
        trainer = built.settings["trainer"]
        settings = self.task.run_config | {
            "recipes": None,
            "scale": [built.trainer.world_size, trainer["limit_val_batches"], trainer["limit_test_batches"]],
        }
        digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
        self.folder = output / "runs" / f"{label}-{digest[:8]}"
        history = f"--trainer.callbacks+={History.__module__}.{History.__name__}"
        self._args = [*recipe, history, f"--trainer.default_root_dir={self.folder}"]

    def result(self, measure: Callable[[NodeflowCLI], Any]) -> Any:
        """Finish training and apply `measure` to the best checkpoint, or recall what it returned."""
        path = self.folder / f"{measure.__name__}.json"
        if not path.exists():
            fit([*self._args, "--ckpt_path=last"])
            partial = path.with_suffix(".partial")
            partial.write_text(json.dumps(measure(build("test", self._args))))
            partial.replace(path)
        return json.loads(path.read_text())

    def history(self) -> pd.DataFrame:
        """The finished run's epochs."""
        last = max(self.folder.glob(f"*/*/{CHECKPOINTS}/last.ckpt"), key=lambda path: path.stat().st_mtime_ns)
        return pd.DataFrame(read_checkpoint(last)["callbacks"][History().state_key]["epochs"])


def announced(runs: dict[Key, Run]) -> Iterator[tuple[Key, Run]]:
    """Each run, after a line that says how far the study has come. A bar would clash with the run's own."""
    for number, (key, run) in enumerate(runs.items(), 1):
        print(f"Run {number} of {len(runs)}: {run.folder}", file=sys.stderr)
        yield key, run


def fit(args: Sequence[str]) -> None:
    """Train in a new process, so that peak memory is measured per run and several devices can be used."""
    if status := subprocess.run([sys.executable, "-m", "nodeflow", "fit", *args], check=False).returncode:
        raise ChildProcessError(
            f"Training ended with status {status}. The same command takes the study up again."
        )
