"""What all tasks share: the solver setting, the optimiser, and checkpoints that rebuild the model."""

import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal, Self, TypeVar

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import LRSchedulerConfigType, OptimizerLRScheduler
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from nodeflow import Solver
from nodeflow.block import named_blocks
from nodeflow.checkpoint.file import FORMAT, SECTION, CheckpointError, migrate, read_checkpoint
from nodeflow.checkpoint.settings import check_precision, check_resumed_optimizer, describe, rebuild
from nodeflow.lightning_internals import attached_trainer, constructor_arguments
from nodeflow.tasks.lbfgs import BacktrackingLBFGS

OptimizerFactory = Callable[[Iterable], Optimizer]
SchedulerFactory = Callable[[Optimizer], LRScheduler]
Data = TypeVar("Data")

_LINE_SEARCHES = (torch.optim.LBFGS, BacktrackingLBFGS)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Evaluate without gradients. This is safe on one rank alone, where training might wait for others."""
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module, training in modes.items():
            module.training = training


class Task(LightningModule, ABC):
    """The base of every task. A subclass adds its steps, and passes ``**kwargs`` on to this constructor.

    Args:
        network: The module to train.
        solver: The solver of every ODEBlock in the network. None leaves each block its own.
        optimizer: Makes the optimiser from the parameters.
        scheduler: Makes the learning-rate schedule from the optimiser. One with a ``set_total_steps``
            method, such as nodeflow.tasks.OneCycle, is told the run's length and moves every step.
        scheduler_interval: How often any other schedule moves.

    Attributes:
        monitor: The logged metric that picks best.ckpt.
        monitor_mode: Whether that metric is best at its "min" or its "max".
        run_folder: Where the task may write files of its own. The command line sets it.
    """

    monitor = "val/loss"
    monitor_mode: Literal["min", "max"] = "min"
    run_folder: Path | None = None

    def __init__(
        self,
        network: nn.Module,
        solver: Solver | None = None,
        optimizer: OptimizerFactory = torch.optim.Adam,
        scheduler: SchedulerFactory | None = None,
        scheduler_interval: Literal["epoch", "step"] = "epoch",
    ) -> None:
        super().__init__()
        # What checkpoints store about how the task was made. The command line puts its whole config here.
        self.run_config: dict[str, Any] = describe(type(self), constructor_arguments(Task))
        self.network = network
        self.make_optimizer = optimizer
        self.make_scheduler = scheduler
        self.scheduler_interval = scheduler_interval
        if solver is not None:
            for block in named_blocks(network).values():
                block.solver = solver

    @property
    def needs_float64(self) -> bool:
        """Whether the task cannot run on a device without float64."""
        tensors = (*self.parameters(), *self.buffers())
        return any(x.dtype in (torch.float64, torch.complex128) for x in tensors)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.network(*args, **kwargs)

    @abstractmethod
    def training_step(self, batch: Any, batch_idx: int) -> Any:
        """The loss of one batch."""

    def write_predictions(self, outputs: list[Any], path: Path) -> None:
        """Write what ``predict_step`` returned: each batch once, in the data's order, on the CPU."""
        raise NotImplementedError(f"{type(self).__name__} must define write_predictions to run predict.")

    def log(self, *args: Any, **kwargs: Any) -> None:
        # Lightning averages the ranks' sample counts as integers, and the lost remainder inflates the mean.
        if kwargs.get("sync_dist") and kwargs.get("batch_size") and attached_trainer(self) is not None:
            kwargs["batch_size"] *= self.trainer.world_size
        super().log(*args, **kwargs)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = self.make_optimizer([p for p in self.parameters() if p.requires_grad])
        if isinstance(optimizer, _LINE_SEARCHES) and self.trainer.accumulate_grad_batches > 1:
            raise ValueError("L-BFGS repeats one batch: set trainer.accumulate_grad_batches to 1.")
        if self.make_scheduler is None:
            return optimizer
        scheduler = self.make_scheduler(optimizer)
        config: LRSchedulerConfigType = {"scheduler": scheduler, "interval": self.scheduler_interval}
        if hasattr(scheduler, "set_total_steps"):
            steps = self.trainer.estimated_stepping_batches
            if not 0 <= steps < math.inf:
                raise ValueError("This schedule needs the run's length: set trainer.max_epochs or max_steps.")
            scheduler.set_total_steps(int(steps))
            config["interval"] = "step"
        elif isinstance(scheduler, ReduceLROnPlateau):
            if scheduler.mode not in ("min", self.monitor_mode):
                raise ValueError(f"The schedule follows {self.monitor}, which should fall: use mode min.")
            # Lightning steps an epoch's schedule after the checkpoint, so a resumed run would miss a step.
            self.trainer.fit_loop.setup_data()
            batches = int(self.trainer.num_training_batches)
            config.update({"interval": "step", "frequency": batches, "strict": False})
            config["monitor"] = self.monitor if scheduler.mode == self.monitor_mode else "val/loss"
        return {"optimizer": optimizer, "lr_scheduler": config}

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Callable[[], Any] | None = None
    ) -> None:
        closure = optimizer_closure
        if closure is not None and isinstance(optimizer, _LINE_SEARCHES) and self.trainer.world_size > 1:
            optimizer.step(closure=lambda: self._loss_of_all_ranks(closure))
        else:
            super().optimizer_step(epoch, batch_idx, optimizer, closure)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A subclass's save_hyperparameters() would pickle the network. run_config has the same as plain data.
        checkpoint.pop(self.CHECKPOINT_HYPER_PARAMS_KEY, None)
        checkpoint[SECTION] = {"format": FORMAT, "config": self.run_config}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate(checkpoint)  # A user's Trainer reads the file itself, and calls this hook before any other.
        if attached_trainer(self) is None:
            return
        check_precision(checkpoint[SECTION]["config"], self.trainer.precision)
        # Lightning converts the module only after loading, which would round float64 weights to float32.
        if self.trainer.precision == "64-true":
            self.double()
        if self.trainer.state.fn == "fit":
            check_resumed_optimizer(checkpoint[SECTION]["config"], self.run_config)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        try:
            return super().load_state_dict(state_dict, strict, assign)
        except RuntimeError as error:
            first_faults = textwrap.shorten(str(error).partition("\n")[2], 300)
            raise CheckpointError(
                "The checkpoint's weights are those of another network. Leave out the settings that change "
                f"the network, or choose another checkpoint. {first_faults}"
            ) from error

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | Path | IO[bytes],
        map_location: Any = "cpu",
        strict: bool = True,
        weights_only: Literal[True] = True,
        **overrides: Any,
    ) -> Self:
        """Rebuild a task from its checkpoint, in the precision of the stored weights.

        Args:
            checkpoint_path: A file that a task's run wrote.
            map_location: The device to put the task on.
            strict: Require the stored weights to be exactly the network's.
            weights_only: Always True: a checkpoint is only ever read as plain data.
            overrides: Constructor arguments that replace the stored ones, such as ``solver=Solver("rk23")``.
        """
        checkpoint = read_checkpoint(checkpoint_path, map_location)
        config = checkpoint[SECTION]["config"]
        task = rebuild(cls, config, overrides)
        kept = {name: value for name, value in config["model"]["init_args"].items() if name not in overrides}
        task.run_config["model"]["init_args"] |= kept
        return task._restore(checkpoint, strict)

    def _restore(self, checkpoint: dict[str, Any], strict: bool = True) -> Self:
        """Take a checkpoint's state without a Trainer, with its weights' precision and device."""
        weights = [value for value in checkpoint["state_dict"].values() if isinstance(value, torch.Tensor)]
        if weights and all(w.dtype == torch.float64 for w in weights if w.is_floating_point()):
            self.double()
        self.on_load_checkpoint(checkpoint)
        self.load_state_dict(checkpoint["state_dict"], strict=strict)
        return self.to(weights[0].device) if weights else self

    def _loss_of_all_ranks(self, closure: Callable[[], Any]) -> torch.Tensor:
        """Average the loss over ranks. A line search branches on it, and ranks that disagree would hang."""
        return self.trainer.strategy.reduce(closure().detach().clone())

    def _data_as(self, kind: type[Data], example: str) -> Data:
        """The run's DataModule, which this task needs to be of a certain kind."""
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, kind):
            given = "none" if data is None else type(data).__name__
            raise ValueError(f"{type(self).__name__} needs a DataModule like {example}; got {given}.")
        return data
