"""What the solvers cost, in the logs and the progress bar."""

from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from nodeflow import ODEBlock, SolverError, Stats
from nodeflow.block import named_blocks
from nodeflow.callbacks.monitor.board import SolverBoard
from nodeflow.callbacks.monitor.failure import FailureRelay
from nodeflow.callbacks.monitor.tally import Solve, Summary, Tally
from nodeflow.callbacks.ranks import from_all_ranks, reduce_logged_metrics


class SolverMonitor(Callback):
    """Logs the cost of every `ODEBlock`'s solves, and guards against that cost running away.

    It also adds the block, epoch and batch to the message of a `SolverError`.

    Args:
        warn_growth: Warn when a block's evaluations per unit of time have grown by this factor since the
            start of training. None never warns.
        nfe_budget: Stop training, with validation and checkpoints as at any other end, after the first
            batch that takes more forward evaluations than this.
    """

    def __init__(self, warn_growth: float | None = 5.0, nfe_budget: int | None = None) -> None:
        if warn_growth is not None and not warn_growth > 1:
            raise ValueError(f"warn_growth is a factor above 1, or None; got {warn_growth}.")
        if nfe_budget is not None and nfe_budget < 1:
            raise ValueError(f"nfe_budget is a positive count, or None; got {nfe_budget}.")
        self.warn_growth = warn_growth
        self.nfe_budget = nfe_budget
        self._first_density: dict[str, float] = {}
        self._blocks: dict[str, ODEBlock] = {}
        self._handles: list[RemovableHandle] = []
        self._relay: FailureRelay | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._solves: list[Solve] = []
        self._training, self._evaluation = Tally(), Tally()
        self._batch: int | None = None
        self._logged_step = -1

    def _attach(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Register the hooks only once the run starts, since setup or configure_model may add blocks."""
        if self._handles:
            return
        solvers: dict[str, list[str]] = {}
        for path, block in named_blocks(pl_module).items():
            name = path.removeprefix("network.")
            self._blocks[name] = block
            self._handles.append(block.register_solve_hook(partial(self._record, name)))
            solvers.setdefault(str(block.solver), []).append(name)
        for solver, names in solvers.items():
            rank_zero_info(f"Solver of {', '.join(names)}: {solver}")
        self._board = SolverBoard(trainer, self._blocks)
        if self._blocks and trainer.world_size > 1:
            self._relay = FailureRelay(trainer)

    on_fit_start = on_validation_start = on_test_start = on_predict_start = _attach

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        while self._handles:
            self._handles.pop().remove()
        if self._relay is not None:
            self._relay.close()
        self._blocks, self._relay = {}, None

    def _record(self, name: str, block: ODEBlock, stats: Stats, step_times: Tensor) -> None:
        if self._batch is not None:
            self._solves.append(Solve(name, stats, step_times))

    def _start_batch(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._batch, self._solves = batch_idx, []

    on_train_batch_start = on_validation_batch_start = _start_batch
    on_test_batch_start = on_predict_batch_start = _start_batch

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        self._batch = None
        if not self._blocks:
            return
        self._training.add_batch(self._solves)
        if self._training.batches == 1:
            self._board.add_steps(self._solves, trainer.global_step)
        nfe = sum(solve.stats.nfe_forward for solve in self._solves)
        trainer.progress_bar_metrics["nfe"] = nfe
        every = trainer.log_every_n_steps  # type: ignore[attr-defined]
        if every and trainer.global_step % every == 0 and trainer.global_step not in (0, self._logged_step):
            self._report_training(trainer)
        budget = self.nfe_budget
        if budget is not None and trainer.strategy.reduce_boolean_decision(nfe > budget, all=False):
            rank_zero_info(f"Stopping: a batch took more than nfe_budget={budget} forward evaluations.")
            trainer.should_stop = True

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        reduce_logged_metrics(trainer)
        if self._training.batches:
            self._summarise_training(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._training.batches:
            self._report_training(trainer)
        self._board.finish(trainer.global_step)

    def _summarise_training(self, trainer: Trainer) -> Summary:
        summary = Summary(from_all_ranks(trainer, self._training), backward=True)
        trainer.callback_metrics.update({name: torch.tensor(value) for name, value in summary.totals.items()})
        return summary

    def _report_training(self, trainer: Trainer) -> None:
        summary = self._summarise_training(trainer)
        self._training, self._logged_step = Tally(), trainer.global_step
        _log(trainer, summary.totals | summary.per_block())
        for name, density in summary.densities.items():
            growth = density / self._first_density.setdefault(name, density)
            if self.warn_growth is not None and growth >= self.warn_growth:
                self._first_density[name] = density
                rank_zero_warn(
                    f"NFE of {name} has grown {growth:.1f}-fold by epoch {trainer.current_epoch}: its "
                    "dynamics may be turning stiff. Try weight decay, a lower learning rate, looser "
                    "tolerances or, for a small state, method='auto'. The monitor's nfe_budget stops a run "
                    "that grows too costly."
                )

    def _end_evaluation_batch(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        self._batch = None
        if self._blocks and not trainer.sanity_checking:
            self._evaluation.add_batch(self._solves)

    on_validation_batch_end = on_test_batch_end = _end_evaluation_batch

    def _report_evaluation(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._blocks or trainer.sanity_checking:
            return
        stage = "test/" if trainer.testing else "val/"
        summary = Summary(from_all_ranks(trainer, self._evaluation), backward=False)
        self._evaluation = Tally()
        pl_module.log_dict({stage + name: value for name, value in summary.totals.items()}, sync_dist=True)
        _log(trainer, summary.per_block(stage))

    on_validation_epoch_end = on_test_epoch_end = _report_evaluation

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        try:
            if isinstance(exception, SolverError):
                exception.add_context(self._place(trainer, exception))
            if self._relay is not None:
                self._relay.share(exception)
        finally:
            self.teardown(trainer, pl_module, "")

    def _place(self, trainer: Trainer, error: SolverError) -> str:
        parts = [f"block {name}" for name, block in self._blocks.items() if block is error.block]
        if trainer.state.stage is not None:
            parts.append(f"{trainer.state.stage.value} epoch {trainer.current_epoch}")
        if self._batch is not None:
            parts.append(f"batch {self._batch}")
        if trainer.world_size > 1:
            parts.append(f"rank {trainer.global_rank}")
        return "In " + ", ".join(parts)

    def state_dict(self) -> dict[str, Any]:
        return {"first_density": dict(self._first_density)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._first_density = dict(state_dict["first_density"])


def _log(trainer: Trainer, metrics: dict[str, float]) -> None:
    """Write to the loggers as LightningModule.log would, at a fraction of its cost."""
    for logger in trainer.loggers:
        logger.log_metrics(metrics, step=max(trainer.global_step - 1, 0))
