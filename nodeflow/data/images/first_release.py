"""The preprocessing of checkpoints from the first release, which did not store it."""

from collections.abc import Mapping
from typing import Any

from nodeflow.data.images.preprocessing import Preprocessing

# Written out, since the DataModules' own values may change.
CIFAR = Preprocessing(32, 3, (0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010))
_DATA_SETS = {
    "CIFAR10": CIFAR,
    "CIFAR100": CIFAR,
    "Digits": Preprocessing(8, 1, 0.305, 0.376),
    "FashionMNIST": Preprocessing(28, 1, 0.2860, 0.3530),
    "MNIST": Preprocessing(28, 1, 0.1307, 0.3081),
}


def recover_preprocessing(
    checkpoint: Mapping[str, Any], settings: Mapping[str, Any] | None
) -> Preprocessing | None:
    """What the data's stored `settings` imply or, for a run from Python, the name over the data's state."""
    if settings is None:
        # A DataModule of the user's may have the same name, but not the same state.
        names = (name for name in _DATA_SETS if "held_out" in checkpoint.get(name, ()))
        return _DATA_SETS.get(next(names, ""))
    if not settings["class_path"].startswith("nodeflow.data."):
        return None
    name, arguments = settings["class_path"].rpartition(".")[2], settings.get("init_args", {})
    if name == "ImageFolder":
        return Preprocessing(arguments["image_size"], 1 if arguments["grayscale"] else 3, 0.5, 0.25)
    return _DATA_SETS.get(name)
