"""The LightningCLI, with what every recipe gets: a run folder, TensorBoard, checkpoints and the monitor."""

import contextlib
import os
import shlex
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import yaml
from jsonargparse import Namespace
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import LearningRateMonitor, ModelSummary, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

from nodeflow.callbacks import ExactResume, ShardEvaluation, SolverMonitor
from nodeflow.callbacks.best_and_last import LAST, BestAndLast
from nodeflow.callbacks.hparams import LogSettings
from nodeflow.callbacks.predictions import PredictionWriter
from nodeflow.callbacks.progress import ProgressLines, TerminalBar
from nodeflow.callbacks.summary import ModelSize
from nodeflow.checkpoint import CheckpointFiles
from nodeflow.checkpoint.settings import precision_name
from nodeflow.cli import runs
from nodeflow.cli.command import STORED_TRAINER_KEYS, Command
from nodeflow.cli.configs import Config
from nodeflow.cli.hardware import choose_hardware
from nodeflow.cli.new_input import hand_input_to_data, suggesting_input
from nodeflow.cli.parser import Parser
from nodeflow.cli.parser_internals import parse_unchecked
from nodeflow.cli.sizes import fill_required, missing_arguments, size_network
from nodeflow.lightning_internals import hide_irrelevant_messages
from nodeflow.tasks import Task

_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
_TRAINER_DEFAULTS = {"default_root_dir": runs.DEFAULT_ROOT, "log_every_n_steps": 10}


class NodeflowCLI(LightningCLI):
    """Parses a command and builds its task, data and Trainer; ``execute`` then runs it."""

    model: Task
    parser: Parser
    subcommand: str
    run_dir: Path

    def __init__(self, subcommand: str, args: Sequence[str]) -> None:
        hide_irrelevant_messages()
        if "" not in sys.path:  # a class_path may name a module in the working directory
            sys.path.append("")
        self.command = Command(subcommand, args)
        super().__init__(
            Task,
            args=self.command.arguments(),
            subclass_mode_model=True,
            subclass_mode_data=True,
            seed_everything_default=0,
            trainer_defaults=_TRAINER_DEFAULTS,
            parser_class=Parser,
            run=False,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )
        # Lightning must not see the subcommand any earlier. It would run it at once, and would let a
        # checkpoint's settings override the flags, which `Command.arguments` has ranked the other way round.
        self.subcommand = subcommand
        self.config = Namespace({"subcommand": subcommand, subcommand: self.settings})

    def setup_parser(self, *args: Any, **kwargs: Any) -> None:
        """Build only the given command's parser, since filling one is a good part of the start-up time."""
        parser = self.parser = cast(Parser, self.init_parser())
        parser.find_entry = self.command.entry_at_fault
        self.add_default_arguments_to_parser(parser)
        self.add_core_arguments_to_parser(parser)
        parser.add_class_arguments(SolverMonitor, "monitor")
        parser.add_argument("--ckpt_path", type=str | None)
        if self.command.subcommand == "predict":
            parser.add_argument("--input", type=Path | None)
            parser.add_argument("--output", type=Path | None)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        for section in ("trainer", "monitor"):
            if f"--{section}.help" in args:
                self.parser.print_section_help(section)
        settings = [arg for arg in args if not arg.startswith("--print_config")]
        self.config = self.settings = parse_unchecked(parser, settings)
        config = self.settings.clone()
        model = config.pop("model", None)  # checked once the data has filled it in
        if settings != args:
            parse_unchecked(parser, [*args, *self._required_sizes(model, config)])  # prints and exits
        if model is None:
            parser.error("model is empty. Give a recipe, such as --config digits.yaml.")
        self.parser.check(config)

    def _required_sizes(self, model: Any, config: Namespace) -> list[str]:
        """Arguments for the sizes that the model needs from the data, which is read only if it needs any."""
        if not missing_arguments(model) or missing_arguments(config.get("data")):
            return []
        fill_required(model, getattr(self._make_data(config), "network_args", {}))
        return [Config(yaml.safe_load(self._dump(Namespace(model=model)))).argument]

    def _dump(self, config: Namespace) -> str:
        return self.parser.dump(config, skip_unset=False, skip_validation=True)

    def _make_data(self, config: Namespace) -> Any:
        data = config.get("data")
        return self.parser.instantiate(Namespace(data=data)).data if data else None

    def _complete_model(self, model: Namespace) -> None:
        # A checkpoint stores the sizes, so do not ask the training data, which may be gone.
        sized = self.command.checkpoint is not None and not missing_arguments(model)
        from_data = {} if sized else getattr(self.datamodule, "network_args", {})
        if self.command.checkpoint is None:
            size_network(model.get("init_args.network"), from_data)
        fill_required(model, from_data)
        offered = ", ".join(from_data) or "nothing"
        advice = f"The data fills in {offered}, through its attribute network_args."
        self.parser.check(Namespace(model=model), advice)
        for key, parameter in missing_arguments(model).items():
            if parameter.annotation is parameter.empty:  # the parser takes these for optional
                rank_zero_warn(f"model.{key.replace('init_args.', '')} is not set, and so is None. {advice}")

    def instantiate_classes(self) -> None:
        _resolve_auto_method(self.settings.get("model.init_args.solver"))
        hand_input_to_data(self.settings, self.command.checkpoint)
        config = self.settings.clone()
        with suggesting_input(config):
            self.datamodule = self._make_data(config)
        self._complete_model(config.model)
        stored = yaml.safe_load(self._dump(config))
        config.pop("data", None)
        self.config_init = self.parser.instantiate(config)
        self.model = self.config_init.model
        self.model.run_config = {key: stored.get(key) for key in ("seed_everything", "model", "data")} | {
            "trainer": {key: stored["trainer"][key] for key in STORED_TRAINER_KEYS},
            "recipes": [recipe.digest for recipe in self.command.recipes],
        }
        self.trainer = self.instantiate_trainer()
        self.model.run_folder = self.run_dir
        if self.trainer.precision != precision_name(stored["trainer"]["precision"]):  # 16-mixed on a CPU
            self.model.run_config["trainer"]["precision"] = self.trainer.precision

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        options = dict(vars(self.config_init.trainer)) | kwargs
        first_process = all(os.environ.get(name, "0") == "0" for name in _RANK_VARIABLES)
        continued = self.command.continued_run()
        # With --output, a new run folder would stay empty. Turn off the logger, which would create one.
        needs_folder = bool(continued) or self.config_init.get("output") is None
        if not needs_folder and options["logger"] is None:
            options["logger"] = False
        create = first_process and needs_folder and not options["fast_dev_run"]
        self.run_dir = continued or runs.new_run(self.command.root, self.command.name, create)
        try:
            return self._make_trainer(options)
        except Exception:
            with contextlib.suppress(OSError):  # rmdir removes only empty folders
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
        if any(isinstance(callback, ModelSize | ModelSummary) for callback in options["callbacks"]):
            options["enable_model_summary"] = False  # only stops Lightning from adding its own
        return Trainer(**options | choose_hardware(options, self.model))

    def _standard_callbacks(self, options: dict[str, Any]) -> dict[type, Callback]:
        """The default callbacks, each keyed by the class of user callback that replaces it."""
        callbacks: dict[type, Callback] = {
            SolverMonitor: self.config_init.monitor,
            ExactResume: ExactResume(),
            ShardEvaluation: ShardEvaluation(),
        }
        if options["enable_checkpointing"] is not False and not options["fast_dev_run"]:
            folder = self.run_dir / runs.CHECKPOINTS
            callbacks[BestAndLast] = BestAndLast(folder, self.model.monitor, self.model.monitor_mode)
        if options["enable_progress_bar"] is not False:
            callbacks[ProgressBar] = TerminalBar() if sys.stdout.isatty() else ProgressLines()
        if self.command.subcommand == "fit" and options["logger"]:
            callbacks[LearningRateMonitor] = LearningRateMonitor()
            logged = {key: value for key, value in self.model.run_config.items() if key != "recipes"}
            callbacks[LogSettings] = LogSettings(logged)
        # With an example input, Lightning's summary has FLOPs and shapes to show.
        if options["enable_model_summary"] is not False and self.model.example_input_array is None:
            callbacks[ModelSummary] = ModelSize()
        if self.command.subcommand == "predict":
            callbacks[PredictionWriter] = PredictionWriter(self._predictions_path())
        return callbacks

    def _predictions_path(self) -> Path:
        output = (self.config_init.get("output") or self.run_dir / "predictions.csv").expanduser()
        table = self.settings.get("input") or self.settings.get("data.init_args.path")
        if isinstance(table, str | Path) and Path(table).expanduser().resolve() == output.resolve():
            raise ValueError(f"The predictions would replace the data in {table}. Give another --output.")
        return output

    def execute(self) -> None:
        """Run the command."""
        trainer, checkpoint = self.trainer, self.command.checkpoint
        fitting = self.command.subcommand == "fit"
        if fitting and trainer.is_global_zero and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            config = self.settings.clone()
            config["ckpt_path"] = None
            (self.run_dir / runs.CONFIG).write_text(self._dump(config), encoding="utf-8")
            rank_zero_info(f"Run folder: {self.run_dir}")
        try:
            with self.command.naming_checkpoint():
                run = getattr(trainer, self.subcommand)
                run(self.model, datamodule=self.datamodule, ckpt_path=checkpoint)
        except SystemExit as stop:
            if not (trainer.received_sigterm or isinstance(stop.__context__, KeyboardInterrupt)):
                raise
            if fitting and (last := self.run_dir / runs.CHECKPOINTS / LAST).is_file():
                rank_zero_info(f"To resume, repeat the command with --ckpt_path {shlex.quote(str(last))}")
            # After SIGTERM Lightning's status is 0, and a script would take the run for finished.
            sys.exit(128 + (signal.SIGTERM if trainer.received_sigterm else signal.SIGINT))


def _resolve_auto_method(solver: Any) -> None:
    """Replace the method `auto` by dopri5 if fixed steps or the adjoint are asked for, as it has neither."""
    if not isinstance(solver, Namespace | dict) or solver.get("method") != "auto":
        return
    if solver.get("step_size") or (solver.get("gradient") == "adjoint" and not solver.get("adjoint_method")):
        rank_zero_info("The method is dopri5, since auto has neither fixed steps nor an adjoint.")
        solver["method"] = "dopri5"


def _tensorboard(run: Path) -> TensorBoardLogger:
    number = runs.number_of(run)
    version = run.name if number is None else number
    return TensorBoardLogger(run.parent.parent, run.parent.name, version, default_hp_metric=False)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
