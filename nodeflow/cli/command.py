"""What must be known of a command before it is parsed: its configs, its checkpoint, and which of them wins."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from nodeflow.checkpoint import CheckpointError, read_checkpoint
from nodeflow.checkpoint.file import SECTION
from nodeflow.checkpoint.trust import check_settings
from nodeflow.cli import runs
from nodeflow.cli.configs import Config

# The Trainer's settings that decide what is computed, and not where or how visibly.
STORED_TRAINER_KEYS = (
    "max_epochs",
    "max_steps",
    "precision",
    "accumulate_grad_batches",
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "limit_train_batches",
    "check_val_every_n_epoch",
    "val_check_interval",
)


class Command:
    """The arguments after ``fit``, ``validate``, ``test`` or ``predict``."""

    def __init__(self, subcommand: str, args: Sequence[str]) -> None:
        self.subcommand = subcommand
        self._items: list[Config | str] = []
        self._ckpt_path: str | None = None
        self.root = Path(runs.DEFAULT_ROOT)
        remaining = iter(args)
        for arg in remaining:
            option, equals, value = arg.partition("=")
            if option not in ("-c", "--config", "--ckpt_path", "--trainer.default_root_dir"):
                self._items.append(arg)
            elif not (value := value if equals else next(remaining, "")):
                raise ValueError(f"{option} needs a value.")
            elif option == "--ckpt_path":
                self._add(Config({"ckpt_path": None if value == "null" else value}))
            elif option == "--trainer.default_root_dir":
                self._add(Config({"trainer": {"default_root_dir": value}}))
            else:
                self._add(Config.find(value))
        self.configs = [item for item in self._items if isinstance(item, Config)]
        self.recipes = [config for config in self.configs if config.is_recipe]
        self.name = "+".join(config.path.stem for config in self.configs if config.path) or "run"
        self.only_prints = any(re.match(r"-h$|--([\w.]+\.)?help|--print_config", arg) for arg in args)
        self.checkpoint = self._find_checkpoint()

    def _add(self, config: Config) -> None:
        self._items.append(config)
        self._ckpt_path = config.settings.get("ckpt_path", self._ckpt_path)
        self.root = Path(config.get("trainer", "default_root_dir") or self.root).expanduser()

    def _find_checkpoint(self) -> Path | None:
        fitting = self.subcommand == "fit"
        if self._ckpt_path not in (None, "best", "last"):
            return Path(str(self._ckpt_path)).expanduser()
        if self._ckpt_path is None and (fitting or self.only_prints):
            return None
        best = self._ckpt_path != "last"
        beside = [
            runs.checkpoint_of(c.path.parent, best)
            for c in self.recipes
            if c.path and c.path.name == runs.CONFIG
        ]
        found = next(filter(None, beside), None) or runs.newest_checkpoint(
            self.root, self.name, best, not fitting
        )
        # `fit --ckpt_path last` starts afresh, so that one command serves a job's first start and its restarts.
        if found is None and (best or not fitting):
            raise CheckpointError(
                f"{self.subcommand} needs trained weights, and there is no checkpoint under {self.root / self.name}. "
                "Run fit first, or give --ckpt_path FILE, or the --trainer.default_root_dir that fit had."
            )
        return found

    def arguments(self) -> list[str]:
        """The parser's arguments, weakest first: recipes, the checkpoint, then overlays and flags as given."""
        stored = [self._stored()] if self.checkpoint else []
        changes = [item for item in self._items if item not in self.recipes]
        items = [*self.recipes, *stored, *changes]
        return [self.subcommand, *(item.argument if isinstance(item, Config) else item for item in items)]

    def _stored(self) -> Config:
        assert self.checkpoint is not None
        config = read_checkpoint(self.checkpoint)[SECTION]["config"]
        settings = {"model": config["model"]}
        # A recipe that training did not read is the user's way to name other data or another schedule.
        if all(recipe.digest in config.get("recipes", ()) for recipe in self.recipes):
            settings |= {
                key: config[key] for key in ("seed_everything", "data") if config.get(key) is not None
            }
            trainer = config.get("trainer", {})
            settings["trainer"] = {key: trainer[key] for key in STORED_TRAINER_KEYS if key in trainer}
        vouched = set(_words([item.settings if isinstance(item, Config) else item for item in self._items]))
        check_settings(settings, vouched)
        return Config(settings)


def _words(value: Any) -> Iterator[str]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _words(item)
    elif isinstance(value, str):
        yield value
        yield from re.findall(r"[\w.]+", value)
