"""jsonargparse's parser, with errors and help cut down to what a user needs."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

from nodeflow.cli.config_text import Entry
from nodeflow.cli.parser_internals import MISSING_ARGUMENTS, HelpFormatter, condense_error, keep_in_help

_SECTIONS = ("model", "data", "trainer", "monitor")


class Parser(LightningArgumentParser):
    find_entry: Callable[[Sequence[str], str], Entry | None] | None = None  # the config's line, for an error

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # An abbreviation would get past Command, and a later release's flag could make it ambiguous.
        kwargs |= {"allow_abbrev": False, "formatter_class": HelpFormatter}
        kwargs.setdefault("usage", "nodeflow COMMAND [--KEY VALUE ...]")
        super().__init__(*args, **kwargs)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:  # the parser of a nested class, whose error the outer one reports
            super().error(message, ex)
        keys, fault = condense_error(message, getattr(ex, "subcommand_parser", None) or self)
        entry = self.find_entry(keys, message) if self.find_entry else None
        self.exit(2, f"error: {_describe(keys, fault, entry)}\n")

    def check(self, config: Namespace, advice: str = "") -> None:
        """Validate some sections of a config. `advice` ends the message about a missing argument."""
        try:
            self.validate(config, skip_required=True)
        except (TypeError, KeyError) as error:
            self.error(f"{error}\n{advice if MISSING_ARGUMENTS in str(error) else ''}", error)

    def print_section_help(self, section: str) -> NoReturn:
        """The help of a section whose class is fixed, for which jsonargparse has no option."""
        keep_in_help(self, f"{section}.")
        self.description = f"Help for --{section}"
        self.print_help()
        self.exit()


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
