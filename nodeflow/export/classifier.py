"""Exporting a trained classifier. The file is moved to its path only after it has been checked."""

import copy
import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor, nn

from nodeflow.block import named_blocks
from nodeflow.data.images.preprocessing import OVERSHOOT
from nodeflow.export import formats
from nodeflow.export.errors import ExportError
from nodeflow.export.grid import MOST_STEPS, find_grids, fix_steps
from nodeflow.export.probes import random_images
from nodeflow.tasks import Classifier

PROBES = 256
_BATCH = 64
_CLOSE_ENOUGH = 0.01  # the steps are refined while any probability differs by more than this
_TOO_FAR = 0.05  # the export is refused if the probabilities differ by more than this on average
_ROUNDING = 1e-3  # the file may differ by this much from the fixed-step model that it records


@dataclass(frozen=True)
class Agreement:
    """How an exported model compares with the original.

    Attributes:
        images: How many images were compared.
        same_class: On how many of them the most probable class is the same.
        largest_difference: The largest difference in any probability.
        mean_difference: The mean over the images of each one's largest difference.
        steps: The fixed steps that each ODEBlock takes in the file.
    """

    images: int
    same_class: int
    largest_difference: float
    mean_difference: float
    steps: dict[str, int] = field(default_factory=dict)

    def __str__(self) -> str:
        return (
            f"the same class for {self.same_class} of {self.images} images; probabilities differ by "
            f"{self.mean_difference:.2g} on average and {self.largest_difference:.2g} at most"
        )


class _Standalone(nn.Module):
    """A copy of a classifier in float32 on the CPU, from images in [0, 1] to probabilities."""

    def __init__(self, model: Classifier) -> None:
        super().__init__()
        self.preprocessing = model.require_preprocessing()
        self.classifier = copy.deepcopy(model).cpu().float().eval().requires_grad_(False)

    def forward(self, images: Tensor) -> Tensor:
        inputs = self.preprocessing.normalise(self.preprocessing.fit(images))
        # An exported graph cannot raise an error, so it returns NaN for pixels such as 0 to 255.
        in_range = (images - 0.5).abs().amax((1, 2, 3)) <= 0.5 + OVERSHOOT
        return self.classifier(inputs).softmax(1).where(in_range[:, None], math.nan)


def export_classifier(model: Classifier, path: str | Path, images: Tensor | None = None) -> Agreement:
    """Write what `model.classify` does as a file for plain torch (.pt2) or for ONNX Runtime (.onnx).

    Args:
        model: The classifier, which is left as it is.
        path: The file. One that exists is replaced only by an export that has passed its check.
        images: Typical images, as `classify` takes them, on which the fixed steps are chosen and the file
            is checked. By default, random ones.

    Raises:
        ExportError: If the model cannot be recorded, or the file does not agree with it.
    """
    path = Path(path).expanduser()
    formats.check_output(path)
    check_exportable(model)
    preprocessing = model.require_preprocessing()
    images = random_images(PROBES, preprocessing) if images is None else preprocessing.shaped(images)
    images = images.detach().cpu().float()
    expected = _in_batches(model.classify, images)
    if not expected.isfinite().all():
        raise ExportError("The model's probabilities are not finite. Choose another checkpoint.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = TemporaryDirectory(dir=path.parent, prefix=".partial-")
    except OSError as error:
        raise ExportError(f"Cannot write in {path.parent}: {error.strerror}. Give another output.") from error
    with scratch, torch.no_grad():
        standalone, partial = _Standalone(model), Path(scratch.name, path.name)
        _choose_steps(standalone, images, expected)
        blocks = named_blocks(standalone.classifier.network)
        steps = {name: block.stats.accepted for name, block in blocks.items()}
        notes = {"classes": model.classes, "preprocessing": asdict(preprocessing)}
        agreement = _compare(_in_batches(_record(standalone, notes, partial), images), expected)
        if not agreement.mean_difference <= _TOO_FAR:
            raise ExportError(
                f"Fixed steps do not reproduce this model: {agreement}. Its answers depend on its solver's "
                "steps or on the batch. Train it with tighter tolerances or with fixed steps."
            )
        partial.replace(path)
    return replace(agreement, steps=steps)


def check_exportable(task: nn.Module) -> None:
    if not isinstance(task, Classifier):
        raise ExportError(
            f"Only image classifiers can be exported, and this is a {type(task).__name__}. To use it, run "
            "nodeflow predict --ckpt_path FILE --input TABLE, or load it in Python with load_from_checkpoint."
        )


def _choose_steps(standalone: _Standalone, images: Tensor, expected: Tensor) -> None:
    """Fix the steps that the solver chooses, and halve them for as long as that halves the difference."""
    grids = find_grids(standalone, images.split(_BATCH))
    counts = [len(times) - 1 for found in grids.values() for times in found.values()]
    longest = max(counts, default=MOST_STEPS)

    def divide(parts: int) -> Agreement:
        for block, found in grids.items():
            fix_steps(block, found, parts)
        return _compare(_in_batches(standalone, images), expected)

    parts, best = 1, divide(1)
    while best.largest_difference > _CLOSE_ENOUGH and 2 * parts * longest <= MOST_STEPS:
        if not (finer := divide(2 * parts)).mean_difference < best.mean_difference / 2:
            divide(parts)
            break
        parts, best = 2 * parts, finer


def _record(standalone: _Standalone, notes: Mapping[str, object], path: Path) -> formats.Runner:
    """Write the file, and make sure that it computes the same for other counts and sizes of images."""
    preprocessing = standalone.preprocessing
    height, width = preprocessing.size

    def some(count: int, size: tuple[int, int]) -> Tensor:
        return random_images(count, replace(preprocessing, size=size))

    trials = [some(1, (height, width)), some(3, (2 * height + 1, width + 1))]
    try:
        # The file stores this example, so it must not be one of the user's images.
        exported = formats.write(standalone, some(2, (height + 2, 2 * width + 3)), notes, path)
        results = [exported(trial) for trial in trials]
    except OSError:
        raise
    except Exception as error:  # the exporters have no common type of error
        cause = textwrap.shorten(str(error).strip().partition("\n\n")[0], 400)
        raise ExportError(
            f"The network cannot be recorded as {path.suffix}. It must do the same operations for every "
            f"batch, and solve its ODEs in ODEBlocks or with fixed steps. {type(error).__name__}: {cause}"
        ) from error
    for trial, result in zip(trials, results, strict=True):
        wanted = standalone(trial)
        if result.shape != wanted.shape or not (result - wanted).abs().max() <= _ROUNDING:
            raise ExportError(
                "The recorded network computes something else than the original. Look for randomness in eval "
                "mode, and for Python values that depend on the input."
            )
    return exported


def _in_batches(function: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
    return torch.cat([function(batch) for batch in images.split(_BATCH)])


def _compare(found: Tensor, expected: Tensor) -> Agreement:
    differences = (found - expected).abs().amax(1).nan_to_num(math.inf)
    same = found.argmax(1) == expected.argmax(1)
    return Agreement(len(found), int(same.sum()), float(differences.max()), float(differences.mean()))
