"""Every use of jsonargparse's private API."""

import re
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, get_args
from unittest.mock import patch

import jsonargparse
from jsonargparse import ArgumentParser, Namespace, _actions, _typehints


class _FailedImport(BaseException):
    """Carries an error past the parser, which catches every Exception and tries the value as another type."""


def parse_unchecked(parser: ArgumentParser, args: Sequence[str]) -> Namespace:
    """Parse `args`, and leave `validate` to the caller, who may know values that are still missing."""
    changes: list[tuple[Any, str, Callable[..., Any]]] = [
        (_typehints, "adapt_typehints", _read_infinity),
        (_typehints, "import_object", _import),
        (_actions, "import_object", _import),
    ]
    if jsonargparse.__version__.startswith("4."):
        changes.append((_typehints, "discard_prior_init_args", _discard_old_arguments))
    try:
        with ExitStack() as stack:
            for module, name, change in changes:
                stack.enter_context(patch.object(module, name, partial(change, getattr(module, name))))
            return parser.parse_args(args, _skip_validation=True)
    except _FailedImport as failure:
        error = failure.args[0]
    raise error  # out here, so that the carrier is not shown as its context


def _read_infinity(original: Callable[..., Any], value: Any, typehint: Any, *args: Any, **kwargs: Any) -> Any:
    """YAML knows only `.inf`. Where text is allowed, `inf` stays text: it may name a column of infected."""
    if isinstance(value, str) and re.fullmatch(r"[-+]?inf(inity)?", value, re.IGNORECASE):
        if typehint is float:
            return float(value)
        if {float, str} <= set(filter(callable, get_args(typehint))):
            return value
    return original(value, typehint, *args, **kwargs)


def _import(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """A module that exists and fails to import has a bug, which must not pass for a mistake in the config."""
    try:
        return original(*args, **kwargs)
    except Exception as last:
        for error in filter(None, (last.__context__, last)):  # the parser tries again with a shorter path
            names = {frame.name for frame in traceback.extract_tb(error.__traceback__)}
            if original.__name__ in names and ("<module>" in names or isinstance(error, SyntaxError)):
                raise _FailedImport(error) from None
        raise


def _discard_old_arguments(
    original: Callable[..., None], parser: Any, before: Any, after: Any, mode: str | None = None
) -> None:
    """Another class starts from its own defaults, as under version 5.

    Version 4 hands the old class's arguments on where the names match, so that Adam would get SGD's learning
    rate. The public `prior_init_args: discard` also drops the arguments of a class that is named again, and
    only the parser knows which class is in force.
    """
    changed = before and before["class_path"] not in (None, after["class_path"])
    original(parser, before, after, mode or ("discard" if changed else None))
