"""jsonargparse's parser, with errors and help cut down to what a user needs."""

import argparse
import re
from typing import Any, NoReturn

from jsonargparse import DefaultHelpFormatter
from lightning.pytorch.cli import LightningArgumentParser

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
        self.exit(2, f"error: {_condense(message)}\n")

    def print_section_help(self, section: str) -> NoReturn:
        """The help of a section whose class is fixed, for which jsonargparse has no option."""
        for group in self._action_groups:
            group._group_actions = [a for a in group._group_actions if a.dest.startswith(f"{section}.")]
        self.description = f"Help for --{section}"
        self.print_help()
        self.exit()

    def option_names(self) -> list[str]:
        return [name for name in self._option_string_actions if re.fullmatch(r"--[\w.]+(?<!\.help)", name)]


def _condense(message: str) -> str:
    """Turn the parser's nested report into the faulty key, the fault, and where to look the key up."""
    keys: list[str] = []
    faults: list[str] = []
    for line in dict.fromkeys(line.strip().removeprefix("- ") for line in message.splitlines()):
        if key := re.fullmatch(r'Parser key "(.*)":', line):
            keys += key[1].split(".")
        elif not _NOISE.match(line):
            faults.append(line)
    fault = "\n  ".join(faults) or message
    if unknown := re.search(r"(?:Option|does not accept option) '(.*?)'", fault):
        if group := re.search(r"Group '(.*?)'", fault):
            keys += group[1].split(".")
        keys += unknown[1].split(".")
        fault = "no such setting."
    elif missing := re.fullmatch(r"the following arguments are required: (\w+)", fault):
        keys.append(missing[1])
        fault = f"it has no default. Give --{'.'.join(keys)} VALUE."
    if not keys:
        return fault
    section = ".".join(keys[:-1]) if keys[0] in _SECTIONS else ""
    hint = f"\nAdd --{section}.help to list the settings of {section}." if section else ""
    return f"{'.'.join(keys)}: {fault}{hint}"
