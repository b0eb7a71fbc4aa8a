"""Classification with any network that maps a batch of inputs to logits."""

from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric

from nodeflow.data.table import write_csv
from nodeflow.tasks.base import Task


class Classifier(Task):
    """Cross-entropy training on batches of ``(inputs, labels)``."""

    monitor = "val/acc"
    monitor_mode = "max"

    def __init__(self, network: nn.Module, *, label_smoothing: float = 0.0, **kwargs: Any) -> None:
        """Make a classifier of a network.

        Args:
            network: Maps a batch of inputs to one logit per class.
            label_smoothing: The share of each training label that is spread over all classes.
        """
        super().__init__(network, **kwargs)
        if not 0 <= label_smoothing <= 1:
            raise ValueError(f"label_smoothing is a share from 0 to 1; got {label_smoothing}.")
        self.label_smoothing = label_smoothing
        self.classes: list[str] | None = None
        # A mean of hits, unlike MulticlassAccuracy, needs no class count, and so takes any network.
        stages = ("train", "val", "test")
        self._accuracy = nn.ModuleDict({f"{stage}_acc": MeanMetric("disable") for stage in stages})

    def _step(self, batch: tuple[Tensor, Tensor], stage: str) -> Tensor:
        inputs, labels = batch
        logits = self(inputs)
        if self.classes and logits.shape[1] < len(self.classes):
            raise ValueError(
                f"The network has {logits.shape[1]} outputs, but the data has {len(self.classes)} classes. "
                "Raise the network's num_classes, or leave it unset."
            )
        training = stage == "train"
        loss = nn.functional.cross_entropy(logits, labels, label_smoothing=self.label_smoothing * training)
        accuracy: Any = self._accuracy[f"{stage}_acc"]
        accuracy.update((logits.argmax(1) == labels).float())
        self.log(f"{stage}/loss", loss, prog_bar=training, batch_size=len(labels), sync_dist=not training)
        self.log(f"{stage}/acc", accuracy, prog_bar=not training, on_step=False, on_epoch=True)
        return loss

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        return self._step(batch, "train")

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self._step(batch, "val")

    def test_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self._step(batch, "test")

    def predict_step(self, batch: Tensor | tuple[Tensor, ...], batch_idx: int) -> Tensor:
        """Each class's probability, for inputs with or without labels."""
        return self(batch if isinstance(batch, Tensor) else batch[0]).float().softmax(1)

    def write_predictions(self, outputs: list[Tensor], path: Path) -> None:
        probabilities, winners = torch.cat(outputs).max(1)
        names = self._from_data("predict_names") or range(len(winners))
        classes = dict(enumerate(self.classes or ()))  # the network may have outputs to spare
        columns = {
            "sample": names[: len(winners)],  # limit_predict_batches leaves out the last ones
            "class": [classes.get(index, index) for index in winners.tolist()],
            "probability": probabilities.double().numpy().round(6),
        }
        write_csv(path, pd.DataFrame(columns))

    def _from_data(self, name: str) -> list[str] | None:
        values = getattr(getattr(self.trainer, "datamodule", None), name, None)
        return None if values is None else [str(value) for value in values]

    def setup(self, stage: str) -> None:
        self.classes = self.classes or self._from_data("classes")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["classes"] = self.classes

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.classes = checkpoint["classes"]
