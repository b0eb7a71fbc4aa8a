"""jsonargparse's parser, with errors and help cut down to what a user needs."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from jsonargparse import DefaultHelpFormatter, Namespace
from lightning.pytorch.cli import LightningArgumentParser

from nodeflow.cli.config_text import Entry, decimal_comma_advice
from nodeflow.cli.spelling import did_you_mean

_SECTIONS = ("model", "data", "trainer", "monitor")
_LONGEST_CLASS_LIST = 30
# Lines of an error that repeat the config, or the other types that were tried.
_NOISE = re.compile(
    r"$|Does not validate against any|Subtypes:|Errors:|Given value|Expected a <class 'NoneType'>"
    r"|Expected a path but|Problem with given class_path|Subclass types expect|a class path|a dict with"
)


class _Formatter(DefaultHelpFormatter):
    def _get_help_string(self, action: argparse.Action) -> str:
        return re.sub(r", known subclasses: ([^)]*)", _shorten_class_list, super()._get_help_string(action))


def _shorten_class_list(match: re.Match[str]) -> str:
    """Among torch's hundreds of modules, or its kinds of tensor, name only nodeflow's public classes."""
    classes = match[1].split(", ")
    if len(classes) <= _LONGEST_CLASS_LIST and "torch.Tensor" not in classes:
        return match[0]
    own = [name for name in classes if re.fullmatch(r"nodeflow\.\w+\.[A-Z]\w*", name)]
    return f", such as: {', '.join(own)}" if own else ""


class Parser(LightningArgumentParser):
    find_entry: Callable[[Sequence[str], str], Entry | None] | None = None  # the config's line, for an error

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # An abbreviation would get past Command, and a later release's flag could make it ambiguous.
        kwargs |= {"allow_abbrev": False, "formatter_class": _Formatter}
        kwargs.setdefault("usage", "nodeflow COMMAND [--KEY VALUE ...]")
        super().__init__(*args, **kwargs)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:  # the parser of a nested class, whose error the outer one reports
            super().error(message, ex)
        if unknown := re.match(r"unrecognized arguments: (-[^=\s]+)", message):
            parser = getattr(ex, "subcommand_parser", None) or self
            message = f"There is no option {unknown[1]}.{did_you_mean(unknown[1], parser.option_names())}"
        keys, fault = _condense(message)
        entry = self.find_entry(keys, message) if self.find_entry else None
        self.exit(2, f"error: {_describe(keys, fault, entry)}\n")

    def check(self, config: Namespace, advice: str = "") -> None:
        """Validate some sections of a config. `advice` ends the message about a missing argument."""
        try:
            self.validate(config, skip_required=True)
        except (TypeError, KeyError) as error:
            self.error(f"{error}\n{advice if 'arguments are required' in str(error) else ''}", error)

    def print_section_help(self, section: str) -> NoReturn:
        """The help of a section whose class is fixed, for which jsonargparse has no option."""
        for group in self._action_groups:
            group._group_actions = [a for a in group._group_actions if a.dest.startswith(f"{section}.")]
        self.description = f"Help for --{section}"
        self.print_help()
        self.exit()

    def option_names(self) -> list[str]:
        return [name for name in self._option_string_actions if re.fullmatch(r"--[\w.]+(?<!\.help)", name)]


def _condense(message: str) -> tuple[list[str], str]:
    """Turn the parser's nested report into the faulty key and the fault."""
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
    elif missing := re.match(r"the following arguments are required: (\w+).*", fault):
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


def _describe(keys: Sequence[str], fault: str, entry: Entry | None) -> str:
    """The place, the key and the fault, and where to look the key up."""
    if entry and entry.beside_class_path:
        keys = entry.keys
        fault = "it stands beside class_path. Add a line init_args: there, and indent it under that."
    if not keys:
        return fault
    section = ".".join(keys[:-1]) if keys[0] in _SECTIONS else ""
    hint = f"\nAdd --{section}.help to list the settings of {section}." if section else ""
    return f"{f'{entry.place}: ' if entry else ''}{'.'.join(keys)}: {fault}{hint}"
