"""Classification with any network that maps a batch of inputs to logits."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor, nn
from torchmetrics import MeanMetric

from nodeflow.data.images import ImageData
from nodeflow.data.images.preprocessing import Preprocessing
from nodeflow.data.table import write_csv
from nodeflow.lightning_internals import attached_trainer
from nodeflow.tasks.base import Task, evaluating

_MOST_PREDICTIONS_PRINTED = 10
_WORST_CLASSES = 3


class Classifier(Task):
    """Cross-entropy training on batches of ``(inputs, labels)``.

    Args:
        network: Maps a batch of inputs to one logit per class.
        label_smoothing: The share of each training label that is spread over all classes.

    Attributes:
        classes: The names of the outputs.
        preprocessing: What `classify` does to images. Like `classes`, it comes from the DataModule's
            attribute of that name, or is set by hand, and is stored in checkpoints.
    """

    monitor = "val/acc"
    monitor_mode = "max"
    preprocessing: Preprocessing | None = None
    _stored_classes: list[str] | None = None
    _tested: Tensor | None = None  # each class's hits and samples in the running test, [2, classes]

    def __init__(self, network: nn.Module, *, label_smoothing: float = 0.0, **kwargs: Any) -> None:
        super().__init__(network, **kwargs)
        if not 0 <= label_smoothing <= 1:
            raise ValueError(f"label_smoothing is a share from 0 to 1; got {label_smoothing}.")
        self.label_smoothing = label_smoothing
        self.classes: list[str] | None = None
        # A mean of hits, unlike MulticlassAccuracy, needs no class count, and so takes any network.
        stages = ("train", "val", "test")
        self._accuracy = nn.ModuleDict({f"{stage}_acc": MeanMetric("disable") for stage in stages})

    def classify(self, images: Tensor) -> Tensor:
        """Each class's probability, in the order of `classes`, computed in eval mode and without gradients.

        Args:
            images: N x C x H x W with values in [0, 1], or uint8. They are cropped, scaled, made grey or
                colour, and normalised as in training. One image C x H x W gives one vector.
        """
        if not isinstance(images, Tensor | np.ndarray):
            raise TypeError(
                f"classify takes a tensor N x C x H x W, not a {type(images).__name__}. "
                "torchvision.io.decode_image(path) reads a file as one."
            )
        images = images if isinstance(images, Tensor) else torch.from_numpy(images.copy())
        if images.ndim == 3:
            return self.classify(images[None])[0]
        inputs = self.require_preprocessing()(images)
        # Lightning's own device and dtype miss a move of the network alone.
        weight = next((p for p in self.parameters() if p.is_floating_point()), inputs)
        with evaluating(self):
            inputs = inputs.to(weight, memory_format=torch.contiguous_format, copy=True)
            return self.predict_step(inputs, 0).to(images.device)

    def require_preprocessing(self) -> Preprocessing:
        """`preprocessing`, or an error that says how to set it."""
        if self.preprocessing is None:
            raise ValueError(
                "This classifier does not know how its training images were scaled and normalised: its data "
                "did not say, or it is from a release that did not store it. In Python, set "
                "model.preprocessing = data.preprocessing for one of nodeflow's DataModules, or else "
                "nodeflow.data.Preprocessing(size, channels, mean, std). A DataModule of your own can have "
                "such an attribute, which checkpoints then keep."
            )
        return self.preprocessing

    def _laid_out(self, inputs: Tensor) -> Tensor:
        """Make channels-last images contiguous for a network in the default layout, whose `view` may fail."""
        if not isinstance(self._datamodule, ImageData) or not isinstance(inputs, Tensor):
            return inputs
        if any(weight.ndim == 4 and not weight.is_contiguous() for weight in self.parameters()):
            return inputs
        # contiguous() would leave one channel as it is.
        return inputs.clone(memory_format=torch.contiguous_format)

    def _step(self, batch: tuple[Tensor, Tensor], stage: str) -> Tensor:
        inputs, labels = batch
        logits = self(self._laid_out(inputs))
        if self.classes and logits.shape[1] < len(self.classes):
            raise ValueError(
                f"The network has {logits.shape[1]} outputs, but the data has {len(self.classes)} classes. "
                "Raise the network's num_classes, or leave it unset."
            )
        training = stage == "train"
        loss = nn.functional.cross_entropy(logits, labels, label_smoothing=self.label_smoothing * training)
        accuracy: Any = self._accuracy[f"{stage}_acc"]
        hits = logits.argmax(1) == labels
        accuracy.update(hits.float())
        if stage == "test":
            self._count_by_class(labels.cpu(), hits.cpu(), logits.shape[1])
        self.log(f"{stage}/loss", loss, prog_bar=training, batch_size=len(labels), sync_dist=not training)
        self.log(f"{stage}/acc", accuracy, prog_bar=not training, on_step=False, on_epoch=True)
        return loss

    def _count_by_class(self, labels: Tensor, hits: Tensor, classes: int) -> None:
        groups = labels[hits], labels[labels >= 0]  # the loss lets a negative label mean "ignore"
        counts = torch.stack([group.long().bincount(minlength=classes) for group in groups])
        self._tested = counts if self._tested is None else self._tested + counts

    def _name_of(self, index: int) -> str | int:
        """A class's name, or its index if the network has more outputs than there are names."""
        return self.classes[index] if self.classes and index < len(self.classes) else index

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        return self._step(batch, "train")

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self._step(batch, "val")

    def test_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        self._step(batch, "test")

    def on_test_start(self) -> None:
        self._tested = None

    def on_test_end(self) -> None:
        if self._tested is None:  # a subclass has its own step
            return
        counts = self.trainer.strategy.reduce(self._tested.to(self.device), reduce_op="sum")
        self._tested = None
        missed = [(hits / seen, i) for i, (hits, seen) in enumerate(counts.T.tolist()) if hits < seen]
        worst = [f"{self._name_of(i)} ({share:.2f})" for share, i in sorted(missed)[:_WORST_CLASSES]]
        rank_zero_info(f"Lowest accuracy: {', '.join(worst)}" if worst else "No class has a mistake.")

    def predict_step(self, batch: Tensor | tuple[Tensor, ...], batch_idx: int) -> Tensor:
        """Each class's probability, for inputs with or without labels."""
        return self(self._laid_out(batch if isinstance(batch, Tensor) else batch[0])).float().softmax(1)

    def write_predictions(self, outputs: list[Tensor], path: Path) -> None:
        probabilities, winners = torch.cat(outputs).max(1)
        names = self._from_data("predict_names") or range(len(winners))
        columns: dict[str, Any] = {
            "sample": names[: len(winners)],  # limit_predict_batches leaves out the last ones
            "class": [self._name_of(index) for index in winners.tolist()],
            "probability": probabilities.double().numpy().round(6),
        }
        write_csv(path, pd.DataFrame(columns))
        if len(winners) <= _MOST_PREDICTIONS_PRINTED:
            for sample, name, probability in zip(*columns.values(), strict=True):
                print(f"{sample}: {name} ({probability:.2f})")

    @property
    def _datamodule(self) -> Any:
        return getattr(attached_trainer(self), "datamodule", None)

    def _from_data(self, name: str) -> list[str] | None:
        values = getattr(self._datamodule, name, None)
        return None if values is None else [str(value) for value in values]

    def _share_preprocessing(self) -> None:
        """Outside of training, make the DataModule preprocess images as the model was trained to expect."""
        if self.preprocessing and isinstance(self._datamodule, ImageData) and self.trainer.state.fn != "fit":
            self._datamodule.follow(self.preprocessing)

    def setup(self, stage: str) -> None:
        self._share_preprocessing()
        if stage == "fit" and self.classes is self._stored_classes:  # Fine-tuning may change the classes.
            self.classes = self._from_data("classes") or self.classes
        elif stage != "predict":  # Prediction may lack the training data, and waits for the checkpoint's.
            self.classes = self.classes or self._from_data("classes")

    def on_predict_start(self) -> None:
        self.classes = self.classes or self._from_data("classes")

    def on_train_start(self) -> None:
        if isinstance(offered := getattr(self._datamodule, "preprocessing", None), Preprocessing):
            self.preprocessing = offered

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["classes"] = self.classes
        checkpoint["preprocessing"] = asdict(self.preprocessing) if self.preprocessing else None

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.classes = self._stored_classes = checkpoint["classes"]
        self.preprocessing = stored_preprocessing(checkpoint) or self.preprocessing
        self._share_preprocessing()


def stored_preprocessing(checkpoint: dict[str, Any]) -> Preprocessing | None:
    """The preprocessing of a classifier's checkpoint, if that is known."""
    # If a subclass has replaced on_train_start, only the DataModule's state has the preprocessing.
    data_states = (state for state in checkpoint.values() if isinstance(state, dict) and "held_out" in state)
    records = (checkpoint, *data_states)
    return next((Preprocessing(**r["preprocessing"]) for r in records if r.get("preprocessing")), None)
