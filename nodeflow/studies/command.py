"""The command line of the studies, whose options are their functions' parameters."""

import inspect
import logging
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from pkgutil import resolve_name

from nodeflow.cli.parser import Parser
from nodeflow.cli.runs import DEFAULT_ROOT
from nodeflow.studies.harness.report import Report
from nodeflow.studies.usage import NAMES

STUDIES: dict[str, Callable[..., Report]] = {
    name: resolve_name("nodeflow.studies.{0}:{0}".format(name.replace("-", "_"))) for name in NAMES
}
RECIPE_OPTION = re.compile(r"(-c|--(config|ckpt_path|seed_everything|model|data|trainer|monitor))([.=]|$)")


def run(args: Sequence[str]) -> None:
    """Parse a study's name and options, run it, and publish its report."""
    own, recipe = _separate([name.replace("_", "-") for name in args[:1]] + list(args[1:]))
    parser = _parser()
    parsed = parser.parse_args(own)
    study, options = STUDIES[parsed.study], dict(vars(parser.instantiate(parsed)[parsed.study]))
    output = options["output"].expanduser()
    parameters = inspect.signature(study).parameters
    if recipe and "recipe" not in parameters:
        raise ValueError(f"{parsed.study} uses no model, so {recipe[0]} does not apply. See its --help.")
    # A folder that cannot be written shows before the work, not after.
    output.mkdir(parents=True, exist_ok=True)
    options |= {"recipe": recipe, "output": output}

    # Lightning's notices would repeat for every solver and seed.
    with ExitStack() as restore:
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        report = study(**{name: options[name] for name in parameters})
    report.publish(output, parsed.study)


def _parser() -> Parser:
    parser = Parser()
    subcommands = parser.add_subcommands(dest="study")
    for name, study in STUDIES.items():
        subparser = Parser()
        subparser.add_argument("--output", type=Path, default=Path(DEFAULT_ROOT, "studies", name))
        subparser.add_function_arguments(study, as_group=False, skip={"recipe", "output"})
        subcommands.add_subcommand(name, subparser)
    return parser


def _separate(args: Sequence[str]) -> tuple[list[str], list[str]]:
    """Sort options, each with its value, into the study's own and those of the recipe."""
    own: list[str] = []
    recipe: list[str] = []
    current = own
    for arg in args:
        if re.match(r"--?[a-z]", arg):
            current = recipe if RECIPE_OPTION.match(arg) else own
        current.append(arg)
    return own, recipe
