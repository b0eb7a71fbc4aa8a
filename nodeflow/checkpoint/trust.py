"""Which code the settings stored in a checkpoint may name.

Building from settings imports and calls whatever they name, and a checkpoint may come from a stranger.
"""

import contextlib
import dataclasses
import importlib
import inspect
import sys
import typing
from collections.abc import Callable, Collection, Iterator, Mapping
from pkgutil import resolve_name
from typing import Any

from lightning.pytorch import LightningDataModule
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from nodeflow.checkpoint.file import CheckpointError

_MODEL_PARTS = (nn.Module, Optimizer, LRScheduler, LightningDataModule)
_OWN_PACKAGES = ("nodeflow.block", "nodeflow.data", "nodeflow.networks", "nodeflow.ode", "nodeflow.tasks")


def check_settings(value: Any, allowed: Collection[str] = (), annotation: Any = None) -> None:
    """Raise unless all the code that ``value`` names is safe to import and call.

    Args:
        value: Settings as in a YAML config, in which ``class_path`` and some strings name code.
        allowed: Import paths that the user has named too, and so trusts.
        annotation: The type of the parameter that receives ``value``, if known.
    """
    if isinstance(value, dict) and "class_path" in value:
        cls = find_trusted(value["class_path"], allowed)
        for key in value.keys() - {"class_path"}:
            check_arguments(cls, value[key] if isinstance(value[key], dict) else {key: value[key]}, allowed)
    elif isinstance(value, dict):
        records = [leaf for leaf in _leaves(annotation) if dataclasses.is_dataclass(leaf)]
        for record in records:
            check_arguments(record, value, allowed)
        if not records:
            check_settings(list(value.values()), allowed, annotation)
    elif isinstance(value, list | tuple):
        for item in value:
            check_settings(item, allowed, annotation)
    elif isinstance(value, str) and _could_name_code(value, annotation):
        find_trusted(value, allowed)


def check_arguments(cls: Any, arguments: Mapping[str, Any], allowed: Collection[str] = ()) -> None:
    """``check_settings`` for the arguments of a class that is already trusted."""
    types = _parameter_types(cls)
    for name, value in arguments.items():
        check_settings(value, allowed, types.get(name))


def _could_name_code(text: str, annotation: Any) -> bool:
    if "class_path" in text:  # the parser reads text as YAML where it expects a mapping
        return True
    is_data = annotation is not None and all(_is_data(leaf) for leaf in _leaves(annotation))
    return not is_data and any(mark in text for mark in "./\\{")


def _is_data(leaf: Any) -> bool:
    if leaf in (Any, Callable, type):
        return False
    modules = ("builtins", "collections.abc", "datetime", "os", "pathlib", "pathlib._local", "types")
    return not isinstance(leaf, type) or leaf.__module__ in modules


def _leaves(annotation: Any) -> Iterator[Any]:
    origin = typing.get_origin(annotation)
    yield annotation if origin is None else origin
    for argument in typing.get_args(annotation):
        yield from _leaves(argument)


def _parameter_types(cls: Any) -> dict[str, Any]:
    """The constructor's annotations, with those of the bases that ``**kwargs`` may reach."""
    types: dict[str, Any] = {}
    for base in reversed(inspect.getmro(cls) if isinstance(cls, type) else ()):
        with contextlib.suppress(KeyError, NameError, TypeError):
            types |= typing.get_type_hints(base if dataclasses.is_dataclass(base) else vars(base)["__init__"])
    return types


def find_trusted(path: Any, allowed: Collection[str] = ()) -> Any:
    """The object at an import path. It imports nothing but nodeflow and the `allowed` paths."""
    module_name, _, name = str(path).rpartition(".")
    # The parser stores the shortest path to an object, which the user may have spelt out in full.
    for spelling in allowed:
        if spelling.startswith(f"{module_name}.") and spelling.endswith(f".{name}"):
            _import_if_present(spelling.rpartition(".")[0])
            with contextlib.suppress(ImportError, AttributeError, ValueError):
                if (found := resolve_name(spelling)) is resolve_name(path):
                    return found
    if _is_own(module_name):
        with contextlib.suppress(ImportError):
            importlib.import_module(module_name)
    found = getattr(sys.modules.get(module_name), "__dict__", {}).get(name)
    if isinstance(found, type) and (issubclass(found, _MODEL_PARTS) or _is_own(found.__module__)):
        return found
    raise CheckpointError(
        f"The checkpoint names {path!r}, which is neither part of nodeflow nor a module, optimiser or "
        "scheduler class that is already imported, and a checkpoint may not run other code. If it is yours: "
        "on the command line, also give the --config or flag that names it; in Python, pass the argument "
        "that holds it to load_from_checkpoint or, if it is such a class, import it first."
    )


def _import_if_present(module_name: str) -> None:
    """Import a module if it exists. Errors inside it propagate, and are not reported as untrusted code."""
    if all(part.isidentifier() for part in module_name.split(".")):
        try:
            importlib.import_module(module_name)
        except ModuleNotFoundError as error:
            if not f"{module_name}.".startswith(f"{error.name}."):
                raise


def _is_own(module_name: str) -> bool:
    return any(f"{module_name}.".startswith(f"{package}.") for package in _OWN_PACKAGES)
