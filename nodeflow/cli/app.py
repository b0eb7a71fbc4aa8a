"""The LightningCLI, with what every recipe gets: a run folder, TensorBoard, checkpoints and the monitor."""

import inspect
import logging
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NoReturn

import yaml
from jsonargparse import Namespace
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import LearningRateMonitor, ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities import rank_zero_info

from nodeflow.callbacks import ExactResume, ShardEvaluation, SolverMonitor
from nodeflow.callbacks.checkpoints import BestAndLast
from nodeflow.callbacks.predictions import PredictionWriter
from nodeflow.checkpoint import CheckpointFiles
from nodeflow.cli import runs
from nodeflow.cli.command import STORED_TRAINER_KEYS, Command
from nodeflow.cli.configs import shipped_names
from nodeflow.tasks import Task

_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")


class _Parser(LightningArgumentParser):
    _NOISE = re.compile(
        r"Does not validate against any|Subtypes:|Errors:|Given value|- Expected a <class 'NoneType'>"
    )

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """Keep the lines that name the fault. The others repeat the config and the types that were tried."""
        lines = [
            line.strip().removeprefix("- ")
            for line in message.splitlines()
            if not self._NOISE.match(line.strip())
        ]
        super().error("\n  ".join(lines), ex)


class NodeflowCLI(LightningCLI):
    """Parses a command and builds its task, data and Trainer; ``execute`` then runs it."""

    model: Task
    subcommand: str
    run_dir: Path

    def __init__(self, args: Sequence[str]) -> None:
        _drop_lightning_hints()
        if "" not in sys.path:  # a class_path may name a module in the working directory
            sys.path.append("")
        args = [str(arg) for arg in args] or ["--help"]
        self.subcommand = args[0]
        if args[0] in self.subcommands():
            self.command = Command(args[0], args[1:])
            args = self.command.arguments()
        elif args[0] not in ("-h", "--help"):
            raise ValueError(
                f"A command starts with {', '.join(self.subcommands())} or --help; got {args[0]}."
            )
        super().__init__(
            Task,
            args=args,
            subclass_mode_model=True,
            subclass_mode_data=True,
            seed_everything_default=0,
            trainer_defaults={"default_root_dir": runs.DEFAULT_ROOT, "log_every_n_steps": 10},
            parser_kwargs={
                "prog": "nodeflow",
                "description": "Train and evaluate neural ODEs. `nodeflow studies --help` lists the studies.",
                "epilog": f"Shipped configs: {', '.join(shipped_names())}",
            },
            parser_class=_Parser,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(SolverMonitor, "monitor")

    def _prepare_subcommand_parser(
        self, klass: type, subcommand: str, **kwargs: Any
    ) -> LightningArgumentParser:
        usage = f"nodeflow {subcommand} --config RECIPE [--config OVERLAY ...] [--KEY VALUE ...]"
        parser = self.init_parser(usage=usage, **kwargs)
        if subcommand != self.subcommand:  # filling a parser is a good part of the start-up time
            return parser
        self._add_arguments(parser)
        parser.add_argument(
            "--ckpt_path",
            type=str | None,
            help="A checkpoint file, or 'best' or 'last' of this recipe's newest run. "
            + ("Training resumes from it." if subcommand == "fit" else "Without it, 'best' is used."),
        )
        if subcommand == "predict":
            parser.add_argument(
                "--output", type=Path | None, help="Default: predictions.csv in the run's folder."
            )
        return parser

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        self.config = parser.parse_args(args)

    def _parse_ckpt_path(self) -> None:
        """Lightning lets the checkpoint win over the command line here; Command has ranked them already."""

    def _run_subcommand(self, subcommand: str) -> None:
        """Lightning runs the command while constructing; ``execute`` does it instead."""

    def instantiate_classes(self) -> None:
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

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = dict(vars(self._get(self.config_init, "trainer"))) | kwargs
        first_process = all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)
        create = first_process and not options["fast_dev_run"]
        self.run_dir = self.command.continued_run() or runs.new_run(
            self.command.root, self.command.name, create
        )
        if options["logger"] in (None, True):
            options["logger"] = _tensorboard(self.run_dir)
        plugins = _as_list(options["plugins"])
        if not any(isinstance(plugin, CheckpointIO) for plugin in plugins):
            options["plugins"] = [*plugins, CheckpointFiles()]
        own = _as_list(options["callbacks"])
        standard = self._standard_callbacks(options)
        missing = [new for kind, new in standard.items() if not any(isinstance(c, kind) for c in own)]
        return Trainer(**options | {"callbacks": missing + own})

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
        # The default bar shows nothing in a log file until the run has ended.
        if options["enable_progress_bar"] is not False and not sys.stdout.isatty():
            callbacks[ProgressBar] = TQDMProgressBar(refresh_rate=10, leave=True)
        if self.subcommand == "fit" and options["logger"]:
            callbacks[LearningRateMonitor] = LearningRateMonitor()
        if self.subcommand == "predict":
            output = self._get(self.config_init, "output") or self.run_dir / "predictions.csv"
            callbacks[PredictionWriter] = PredictionWriter(output.expanduser())
        return callbacks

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
        getattr(trainer, self.subcommand)(self.model, datamodule=self.datamodule, ckpt_path=checkpoint)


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


def _is_not_advertisement(record: logging.LogRecord) -> bool:
    return "Tip: For seamless cloud" not in record.getMessage()


def _drop_lightning_hints() -> None:
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_not_advertisement)
    # Our data sets sit in memory and are fetched by the batch, where workers only add overhead.
    warnings.filterwarnings("ignore", "The '.*_dataloader' does not have many workers")
    # The interval counts steps across epochs, so a short epoch loses nothing.
    warnings.filterwarnings(
        "ignore", "The number of training batches .* is smaller than the logging interval"
    )
    # Lightning's own use of a class that torch has deprecated.
    warnings.filterwarnings("ignore", r"`isinstance\(treespec, LeafSpec\)` is deprecated", module="lightning")
