"""``--help`` and ``--version``, which answer without loading torch."""

import shutil
import sys
import textwrap
from collections.abc import Mapping, Sequence
from importlib import metadata

from nodeflow import __version__
from nodeflow.cli.configs import SHIPPED, Config, shipped_names
from nodeflow.cli.spelling import did_you_mean

_COMMANDS = {
    "fit": "Train a recipe, or resume its training.",
    "validate": "Score trained weights on the validation data.",
    "test": "Score trained weights on the test data.",
    "predict": "Write the predictions of trained weights to a file.",
    "export": "Write an image classifier as a file that runs without nodeflow.",
    "studies": "Run one of the paper's comparisons.",
}
_SYNOPSIS = "--config RECIPE [--config OVERLAY ...] [--KEY VALUE ...]"
HELP = ("-h", "--help")
_SETTINGS = {
    "--model.KEY VALUE": "The task, such as --model.optimizer.lr 0.01",
    "--model.network.KEY VALUE": "The network, such as --model.network.width 8",
    "--model.solver.KEY VALUE": "The solver of every ODEBlock, such as --model.solver.method rk23",
    "--data.KEY VALUE": "The data, such as --data.root DIR",
    "--trainer.KEY VALUE": "Lightning's Trainer, such as --trainer.max_epochs 5",
    "--monitor.KEY VALUE": "Guards against runaway cost, such as --monitor.nfe_budget 500",
}
_EXPORT_OPTIONS = {
    "--ckpt_path FILE": "The checkpoint. Or give --config RECIPE for the best one of its newest run.",
    "--output FILE": "model.pt2 for plain torch, or model.onnx for ONNX Runtime.",
    "--input FOLDER": "Images on which to choose the fixed steps and check the file. Default: the validation "
    "images if they are on this machine, or else random ones.",
    "-c, --config FILE": "Needed for a network of your own: the recipe that names it.",
}
_LOOKING_UP = {
    "--print_config": "Print every setting with its value, and exit.",
    "--SECTION.help [CLASS]": "Explain a section's keys, for the recipe's class or the one given, and exit: "
    "--model.network.help, --model.solver.help, --data.help, --trainer.help, ...",
}


def answer_or_check(args: Sequence[str]) -> None:
    """Print the help or the version and exit, or else make sure that ``args`` start with a command."""
    first = args[0] if args else "--help"
    if first in HELP:
        print(_overview())
    elif first == "--version":
        libraries = f"torch {metadata.version('torch')}, lightning {metadata.version('lightning')}"
        print(f"nodeflow {__version__} ({libraries})")
    elif first not in _COMMANDS:
        raise ValueError(
            f"{first} is not a command.{did_you_mean(first, [*_COMMANDS, '--help', '--version'])} "
            f"Start with one of {', '.join(_COMMANDS)}, as in: nodeflow fit --config digits.yaml"
        )
    elif first == "studies":
        raise ValueError("A study builds no single run. Give it to nodeflow.cli.main.")
    elif any(arg in HELP for arg in args):
        print(_export_help() if first == "export" else _command_help(first))
    elif first == "export":
        raise ValueError("An export builds no run. Give it to nodeflow.cli.main, or call export_classifier.")
    else:
        return
    sys.exit(0)


def _overview() -> str:
    recipes: dict[str, str] = {}
    overlays: dict[str, str] = {}
    for name in shipped_names():
        path = SHIPPED / name
        first_line = path.read_text(encoding="utf-8").partition("\n")[0]
        (recipes if Config.find(str(path)).is_recipe else overlays)[name] = first_line.removeprefix("# ")
    parts = [
        f"usage: nodeflow COMMAND {_SYNOPSIS}\n       nodeflow COMMAND --help\n       nodeflow --version",
        "Train and evaluate neural ODEs. To begin: nodeflow fit --config digits.yaml",
        table("commands", _COMMANDS),
        table("recipes", recipes),
        table("overlays, to give after a recipe", overlays),
    ]
    return "\n\n".join(parts)


def _export_help() -> str:
    synopsis = "usage: nodeflow export --ckpt_path FILE --output FILE"
    return "\n\n".join([synopsis, _COMMANDS["export"], table("options", _EXPORT_OPTIONS)])


def _command_help(command: str) -> str:
    use = "Training resumes from it." if command == "fit" else "Default: best."
    options = {
        "-c, --config FILE": "A recipe or an overlay: your own, or one of those that nodeflow --help lists.",
        "--ckpt_path FILE|best|last": f"A checkpoint file, or one of the recipe's newest run. {use}",
        "--seed_everything SEED": "The seed. Default: 0.",
    }
    if command == "predict":
        options["--input PATH"] = "A new image, folder of images or table. Default: the run's own data."
        options["--output FILE"] = "Default: predictions.csv in the run's folder."
    parts = [
        f"usage: nodeflow {command} {_SYNOPSIS}",
        _COMMANDS[command],
        table("options", options),
        table("settings, which apply in the order given", _SETTINGS),
        table("looking up settings", _LOOKING_UP),
    ]
    return "\n\n".join(parts)


def table(title: str, rows: Mapping[str, str]) -> str:
    """A section of a help text, wrapped to the terminal."""
    indent, width = max(map(len, rows)) + 4, max(shutil.get_terminal_size().columns - 1, 60)
    wrapper = textwrap.TextWrapper(width, subsequent_indent=" " * indent, break_on_hyphens=False)
    lines = [f"{title}:"]
    for name, text in rows.items():
        wrapper.initial_indent = f"  {name}".ljust(indent)
        lines.append(wrapper.fill(text))
    return "\n".join(lines)
