"""``nodeflow export``, which reads its configs, checkpoint and flags as ``predict`` does."""

from collections.abc import Sequence
from pathlib import Path

import torch
from jsonargparse import Namespace
from torch import Tensor

from nodeflow.checkpoint import read_checkpoint
from nodeflow.cli.lightning_cli import NodeflowCLI
from nodeflow.data import Preprocessing
from nodeflow.data.images import ImageData
from nodeflow.data.images.decoding import ImageFiles, find_images
from nodeflow.export import formats
from nodeflow.export.classifier import PROBES, check_exportable, export_classifier
from nodeflow.export.errors import ExportError
from nodeflow.tasks import Classifier


class ExportCLI(NodeflowCLI):
    """Builds the task alone: an export needs no Trainer and no run folder, and does without the data."""

    model: Classifier

    def __init__(self, args: Sequence[str]) -> None:
        if not any(arg.partition("=")[0] in ("--ckpt_path", "--config", "-c") for arg in args):
            raise ExportError(
                "export needs trained weights: nodeflow export --ckpt_path FILE --output model.pt2"
            )
        super().__init__("predict", args)

    def instantiate_classes(self) -> None:
        if self.settings.output is None:
            raise ExportError("export needs --output model.pt2 (for torch) or model.onnx (for ONNX Runtime).")
        formats.check_output(self.settings.output.expanduser())
        if self.settings.get("model.init_args.network") is None:
            raise ExportError(
                "The checkpoint lacks its network, which was made in Python. Name it with --model.network, "
                "or load the model in Python and call nodeflow.export.export_classifier(model, path)."
            )
        self.datamodule = None
        self._complete_model(self.settings.model)
        self.model = self.parser.instantiate(Namespace(model=self.settings.model)).model
        check_exportable(self.model)

    def execute(self) -> None:
        assert self.command.checkpoint is not None
        self.model._restore(read_checkpoint(self.command.checkpoint))
        trained = self.model.require_preprocessing()
        images, origin = self._images(trained)
        print(f"Exporting {self.command.checkpoint}, with {origin}.", flush=True)
        agreement = export_classifier(self.model, self.settings.output, images)
        if agreement.steps:
            print("Fixed steps:", ", ".join(f"{count} in {name}" for name, count in agreement.steps.items()))
        print(f"Agreement with the original: {agreement}.")
        print(
            f"Wrote {self.settings.output}. It takes float32 images N x {trained.channels} x H x W "
            "with values in [0, 1], and returns probabilities."
        )

    def _images(self, trained: Preprocessing) -> tuple[Tensor | None, str]:
        """The most realistic images at hand, and what they are."""
        if source := self.settings.input or self.settings.get("data.init_args.predict_root"):
            paths = find_images(Path(source).expanduser())
            spread = paths[:: -(-len(paths) // PROBES)]  # an even stride reaches every class's folder
            size, channels = max(trained.size), 1 if trained.channels == 1 else 3
            pixel_range = self.settings.get("data.init_args.pixel_range") or trained.pixel_range
            files = ImageFiles(spread, size, channels, lambda: pixel_range)
            return files[torch.arange(len(spread))].movedim(3, 1), f"images from {source}"
        try:
            data = self._make_data(self.settings)
            if isinstance(data, ImageData):
                data.follow(trained)
                return data.validation_images(PROBES), "its validation images"
        except (OSError, ValueError):
            pass  # the data is on another machine, and is not worth a download
        return None, "random images, since its own are not at hand (--input FOLDER gives real ones)"
