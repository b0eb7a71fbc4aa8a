"""Every use of jsonargparse's private API, and every reliance on the wording of its messages."""

import argparse
import re
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, get_args

import jsonargparse
from jsonargparse import ArgumentParser, DefaultHelpFormatter, Namespace, _actions, _typehints

from nodeflow.cli.config_text import decimal_comma_advice
from nodeflow.cli.spelling import did_you_mean

MISSING_ARGUMENTS = "the following arguments are required"
_LONGEST_CLASS_LIST = 30
_SETTING = r"--[\w.]+(?<!\.help)"
# Lines of an error that repeat the config, or the other types that were tried.
_NOISE = re.compile(
    r"$|Does not validate against any|Subtypes:|Errors:|Given value|Expected a <class 'NoneType'>"
    r"|Expected a path but|Problem with given class_path|Subclass types expect|a class path|a dict with"
)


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
                original = getattr(module, name)
                stack.callback(setattr, module, name, original)
                setattr(module, name, partial(change, original))
            return parser.parse_args(args, _skip_validation=True)
    except _FailedImport as failure:
        error = failure.args[0]
    raise error  # outside the handler, so that the wrapper is not shown as its context


def _read_infinity(original: Callable[..., Any], value: Any, typehint: Any, *args: Any, **kwargs: Any) -> Any:
    """Read `inf` as a float, though YAML knows only `.inf`. It stays text where it could name a column."""
    if isinstance(value, str) and re.fullmatch(r"[-+]?inf(inity)?", value, re.IGNORECASE):
        if typehint is float:
            return float(value)
        if {float, str} <= set(filter(callable, get_args(typehint))):
            return value
    return original(value, typehint, *args, **kwargs)


def _import(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Let an error inside an imported module through, instead of reporting it as a mistake in the config."""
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
    """Make a newly chosen class start from its own defaults, as jsonargparse 5 does.

    Version 4 hands the old class's arguments on where the names match, so that Adam would get SGD's learning
    rate. The public `prior_init_args: discard` also drops the arguments of a class that is named again, and
    only the parser knows which class is in force.
    """
    changed = before and before["class_path"] not in (None, after["class_path"])
    original(parser, before, after, mode or ("discard" if changed else None))


class HelpFormatter(DefaultHelpFormatter):
    def _get_help_string(self, action: argparse.Action) -> str:
        return re.sub(r", known subclasses: ([^)]*)", _shorten_class_list, super()._get_help_string(action))


def _shorten_class_list(match: re.Match[str]) -> str:
    """Among torch's hundreds of modules, or its kinds of tensor, name only nodeflow's public classes."""
    classes = match[1].split(", ")
    if len(classes) <= _LONGEST_CLASS_LIST and "torch.Tensor" not in classes:
        return match[0]
    own = [name for name in classes if re.fullmatch(r"nodeflow\.\w+\.[A-Z]\w*", name)]
    return f", such as: {', '.join(own)}" if own else ""


def keep_in_help(parser: ArgumentParser, prefix: str) -> None:
    """Remove from the parser's help every option whose key does not start with `prefix`."""
    for group in parser._action_groups:
        group._group_actions = [action for action in group._group_actions if action.dest.startswith(prefix)]


def condense_error(message: str, parser: ArgumentParser) -> tuple[list[str], str]:
    """Turn the parser's nested report into the faulty key and the fault."""
    if unknown := re.match(r"unrecognized arguments: (-[^=\s]+)", message):
        options = [name for name in parser._option_string_actions if re.fullmatch(_SETTING, name)]
        return [], f"There is no option {unknown[1]}.{did_you_mean(unknown[1], options)}"
    keys: list[str] = []
    faults: list[str] = []
    lines = re.sub(r"Type .* expects a function or a callable class: ", "", message).splitlines()
    for line in dict.fromkeys(line.strip().removeprefix("- ") for line in lines):
        if key := re.fullmatch(r'Parser key "(.*)":', line):
            keys += key[1].split(".")
        elif not _NOISE.match(line):
            faults.append(line.partition(". Got value: Namespace(")[0])
    if faults[1:]:  # the parser's second try, which takes a value for a class's name
        faults = [fault for fault in faults if not fault.startswith("Expected a dot import path")]
    fault = "\n  ".join(faults) or message
    if unknown := re.search(r"(?:Option|does not accept option) '(.*?)'", fault):
        if group := re.search(r"Group '(.*?)'", fault):
            keys += group[1].split(".")
        keys += unknown[1].split(".")
        fault = "no such setting."
    elif missing := re.match(rf"{MISSING_ARGUMENTS}: (\w+).*", fault):
        keys.append(missing[1])
        fault = f"it has no default. Give --{'.'.join(keys)} VALUE.{fault[missing.end() :]}"
    elif fault.startswith("No module named"):
        fault += ". A module of your own must be in the working directory, or installed."
    elif unspaced := re.match(r"Unable to load config '(\w+:)\S", fault):
        fault = f"put a space after {unspaced[1]}"
    elif re.match(r"Expected a <class '(float|int)'>", fault):
        values = re.findall(r"(?:Got|Given) value: (\S+?)\.?(?:\s|$)", message)
        if value := next(filter(decimal_comma_advice, values), None):
            fault = f"{value} is not a number.{decimal_comma_advice(value)}"
    return keys, fault
