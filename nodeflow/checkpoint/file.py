"""Reading and writing checkpoint files."""

import os
import pickle
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import torch
from lightning.pytorch.plugins.io import CheckpointIO

from nodeflow.checkpoint.migrations import MIGRATIONS

FORMAT = max(MIGRATIONS) + 1
SECTION = "nodeflow"  # our key in Lightning's checkpoint dictionary


class CheckpointError(ValueError):
    """A checkpoint is missing, damaged, too new, or unsafe to build a model from."""


def read_checkpoint(source: str | Path | IO[bytes], map_location: Any = "cpu") -> dict[str, Any]:
    """Read a checkpoint without running any code from it, and return it in the current format."""
    checkpoint = _read_plain_data(source, map_location)
    migrate(checkpoint, str(source))
    return checkpoint


def _read_plain_data(source: str | Path | IO[bytes], map_location: Any) -> Any:
    if isinstance(source, str | Path) and not Path(source).is_file():
        raise CheckpointError(f"There is no checkpoint file at {source}.")
    if isinstance(map_location, str | torch.device):
        torch.empty(0, device=map_location)  # a missing device must not pass for a damaged file
    try:
        _verify_checksums(source)
        return torch.load(source, map_location=map_location or "cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise CheckpointError(
            f"{source} is not a checkpoint of plain data. It holds pickled objects, which nodeflow does not "
            "load because they can run code. Let state_dict and on_save_checkpoint store tensors, numbers, "
            "text, lists and dictionaries only."
        ) from error
    except PermissionError:
        raise
    except Exception as error:  # torch.load has no error type of its own for a broken archive
        raise CheckpointError(
            f"{source} is truncated, damaged, or not a checkpoint. "
            "Copy it again, or use the run's other checkpoint (best.ckpt or last.ckpt)."
        ) from error


def _verify_checksums(source: str | Path | IO[bytes]) -> None:
    """torch.load skips the archive's checksums, and would take damaged weights as they are."""
    with zipfile.ZipFile(source) as archive:
        if (member := archive.testzip()) is not None:
            raise zipfile.BadZipFile(member)
    if not isinstance(source, str | Path):
        source.seek(0)


def migrate(checkpoint: Any, name: str = "The checkpoint") -> None:
    """Bring ``checkpoint`` to the current format in place, or raise if its format is missing or too new."""
    section = checkpoint.get(SECTION) if isinstance(checkpoint, dict) else None
    if not isinstance(section, dict) or not isinstance(section.get("format"), int):
        raise CheckpointError(
            f"{name} was not written by a nodeflow task: it has no format version. "
            "Load bare weights with torch.load and load_state_dict."
        )
    if section["format"] > FORMAT:
        raise CheckpointError(
            f"{name} has format {section['format']}, from a newer nodeflow; "
            f"this installation reads formats up to {FORMAT}. Upgrade nodeflow."
        )
    for version, migration in MIGRATIONS.items():
        if section["format"] <= version:
            migration(checkpoint, section.get("config", {}))
            section["format"] = version + 1


class CheckpointFiles(CheckpointIO):
    """A Trainer plugin that writes checkpoints atomically, and reads them only as plain data.

    Lightning's own writer goes through the system's temporary directory. When that is on another file system,
    its last move is a copy, which leaves half a file if the process is killed.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            raise CheckpointError(f"{path} is a URL. Save checkpoints to a local or mounted file system.")
        path = Path(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f".{path.name}.partial")
        try:
            with partial.open("wb") as file:
                torch.save(checkpoint, file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    def load_checkpoint(
        self, path: str | Path, map_location: Callable | None = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        checkpoint = _read_plain_data(path, map_location)
        if SECTION in checkpoint:  # The plugin also serves LightningModules that are not tasks.
            migrate(checkpoint, str(path))
        return checkpoint

    def remove_checkpoint(self, path: str | Path) -> None:
        Path(path).unlink(missing_ok=True)
