"""Where runs go: ``ROOT/NAME/version_N``, with ``config.yaml``, ``checkpoints/`` and TensorBoard's events."""

import itertools
import os
import re
from pathlib import Path

from nodeflow.callbacks.best_and_last import BEST, LAST

DEFAULT_ROOT = "runs"
CHECKPOINTS = "checkpoints"
CONFIG = "config.yaml"


def new_run(root: Path, name: str, create: bool) -> Path:
    """The next free version folder. Creating it at once stops simultaneous runs from sharing it."""
    folder = root / name
    numbers = [n for path in folder.glob("*") if (n := number_of(path)) is not None]
    for number in itertools.count(max(numbers, default=-1) + 1):
        run = folder / f"version_{number}"
        if not create or _claim(run):
            break
    return run


def _claim(run: Path) -> bool:
    try:
        run.mkdir(parents=True)
    except OSError as error:
        if os.path.lexists(run):
            return False
        raise OSError(f"Cannot make {run}: {error}. Give another --trainer.default_root_dir.") from error
    return True


def number_of(run: Path) -> int | None:
    match = re.fullmatch(r"version_(0|[1-9][0-9]*)", run.name)
    return int(match[1]) if match else None


def run_of(checkpoint: Path) -> Path | None:
    """The run that a checkpoint still lies in."""
    run = checkpoint.absolute().parent.parent
    return run if checkpoint.absolute().parent.name == CHECKPOINTS and (run / CONFIG).is_file() else None


def checkpoint_of(run: Path, best: bool) -> Path | None:
    """A run's best or last checkpoint. The last stands in for the best in a run without validation."""
    paths = (run / CHECKPOINTS / name for name in ((BEST, LAST) if best else (LAST,)))
    return next((path for path in paths if path.is_file()), None)


def newest_checkpoint(root: Path, name: str, best: bool, any_overlays: bool) -> Path | None:
    """A checkpoint of the run called ``name`` that saved most recently.

    With ``any_overlays``, a run of the same recipe under other overlays will do when there is none.
    """
    recipe = name.partition("+")[0]
    saved = [(run, path) for run in root.glob("*/version_*") if (path := checkpoint_of(run, best))]
    found = [path for run, path in saved if run.parent.name == name]
    if not found and any_overlays:
        found = [path for run, path in saved if run.parent.name.partition("+")[0] == recipe]
    return max(
        found, key=lambda path: max(p.stat().st_mtime_ns for p in path.parent.glob("*.ckpt")), default=None
    )
