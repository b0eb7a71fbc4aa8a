"""Converting a task's constructor arguments to the plain settings in a checkpoint, and back."""

import dataclasses
import inspect
import sys
import traceback
from collections.abc import Mapping
from itertools import accumulate
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np
from jsonargparse import ArgumentError, ArgumentParser
from lightning.pytorch.utilities import rank_zero_warn

from nodeflow.checkpoint.file import CheckpointError
from nodeflow.checkpoint.trust import check_arguments, find_trusted

T = TypeVar("T")

_FOR_TRAINING_ONLY = ("optimizer", "scheduler")
_PRECISIONS = {"None": "32-true", "32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}


def describe(cls: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """A config for ``cls(**arguments)``. Its ``objects`` names the arguments that are not plain data."""
    plain, objects = {}, []
    for name, value in arguments.items():
        try:
            plain[name] = _to_plain(value)
        except TypeError:
            if name not in _FOR_TRAINING_ONLY and not _is_default(cls, name, value):
                objects.append(name)
    return {"model": {"class_path": _shortest_path(cls), "init_args": plain}, "objects": objects}


def rebuild(base: type[T], config: Mapping[str, Any], overrides: Mapping[str, Any]) -> T:
    """Build the model of a stored ``config``, with the live objects in ``overrides`` in place of its own.

    The class is the stored one if that derives from ``base``, and otherwise ``base`` itself.
    """
    path, settings = config["model"]["class_path"], config["model"]["init_args"]
    cls = base if path.rpartition(".")[2] == base.__name__ else find_trusted(path)  # base may have moved
    cls = cls if issubclass(cls, base) else base
    if missing := [name for name in config.get("objects", ()) if name not in {*settings, *overrides}]:
        raise CheckpointError(
            f"The checkpoint lacks {' and '.join(missing)}. Objects that were made in Python and not in a "
            "config are not stored: pass them again, as in load_from_checkpoint(path, network=MyNetwork())."
        )
    stored = {name: value for name, value in settings.items() if name not in overrides}
    check_arguments(cls, stored)

    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(cls, skip=set(overrides), fail_untyped=False)
    try:
        arguments = parser.instantiate(parser.parse_object(stored))
    except ArgumentError as error:
        raise CheckpointError(f"The checkpoint's settings do not build a {cls.__name__}: {error}") from error
    except ValueError as error:
        own = _unwrap(error)
        raise own from own.__cause__
    return cls(**vars(arguments), **overrides)


def _unwrap(error: BaseException) -> BaseException:
    """A constructor's own error, which the parser reports as a problem with its class_path."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    wraps = frame.f_globals.get("__name__", "").startswith("jsonargparse.")
    return _unwrap(error.__cause__) if wraps and error.__cause__ else error


def check_resumed_optimizer(stored: Mapping[str, Any], current: Mapping[str, Any]) -> None:
    """Refuse or warn of a changed optimiser or scheduler, whose stored state overrides new settings."""
    for name in _FOR_TRAINING_ONLY:
        old, new = (config["model"]["init_args"].get(name) for config in (stored, current))
        if not (isinstance(old, dict) and isinstance(new, dict)):
            continue
        if old["class_path"] != new["class_path"]:
            raise CheckpointError(
                f"The checkpoint's {name} is {old['class_path']}, so it cannot resume with "
                f"{new['class_path']}. Keep the {name}, or start a new run."
            )
        # Only the stored keys count, since a newer torch may have more.
        if any(new["init_args"].get(key) != value for key, value in old.get("init_args", {}).items()):
            rank_zero_warn(f"A resumed run keeps its stored {name}: changes to model.{name} are ignored.")


def check_precision(stored: Mapping[str, Any], current: str) -> None:
    """Warn if the precision differs from training's, as when Lightning replaces float16 on a CPU."""
    if "trainer" in stored and (trained := precision_name(stored["trainer"].get("precision"))) != current:
        rank_zero_warn(
            f"The checkpoint was trained in {trained} precision and now runs in {current}, so results may "
            "differ. --trainer.precision chooses another."
        )


def precision_name(setting: str | int | None) -> str:
    """A Trainer's `precision` argument, as the Trainer names it."""
    return _PRECISIONS.get(str(setting), str(setting))


def _to_plain(value: Any) -> Any:
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, list | tuple):
        return [_to_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {_to_plain(key): _to_plain(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value) and not callable(value):
        return {f.name: _to_plain(getattr(value, f.name)) for f in dataclasses.fields(value) if f.init}
    raise TypeError(f"{type(value).__name__} is not plain data")


def _is_default(cls: type, name: str, value: Any) -> bool:
    constructors = (vars(base)["__init__"] for base in cls.__mro__ if "__init__" in vars(base))
    parameters = (inspect.signature(constructor).parameters.get(name) for constructor in constructors)
    return any(parameter is not None and parameter.default is value for parameter in parameters)


def _shortest_path(cls: type) -> str:
    """The class's path through the outermost package that exports it, which survives a move of its file."""
    packages = accumulate(cls.__module__.split("."), "{}.{}".format)
    offering = (name for name in packages if getattr(sys.modules.get(name), cls.__name__, None) is cls)
    return f"{next(offering, cls.__module__)}.{cls.__qualname__}"
