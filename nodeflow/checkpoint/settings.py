"""Between an object's constructor arguments and the plain settings that a checkpoint stores."""

import dataclasses
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any, TypeVar

from jsonargparse import ArgumentError, ArgumentParser

from nodeflow.checkpoint.file import CheckpointError
from nodeflow.checkpoint.trust import check_arguments, find_trusted

T = TypeVar("T")


def describe(cls: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Settings for ``cls(**arguments)``, without the arguments that are not plain data."""
    plain = {}
    for name, value in arguments.items():
        try:
            plain[name] = _to_plain(value)
        except TypeError:
            continue
    return {"class_path": f"{cls.__module__}.{cls.__qualname__}", "init_args": plain}


def _to_plain(value: Any) -> Any:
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


def rebuild(base: type[T], settings: Mapping[str, Any], overrides: Mapping[str, Any]) -> T:
    """Build what stored ``settings`` describe, with the live objects in ``overrides`` in place of theirs.

    The class is the stored one if that derives from ``base``, and otherwise ``base`` itself.
    """
    path = settings["class_path"]
    cls = base if path.rpartition(".")[2] == base.__name__ else find_trusted(path)  # base may have moved
    cls = cls if issubclass(cls, base) else base
    stored = {name: value for name, value in settings["init_args"].items() if name not in overrides}
    check_arguments(cls, stored)

    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(cls, skip=set(overrides), fail_untyped=False)
    try:
        arguments = parser.instantiate(parser.parse_object(stored))
    except ArgumentError as error:
        raise CheckpointError(
            f"The checkpoint's settings do not build a {cls.__name__}: {error}\nObjects that were made in "
            "Python and not in a config are not stored: pass them again, as in "
            "load_from_checkpoint(path, network=MyNetwork())."
        ) from error
    return cls(**vars(arguments), **overrides)
