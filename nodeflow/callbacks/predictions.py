"""Writing the predictions of all ranks to one file."""

from pathlib import Path
from typing import Any

from lightning.fabric.utilities.apply_func import move_data_to_device
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info
from torch.utils.data import DataLoader

from nodeflow.callbacks.ranks import from_all_ranks
from nodeflow.callbacks.sharding import Shard
from nodeflow.tasks import Task


class PredictionWriter(Callback):
    """Hands every prediction batch, once and in order, to the task's ``write_predictions`` on rank 0."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._outputs: list[Any] = []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Find out now, and not after the last batch, if the predictions cannot be written."""
        task = type(pl_module)
        if getattr(task, "write_predictions", Task.write_predictions) is Task.write_predictions:
            raise TypeError(f"{task.__name__} must define write_predictions(outputs, path) to run predict.")
        if self.path.is_dir():
            raise IsADirectoryError(f"--output names a file, but {self.path} is a folder.")
        if not trainer.is_global_zero:  # only rank 0 knows a new run's folder
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OSError(
                f"Cannot make the folder of {self.path}: {error}. Give another --output."
            ) from error

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        self._outputs.append(move_data_to_device(outputs, "cpu"))

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        outputs, self._outputs = self._outputs, []
        loader = trainer.predict_dataloaders
        if isinstance(loader, DataLoader) or (isinstance(loader, Shard) and not loader.whole):
            outputs = [batch for share in from_all_ranks(trainer, outputs) for batch in share]
        if trainer.is_global_zero:
            assert isinstance(pl_module, Task)
            pl_module.write_predictions(outputs, self.path)
            rank_zero_info(f"Predictions: {self.path}")
