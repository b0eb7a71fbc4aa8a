"""The first pass over a command's arguments, which finds its configs and checkpoint and ranks them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch.utilities import rank_zero_info

from nodeflow.callbacks.best_and_last import LAST
from nodeflow.checkpoint import CheckpointError, read_checkpoint
from nodeflow.checkpoint.file import SECTION
from nodeflow.checkpoint.trust import check_settings
from nodeflow.cli import runs
from nodeflow.cli.config_text import Entry
from nodeflow.cli.configs import Config

# A checkpoint stores the Trainer's settings that affect the result, but not those for devices or output.
STORED_TRAINER_KEYS = (
    "max_epochs",
    "max_steps",
    "precision",
    "sync_batchnorm",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "limit_train_batches",
    "check_val_every_n_epoch",
    "val_check_interval",
)
_CLASS_HELP = re.compile(r"--((?:model|data)(?:\.\w+)*)\.help(?:=(.+))?")
_HELP_EXAMPLES = {
    "data": "nodeflow.data.Digits",
    "model.network": "nodeflow.networks.NODE18",
    "model.optimizer": "torch.optim.SGD",
    "model.scheduler": "nodeflow.tasks.OneCycle",
}


class Command:
    """The arguments after ``fit``, ``validate``, ``test`` or ``predict``."""

    def __init__(self, subcommand: str, args: Sequence[str]) -> None:
        self.subcommand = subcommand
        self._items: list[Config | str] = []
        self._ckpt_path: str | None = None
        self._root: str | None = None
        for arg in _with_values(args):
            self._add(_as_config(arg) or arg)
        if "://" in str(self._root):
            raise ValueError(f"trainer.default_root_dir must be a local or mounted folder, not {self._root}.")
        self.root = Path(self._root or runs.DEFAULT_ROOT).expanduser()
        self.configs = [item for item in self._items if isinstance(item, Config)]
        self.recipes = [config for config in self.configs if config.is_recipe]
        self.name = "+".join(config.path.stem for config in self.configs if config.path) or "run"
        only_prints = any(re.match(r"--[\w.]+\.help|--print_config", arg) for arg in args)
        self.checkpoint = self._find_checkpoint(only_prints)
        if not (only_prints or self.checkpoint or self._names_task()):
            raise ValueError(self._no_recipe())

    def _add(self, item: Config | str) -> None:
        if isinstance(item, str) and not item.startswith("-"):
            remedy = f"Write --config {item}" if item.endswith(".yaml") else "A list is one word: '[1, 2]'"
            raise ValueError(f"{item} has no option before it, and an option takes one value. {remedy}")
        self._items.append(item)
        if isinstance(item, Config):
            self._ckpt_path = item.settings.get("ckpt_path", self._ckpt_path)
            self._root = item.get("trainer", "default_root_dir") or self._root

    def _names_task(self) -> bool:
        dotted = any("model.class_path" in config.settings for config in self.configs)
        return dotted or self._class_at("model") is not None

    def _class_at(self, key: str) -> str | None:
        """The class that the configs and flags choose for a key such as ``model.network``."""
        found = None
        for item in self._items:
            if isinstance(item, Config):
                found = item.class_at(key.split(".")) or found
            elif flag := re.fullmatch(rf"--{key}(?:\.class_path)?=(.+)", item.replace(".init_args", "")):
                found = flag[1]
        return found

    def entry_at_fault(self, keys: Sequence[str], report: str) -> Entry | None:
        """The config line that the parser's error `report` is about, or None if a flag caused the error."""
        entries = [entry for config in reversed(self.configs) for entry in config.entries]
        if stray := next((e for e in entries if e.beside_class_path and e.keys[:1] == tuple(keys[:1])), None):
            return stray
        found = [entry for entry in entries if entry.keys == tuple(keys)]
        quoted = [e for e in found if e.text and re.search(rf"value: {re.escape(e.text)}\.?(\s|$)", report)]
        flags = (item.replace(".init_args", "") for item in self._items if isinstance(item, str))
        flagged = any(re.match(rf"--{re.escape('.'.join(keys))}[=+.]", flag) for flag in flags)
        return next(iter(quoted or ([] if flagged else found)), None)

    def _no_recipe(self) -> str:
        given = " and ".join(config.path.name for config in self.configs if config.path)
        cause = f"There is no model.class_path in {given}: an overlay comes after its recipe. "
        return (
            f"{self.subcommand} needs a recipe, such as --config digits.yaml, or a --ckpt_path FILE. "
            f"{cause if given else ''}nodeflow --help lists the recipes."
        )

    def _find_checkpoint(self, only_prints: bool) -> Path | None:
        fitting = self.subcommand == "fit"
        if self._ckpt_path not in (None, "best", "last"):
            return Path(str(self._ckpt_path)).expanduser()
        if self._ckpt_path is None and (fitting or only_prints):
            return None
        best = self._ckpt_path != "last"
        for path in (recipe.path for recipe in self.recipes if recipe.path):
            if path.name == runs.CONFIG and (beside := runs.checkpoint_of(path.parent, best)):
                return beside
        found = runs.newest_checkpoint(self.root, self.name, best, any_overlays=not fitting)
        # `fit --ckpt_path last` may start afresh, so that one command both starts and restarts a job.
        if found is None and (best or not fitting):
            if not self._names_task():
                raise ValueError(self._no_recipe())
            raise CheckpointError(
                f"There are no trained weights under {self.root / self.name}. Run fit first, or give "
                "--ckpt_path FILE, or the --trainer.default_root_dir that fit had."
            )
        return found

    @contextmanager
    def naming_checkpoint(self) -> Iterator[None]:
        """Add the checkpoint's path to errors about it, since it may have been chosen automatically."""
        try:
            yield
        except CheckpointError as error:
            if self.checkpoint is None or str(self.checkpoint) in str(error):
                raise
            raise CheckpointError(
                f"{error}\nThe checkpoint is {self.checkpoint}. Choose another with --ckpt_path FILE."
            ) from error

    def continued_run(self) -> Path | None:
        """The checkpoint's run folder, unless that would overwrite later work or lie outside a given root."""
        if self.checkpoint is None or (self.subcommand == "fit" and self.checkpoint.name != LAST):
            return None
        run = runs.run_of(self.checkpoint)
        if run and self._root is not None and not run.resolve().is_relative_to(self.root.resolve()):
            return None
        return run

    def arguments(self) -> list[str]:
        """The parser's arguments, weakest first: recipes, the checkpoint, then overlays and flags."""
        helps = (_CLASS_HELP.fullmatch(item) for item in self._items if isinstance(item, str))
        if asked := {match[1].replace(".init_args", ""): match[2] for match in helps if match}:
            return self._help_arguments(asked)
        changes = [item for item in self._items if item not in self.recipes]
        items = [*(self._with_stored() if self.checkpoint else self.recipes), *changes]
        return [item.argument if isinstance(item, Config) else item for item in items]

    def _help_arguments(self, asked: dict[str, str | None]) -> list[str]:
        """Name the class at each level. The parser needs that for nested help, and does not read configs."""
        parts = max(asked, key=len).split(".")
        arguments = []
        for key in (".".join(parts[:depth]) for depth in range(1, len(parts) + 1)):
            name = asked.get(key) or self._class_at(key)
            if name is None and key in _HELP_EXAMPLES:
                raise ValueError(
                    f"The settings of {key} depend on its class. Add a recipe with --config, or name the "
                    f"class: --{key}.help {_HELP_EXAMPLES[key]}"
                )
            name = name or ("nodeflow.tasks.Task" if key == "model" else None)
            arguments.append(f"--{key}.help={name}" if name else f"--{key}.help")
        return arguments

    def _with_stored(self) -> list[Config]:
        """The recipes, and then the checkpoint's settings."""
        assert self.checkpoint is not None
        config = read_checkpoint(self.checkpoint)[SECTION]["config"]
        settings, recipes = {"model": config["model"]}, self.recipes
        # If the recipes differ from those used in training, the user wants their data and schedule instead.
        if all(recipe.is_among(config.get("recipes", ())) for recipe in self.recipes):
            settings |= {k: config[k] for k in ("seed_everything", "data") if config.get(k) is not None}
            trainer = config.get("trainer", {})
            settings["trainer"] = {key: trainer[key] for key in STORED_TRAINER_KEYS if key in trainer}
            # A setting that the recipe has gained since must not reach a model that was trained without it.
            recipes = [recipe.without("model") for recipe in recipes]
        else:
            rank_zero_info(
                "This recipe is not the one that the checkpoint was trained with, so its data and trainer "
                "settings replace the stored ones. Repeat any --data flags that you gave to fit."
            )
        trusted = set(_words([item.settings if isinstance(item, Config) else item for item in self._items]))
        with self.naming_checkpoint():
            check_settings(settings, trusted)
        return [*recipes, Config(settings)]


def _with_values(args: Sequence[str]) -> list[str]:
    """Write each option and its value as one word, ``--option=value``."""
    words: list[str] = []
    for arg in args:
        if words and re.fullmatch(r"-c|--[^=]+", words[-1]) and not re.match(r"--|-[ch]$", arg):
            words[-1] += f"={arg}"
        else:
            words.append(arg)
    return words


def _as_config(arg: str) -> Config | None:
    """Turn an option into a Config if it must be known before parsing, or the parser would misread it."""
    option, _, value = arg.partition("=")
    if value and option in ("-c", "--config"):
        return Config.find(value)
    if value and option == "--ckpt_path":
        return Config({"ckpt_path": None if value == "null" else value})
    if value and option == "--trainer.default_root_dir":
        return Config({"trainer": {"default_root_dir": value}})
    if value == "null" and option.startswith(("--model.", "--data.")):  # the parser would read it as "None"
        section, *keys = (key for key in option[2:].split(".") if key != "init_args")
        settings: Any = None
        for key in reversed(keys):
            settings = {key: settings}
        return Config({section: {"init_args": settings}})
    return None


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _words(item)
    elif isinstance(value, str):
        yield value
        yield from re.findall(r"[\w.]+", value)
