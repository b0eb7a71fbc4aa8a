"""A run's settings, for TensorBoard's HParams tab and for other loggers."""

import math
import time
from collections.abc import Iterator, Mapping
from typing import Any

from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams

# TensorBoard reads only the first settings that a run logs, so they get their own file, which a resumed run
# replaces. Its name must sort first, since TensorBoard watches only the last file for new events.
_FILE = "events.out.tfevents.0.settings"


class LogSettings(Callback):
    """Logs nested `settings` under the names of their flags when training starts."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.settings = dict(_flatten(settings, ()))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for logger in trainer.loggers if trainer.is_global_zero else ():
            if isinstance(logger, TensorBoardLogger):
                self._write_event(logger.log_dir)
            else:
                logger.log_hyperparams(self.settings)

    def _write_event(self, folder: str) -> None:
        # Omit the list of columns. TensorBoard would use one run's list for all runs, instead of the union.
        _columns, values, _end = hparams(self.settings, {})
        files = get_filesystem(folder)
        files.makedirs(folder, exist_ok=True)
        with files.open(f"{folder}/{_FILE}", "wb") as file:
            RecordWriter(file).write(Event(wall_time=time.time(), summary=values).SerializeToString())


def _flatten(value: Any, keys: tuple[str, ...]) -> Iterator[tuple[str, bool | float | str]]:
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _flatten(inner, keys if key in ("class_path", "init_args") else (*keys, str(key)))
    elif value is not None:
        is_number = isinstance(value, int | float) and math.isfinite(value)  # the tab's JSON has no infinity
        yield ".".join(keys), value if is_number else str(value)
