"""The LightningCLI, with what every recipe gets: a run folder, TensorBoard, checkpoints and the monitor."""

import contextlib
import inspect
import os
import shlex
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import yaml
from jsonargparse import Namespace
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import LearningRateMonitor, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities import rank_zero_info

from nodeflow.callbacks import ExactResume, ShardEvaluation, SolverMonitor
from nodeflow.callbacks.best_and_last import LAST, BestAndLast
from nodeflow.callbacks.predictions import PredictionWriter
from nodeflow.callbacks.progress import ProgressLines, TerminalBar
from nodeflow.checkpoint import CheckpointFiles
from nodeflow.checkpoint.settings import precision_name
from nodeflow.cli import runs
from nodeflow.cli.class_changes import discarding_old_arguments
from nodeflow.cli.command import STORED_TRAINER_KEYS, Command
from nodeflow.cli.hardware import choose_hardware
from nodeflow.cli.notices import drop_idle_notices
from nodeflow.cli.parser import Parser
from nodeflow.tasks import Task

_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
_TRAINER_DEFAULTS = {"default_root_dir": runs.DEFAULT_ROOT, "log_every_n_steps": 10}


class NodeflowCLI(LightningCLI):
    """Parses a command and builds its task, data and Trainer; ``execute`` then runs it."""

    model: Task
    subcommand: str
    run_dir: Path

    def __init__(self, subcommand: str, args: Sequence[str]) -> None:
        drop_idle_notices()
        if "" not in sys.path:  # a class_path may name a module in the working directory
            sys.path.append("")
        self.subcommand = subcommand
        self.command = Command(subcommand, args)
        super().__init__(
            Task,
            args=self.command.arguments(),
            subclass_mode_model=True,
            subclass_mode_data=True,
            seed_everything_default=0,
            trainer_defaults=_TRAINER_DEFAULTS,
            parser_class=Parser,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(SolverMonitor, "monitor")

    def _prepare_subcommand_parser(
        self, klass: type, subcommand: str, **kwargs: Any
    ) -> LightningArgumentParser:
        parser = self.init_parser(**kwargs)
        if subcommand != self.subcommand:  # filling a parser is a good part of the start-up time
            return parser
        self._add_arguments(parser)
        parser.add_argument("--ckpt_path", type=str | None)
        if subcommand == "predict":
            parser.add_argument("--output", type=Path | None)
        return parser

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        for section in ("trainer", "monitor"):
            if f"--{section}.help" in args:
                self._parser(self.subcommand).print_section_help(section)  # type: ignore[attr-defined]
        with discarding_old_arguments():
            self.config = parser.parse_args(args)

    def _parse_ckpt_path(self) -> None:
        """Lightning lets the checkpoint win over the command line here; Command has ranked them already."""

    def _run_subcommand(self, subcommand: str) -> None:
        """Lightning runs the command while constructing; ``execute`` does it instead."""

    def instantiate_classes(self) -> None:
        _settle_auto(self.config[self.subcommand].get("model.init_args.solver"))
        parser, config = self._parser(self.subcommand), self.config[self.subcommand].clone()
        self.datamodule = parser.instantiate(Namespace(data=config.data)).data if config.get("data") else None
        if self.command.checkpoint is None:
            _size_network(config.model.init_args.get("network"), getattr(self.datamodule, "network_args", {}))
        stored = yaml.safe_load(parser.dump(config, skip_unset=False, skip_validation=True))
        config.pop("data", None)
        self.config_init = Namespace({self.subcommand: parser.instantiate(config)})
        self.model = self._get(self.config_init, "model")
        self.model.run_config = {key: stored.get(key) for key in ("seed_everything", "model", "data")} | {
            "trainer": {key: stored["trainer"][key] for key in STORED_TRAINER_KEYS},
            "recipes": [recipe.digest for recipe in self.command.recipes],
        }
        self.trainer = self.instantiate_trainer()
        self.model.run_folder = self.run_dir
        if self.trainer.precision != precision_name(stored["trainer"]["precision"]):  # 16-mixed on a CPU
            self.model.run_config["trainer"]["precision"] = self.trainer.precision

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = dict(vars(self._get(self.config_init, "trainer"))) | kwargs
        first_process = all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)
        create = first_process and not options["fast_dev_run"]
        self.run_dir = self.command.continued_run() or runs.new_run(
            self.command.root, self.command.name, create
        )
        try:
            return self._make_trainer(options)
        except Exception:
            with contextlib.suppress(OSError):  # only empty folders go
                self.run_dir.rmdir()
                self.run_dir.parent.rmdir()
            raise

    def _make_trainer(self, options: dict[str, Any]) -> Trainer:
        if options["logger"] in (None, True):
            options["logger"] = _tensorboard(self.run_dir)
        plugins = _as_list(options["plugins"])
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            options["plugins"] = [*plugins, CheckpointFiles()]
        own = _as_list(options["callbacks"])
        standard = self._standard_callbacks(options)
        missing = [new for kind, new in standard.items() if not any(isinstance(c, kind) for c in own)]
        options["callbacks"] = missing + own
        return Trainer(**options | choose_hardware(options, self.model))

    def _standard_callbacks(self, options: dict[str, Any]) -> dict[type, Callback]:
        """What every run gets, each under the class of the user's callbacks that would take its place."""
        callbacks: dict[type, Callback] = {
            SolverMonitor: self._get(self.config_init, "monitor"),
            ExactResume: ExactResume(),
            ShardEvaluation: ShardEvaluation(),
        }
        if options["enable_checkpointing"] is not False and not options["fast_dev_run"]:
            folder = self.run_dir / runs.CHECKPOINTS
            callbacks[BestAndLast] = BestAndLast(folder, self.model.monitor, self.model.monitor_mode)
        if options["enable_progress_bar"] is not False:
            callbacks[ProgressBar] = TerminalBar() if sys.stdout.isatty() else ProgressLines()
        if self.subcommand == "fit" and options["logger"]:
            callbacks[LearningRateMonitor] = LearningRateMonitor()
        if self.subcommand == "predict":
            callbacks[PredictionWriter] = PredictionWriter(self._predictions_path())
        return callbacks

    def _predictions_path(self) -> Path:
        output = (self._get(self.config_init, "output") or self.run_dir / "predictions.csv").expanduser()
        table = self.config["predict"].get("data.init_args.path")
        if isinstance(table, str | Path) and Path(table).expanduser().resolve() == output.resolve():
            raise ValueError(f"The predictions would replace the data in {table}. Give another --output.")
        return output

    def execute(self) -> None:
        """Run the command."""
        trainer, checkpoint = self.trainer, self.command.checkpoint
        fitting = self.subcommand == "fit"
        if fitting and trainer.is_global_zero and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            config = self.config["fit"].clone()
            config["ckpt_path"] = None
            text = self._parser("fit").dump(config, skip_unset=False, skip_validation=True)
            (self.run_dir / runs.CONFIG).write_text(text, encoding="utf-8")
            rank_zero_info(f"Run folder: {self.run_dir}")
        try:
            getattr(trainer, self.subcommand)(self.model, datamodule=self.datamodule, ckpt_path=checkpoint)
        except SystemExit as stop:
            if not (trainer.received_sigterm or isinstance(stop.__context__, KeyboardInterrupt)):
                raise
            if fitting and (last := self.run_dir / runs.CHECKPOINTS / LAST).is_file():
                rank_zero_info(f"To resume, repeat the command with --ckpt_path {shlex.quote(str(last))}")
            # After SIGTERM Lightning's status is 0, and a script would take the run for finished.
            sys.exit(128 + (signal.SIGTERM if trainer.received_sigterm else signal.SIGINT))


def _settle_auto(solver: Any) -> None:
    """A recipe's `auto` gives way to a flag that only its explicit method can follow."""
    if not isinstance(solver, Namespace | dict) or solver.get("method") != "auto":
        return
    if solver.get("step_size") or (solver.get("gradient") == "adjoint" and not solver.get("adjoint_method")):
        rank_zero_info("The method is dopri5, since auto has neither fixed steps nor an adjoint.")
        solver["method"] = "dopri5"


def _size_network(network: Any, from_data: dict[str, Any]) -> None:
    """Give the network the sizes that the data dictates, if it takes them and the user set no other."""
    if not from_data or not isinstance(network, Namespace):
        return
    parameters = inspect.signature(resolve_name(network.class_path)).parameters
    for name, value in from_data.items():
        key = f"init_args.{name}"
        if key in network and (name not in parameters or network[key] == parameters[name].default):
            network[key] = value


def _tensorboard(run: Path) -> TensorBoardLogger:
    number = runs.number_of(run)
    version = run.name if number is None else number
    return TensorBoardLogger(run.parent.parent, run.parent.name, version, default_hp_metric=False)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
