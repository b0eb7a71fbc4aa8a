"""What earlier releases stored, and how it is brought up to date.

To change what a checkpoint stores, add a function to `MIGRATIONS`, which also raises the format number.
Weights and a DataModule's state can arrive without a format number: in a pickled model, in a bare
`load_state_dict`, or in the checkpoint of a LightningModule that is not a task. They are therefore upgraded
on every load. The values here are written out, because today's defaults may change.
"""

from copy import copy
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

_CIFAR10 = {"size": 32, "channels": 3, "mean": (0.4914, 0.4822, 0.4465), "std": (0.2023, 0.1994, 0.2010)}
_CIFAR100_STATISTICS = (0.5071, 0.4865, 0.4409), (0.2673, 0.2564, 0.2762)
_FIRST_PREPROCESSING: dict[str, dict[str, Any]] = {
    "CIFAR10": _CIFAR10,
    "CIFAR100": _CIFAR10,
    "Digits": {"size": 8, "channels": 1, "mean": 0.305, "std": 0.376},
    "FashionMNIST": {"size": 28, "channels": 1, "mean": 0.2860, "std": 0.3530},
    "MNIST": {"size": 28, "channels": 1, "mean": 0.1307, "std": 0.3081},
}


def _from_1_to_2(checkpoint: dict[str, Any], config: dict[str, Any]) -> None:
    """Add the keys that the second release wrote and the first did not. Both called their format 1."""
    if "classes" in checkpoint and "preprocessing" not in checkpoint:
        checkpoint["preprocessing"] = copy(_first_preprocessing(checkpoint, config.get("data")))
    if "ode_fit" in checkpoint:
        checkpoint["ode_fit"] = {"best_parameters": None, "search": None} | checkpoint["ode_fit"]


# Each function changes a checkpoint of the given format, in place, into one of the next format.
MIGRATIONS = {1: _from_1_to_2}


def _first_preprocessing(checkpoint: dict[str, Any], data: dict[str, Any] | None) -> dict[str, Any] | None:
    """Infer a first-release classifier's preprocessing from its `data` settings, or return None."""
    if data is None:
        # A run from Python has no data settings, but Lightning stores the DataModule's state under its class
        # name. The key "held_out" tells nodeflow's classes from a user's class of the same name.
        names = (name for name in _FIRST_PREPROCESSING if "held_out" in checkpoint.get(name, ()))
        return _FIRST_PREPROCESSING.get(next(names, ""))
    if not data["class_path"].startswith("nodeflow.data."):
        return None
    name, arguments = data["class_path"].rpartition(".")[2], data.get("init_args", {})
    if name == "ImageFolder":
        channels = 1 if arguments["grayscale"] else 3
        return {"size": arguments["image_size"], "channels": channels, "mean": 0.5, "std": 0.25}
    return _FIRST_PREPROCESSING.get(name)


def upgrade_image_state(state: dict[str, Any], data: Any) -> dict[str, Any]:
    """The first release took 65535 for white, and normalised CIFAR-100 with CIFAR-10's statistics."""
    preprocessing = asdict(data.preprocessing) | {"pixel_range": None}
    is_cifar100 = any(base.__name__ == "CIFAR100" for base in type(data).__mro__)
    if is_cifar100 and (data.mean, data.std) == _CIFAR100_STATISTICS:
        preprocessing = _CIFAR10
    return {"held_out": None, "preprocessing": preprocessing} | state


def upgrade_series_table_state(state: dict[str, Any]) -> dict[str, Any]:
    """The first release had no cycles, long records, positive columns or blending of windows."""
    return {"cycles": {}, "records": None, "smallest": None, "blend": False} | state


def upgrade_trajectory_table_state(state: dict[str, Any], own_columns: list[str]) -> dict[str, Any]:
    """The first release did not store the measured columns, so the table's own are taken to be right."""
    return {"value_columns": own_columns} | state


class SeriesFitUpgrades(nn.Module):
    """A base of `SeriesFit`, which in the first release had no blend and the same band at every distance."""

    # torch calls this also when the task is part of another module. A public pre-hook would have to be stored
    # in every pickle, and added to the old ones.
    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        for path, buffer in self._later_buffers().items():
            state.setdefault(prefix + path, buffer)
        super()._load_from_state_dict(state, prefix, *args)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for path, buffer in self._later_buffers().items():
            owner, _, name = path.rpartition(".")
            if not hasattr(module := self.get_submodule(owner), name):
                module.register_buffer(name, buffer)

    def _later_buffers(self) -> dict[str, Tensor]:
        """The buffers that the first release lacked, with values that leave its predictions unchanged."""
        factors = self.get_buffer("band.factors")
        percents, features = factors.shape
        return {
            "trust": factors.new_ones(features),
            "band.validated": factors.new_full((2, features), torch.inf),
            "band.knots": factors.new_zeros(2, features, 4),
            "band.adjustments": factors.new_ones(percents, 2, features, 4),
        }
