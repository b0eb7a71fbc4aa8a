"""The keys that a checkpoint stores may change only together with the format number.

`python -m tests.checkpoint.test_layout` records the layout of a format that has no record yet.
"""

import contextlib
import json
import re
import tempfile
from pathlib import Path

import pytest

from nodeflow.checkpoint import read_checkpoint
from nodeflow.checkpoint.file import FORMAT
from tests.checkpoint.stand_ins import write_data
from tests.checkpoint.store import RUNS
from tests.command_line import run_cli

RECORD = Path(__file__).with_name(f"layout_{FORMAT}.json")
NAMES = ("image_folder", "latent_ode", "record", "hopper_residuals", "infusion", "orbit_lstm")
# The layout of these depends on the versions of Lightning and torch.
LIGHTNING_KEYS = ("loops", "optimizer_states", "lr_schedulers", "callbacks", "hparams_name")
# The keys inside these are settings or names from the user's data.
OPAQUE_KEYS = ("config", "ranges")


def key_paths(value, prefix=""):
    for key, item in value.items():
        yield f"{prefix}{key}"
        if isinstance(item, dict) and key not in OPAQUE_KEYS:
            yield from key_paths(item, f"{prefix}{key}/")


def layout(name):
    """Train a tiny run in the working directory, and list the keys that its checkpoint has."""
    recipe, *flags = RUNS[name].split()
    short = ["--trainer.max_epochs=1", "--trainer.limit_train_batches=1", "--trainer.logger=false"]
    run = run_cli("runs", "fit", f"--config={recipe}", *flags, *short)
    checkpoint = read_checkpoint(run.run_dir / "checkpoints/last.ckpt")
    own = {key: value for key, value in checkpoint.items() if key not in LIGHTNING_KEYS}
    # The four stages of an image network have the same keys.
    return sorted({re.sub(r"stage\d", "stage*", path) for path in key_paths(own)})


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    write_data(folder := tmp_path_factory.mktemp("stand_ins"))
    return folder


@pytest.mark.filterwarnings("ignore:The fit ended having seen only")
@pytest.mark.parametrize("name", NAMES)
def test_the_layout_is_the_one_recorded_for_this_format(name, stand_ins, monkeypatch):
    monkeypatch.chdir(stand_ins)
    advice = "The stored keys have changed. Add a migration, as docs/checkpoints.md describes."
    assert layout(name) == json.loads(RECORD.read_text())[name], advice


if __name__ == "__main__" and not RECORD.exists():
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_data(Path())
        layouts = {name: layout(name) for name in NAMES}
    RECORD.write_text(json.dumps(layouts, indent=2) + "\n")
