"""The constructor arguments that the data dictates, which a DataModule offers as `network_args`."""

import inspect
from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

from jsonargparse import Namespace


def size_network(network: Any, from_data: Mapping[str, Any]) -> None:
    """Give the network the sizes that the data dictates, if it takes them and the user set no other."""
    if not from_data or not isinstance(network, Namespace):
        return
    parameters = _parameters(network)
    for name, value in from_data.items():
        key = f"init_args.{name}"
        if key in network and (name not in parameters or network[key] == parameters[name].default):
            network[key] = value


def fill_required(model: Any, from_data: Mapping[str, Any]) -> None:
    """Fill in what the task, or any class within it, requires and was not given."""
    for key, parameter in missing_arguments(model).items():
        if parameter.name in from_data:
            model[key] = from_data[parameter.name]


def missing_arguments(settings: Any) -> dict[str, inspect.Parameter]:
    """The parameters that have neither a default nor a value, by their keys in a class's `settings`."""
    if not (isinstance(settings, Namespace) and settings.get("init_args")):
        return {}
    missing, parameters = {}, _parameters(settings)
    for name, value in settings.init_args.items(branches=True, nested=False):
        if value is None and name in parameters and parameters[name].default is inspect.Parameter.empty:
            missing[f"init_args.{name}"] = parameters[name]
        missing |= {f"init_args.{name}.{key}": inner for key, inner in missing_arguments(value).items()}
    return missing


def _parameters(settings: Namespace) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(resolve_name(settings.class_path)).parameters
