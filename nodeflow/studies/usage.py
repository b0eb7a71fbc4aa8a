"""The studies' names and ``--help``, which is read from their source since importing them takes seconds."""

import ast
import sys
from collections.abc import Sequence
from pathlib import Path

from docstring_parser import parse

from nodeflow.cli.usage import HELP, table

# Each is a function in the module of the same name, with underscores.
NAMES = (
    "gradient-error",
    "gradient-check",
    "reversibility",
    "solver-robustness",
    "gradient-methods",
    "reliability",
)
_SYNOPSIS = "usage: nodeflow studies {} [--KEY VALUE ...]"
_RECIPE = "The model is chosen as for fit and test: --config, --ckpt_path, --model.*, --data.*, --trainer.*."


def answer_help(args: Sequence[str]) -> None:
    """Print the help and exit, if `args` ask for it."""
    if args and not any(arg in HELP for arg in args):
        return
    name = args[0].replace("_", "-") if args else ""
    print(_study_help(name) if name in NAMES else _overview())
    sys.exit(0)


def _overview() -> str:
    summaries = {name: (ast.get_docstring(_source(name)[0]) or "").partition("\n")[0] for name in NAMES}
    return f"{_SYNOPSIS.format('NAME')}\n       nodeflow studies NAME --help\n\n{table('studies', summaries)}"


def _study_help(name: str) -> str:
    function, constants = _source(name)
    docstring = parse(ast.get_docstring(function) or "")
    meanings = {entry.arg_name: entry.description for entry in docstring.params}
    parameters = [parameter.arg for parameter in function.args.args]
    defaults = function.args.defaults
    options = {"--output FOLDER": f"Folder for the results. Default: runs/studies/{name}"}
    for parameter, default in zip(parameters[len(parameters) - len(defaults) :], defaults, strict=True):
        text = ast.unparse(default)
        option = f"--{parameter}.KEY VALUE" if text in constants else f"--{parameter} VALUE"
        options[option] = f"{meanings[parameter]} Default: {constants.get(text) or _as_typed(default)}"
    parts = [_SYNOPSIS.format(name), docstring.short_description or "", table("options", options)]
    return "\n\n".join([*parts, _RECIPE] if "recipe" in parameters else parts)


def _source(name: str) -> tuple[ast.FunctionDef, dict[str, str]]:
    """A study's function, and the text of its module's constants."""
    name = name.replace("-", "_")
    body = ast.parse(Path(__file__).with_name(f"{name}.py").read_bytes()).body
    function = next(node for node in body if isinstance(node, ast.FunctionDef) and node.name == name)
    assignments = (node for node in body if isinstance(node, ast.Assign))
    return function, {ast.unparse(node.targets[0]): ast.unparse(node.value) for node in assignments}


def _as_typed(default: ast.expr) -> str:
    value = ast.literal_eval(default)
    if isinstance(value, tuple):
        return f"'[{', '.join(map(str, value))}]'"
    return "null" if value is None else str(value)
