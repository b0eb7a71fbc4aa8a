"""The part of `ODEFit` that reports its progress, the fitted values and their standard errors."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor

from nodeflow import SolverError
from nodeflow.data.table import write_csv
from nodeflow.data.trajectories.base import Trajectory
from nodeflow.tasks.base import evaluating
from nodeflow.tasks.fitting.fitted_values import layer_weights, named_parameters, named_starts
from nodeflow.tasks.fitting.horizon import Horizon
from nodeflow.tasks.fitting.least_squares.report import FitReport
from nodeflow.tasks.fitting.least_squares.residuals import Residuals
from nodeflow.tasks.fitting.least_squares.search import Search
from nodeflow.tasks.fitting.least_squares.uncertainty import Uncertainty
from nodeflow.tasks.fitting.least_squares.unknowns import Unknowns
from nodeflow.tasks.fitting.noise import Noise
from nodeflow.tasks.fitting.positive import PositiveParameters
from nodeflow.tasks.fitting.simulation.equations import parameter_vector
from nodeflow.tasks.fitting.simulation.task import SimulatingTask
from nodeflow.tasks.heartbeat import Heartbeat

_MOST_PARAMETERS = 50  # each parameter adds a sensitivity equation to every solve


class ReportingTask(SimulatingTask):
    """A subclass does the fitting, and keeps these attributes up to date."""

    bounds: Mapping[str, tuple[float, float]] = MappingProxyType({})
    discount: float
    multistart = 1
    _positive: PositiveParameters
    _horizon: Horizon
    _noise: Noise
    _heartbeat: Heartbeat
    _best: tuple[float, dict[str, float]]
    _best_parameters: list[Tensor] | None = None
    _search: Search | None = None
    _residuals: Residuals | None = None
    _settled = False  # whether the latest step used all rows and converged

    def fitted_parameters(self) -> dict[str, float]:
        """The equations' parameters by name, without neural layers and arrays of more than 32 values."""
        return named_parameters(self.network)

    def why_no_jacobian(self) -> str:
        """What rules out Gauss-Newton and standard errors, if anything does."""
        if any(weight.requires_grad for weight in layer_weights(self.network).values()):
            return "the network has neural layers"
        if len(parameter_vector(self.network)) > _MOST_PARAMETERS:
            return f"the network has more than {_MOST_PARAMETERS} parameters"
        return "a subclass has its own rollout" if self._has_own_rollout() else ""

    def uncertainty(self) -> Uncertainty:
        """The covariance of the current parameters, from the training data of the latest run."""
        if reason := self.why_no_jacobian():
            raise ValueError(f"There are no standard errors, because {reason}.")
        guess = self._search.guess if self._search else {}
        accuracy = float(np.clip(10 * np.max(self.network.solver.rtol), 1e-6, 1e-3))
        with self._showing_progress("standard errors"):
            return Uncertainty(self._make_residuals(), guess, accuracy)

    def report(self) -> FitReport:
        """The present parameters with their errors, on the training data of the latest run."""
        report = FitReport()
        report.add_values({name.removeprefix("parameters/"): x for name, x in self._named_values().items()})
        if reason := self.why_no_jacobian():
            report.notes.append(f"There are no standard errors, because {reason}.")
        elif self._horizon.share < 1:
            report.notes.append("There are no standard errors, because the fit has not reached all rows.")
        else:
            try:
                report.add_estimates(self.uncertainty(), self._search)
            except SolverError as error:
                report.notes.append(f"There are no standard errors, because their solve fails: {error}")
        return report

    def on_train_epoch_end(self) -> None:
        self._heartbeat.reset()

    def validation_step(self, batch: list[Trajectory], batch_idx: int) -> Any:
        with self._showing_progress("validating"):
            return super().validation_step(batch, batch_idx)

    def test_step(self, batch: list[Trajectory], batch_idx: int) -> Any:
        self._report_values()
        return super().test_step(batch, batch_idx)

    def on_train_end(self) -> None:
        if self._horizon.share < 1 and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            rank_zero_warn(
                f"The fit ended having seen only {self._horizon.share:.0%} of the rows. Raise "
                "trainer.max_epochs or horizon_growth or, if the solve fails beyond that point, try another "
                "starting guess."
            )
        if self.trainer.is_global_zero and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            if self._settled and not (self._search and self._search.obstacle):
                rank_zero_info("The fit has converged, and needs no more epochs.")
            with self._at_best():
                report = self.report()
            title = f"Best fit, with val/loss {self._best[0]:.6g}" if self._best_parameters else "Last fit"
            rank_zero_info(f"{title}:\n{report}")
            if folder := self.run_folder or (self.logger and self.logger.log_dir):
                write_csv(path := Path(folder, "parameters.csv"), report.table)
                rank_zero_info(f"Parameters: {path}")

    def _make_residuals(self) -> Residuals:
        data = self.data
        unknowns = Unknowns(self.network, self._positive.names, self.bounds, self.initial_states, data)
        return Residuals(self._simulator(data.training[0]), data, unknowns, self._noise, self.discount)

    def _named_values(self) -> dict[str, float]:
        values = {f"parameters/{name}": value for name, value in self.fitted_parameters().items()}
        if self.initial_states:
            starts = named_starts(self.initial_states, self.data)
            values |= {f"initial_state/{name}": value for name, value in starts.items()}
        return values

    def _report_values(self) -> dict[str, float]:
        values = self._named_values()
        for name, value in values.items():
            self._report(name, value)
        return values

    @contextmanager
    def _at_best(self) -> Iterator[None]:
        """Temporarily load the parameters that had the lowest val/loss, and switch to evaluation mode."""
        last = [parameter.detach().clone() for parameter in self.parameters()]
        try:
            _assign(self.parameters(), self._best_parameters or last)
            with evaluating(self):
                yield
        finally:
            _assign(self.parameters(), last)

    def _showing_progress(self, activity: str) -> AbstractContextManager[None]:
        def status() -> str:
            residuals, search = self._residuals, self._search
            if activity != "fitting":
                return activity
            text = f"fitting {self._horizon.share:.0%} of the rows"
            if search and self.multistart > 1 and self._horizon.share == 1:
                text += f", start {min(len(search.losses) + 1, self.multistart)} of {self.multistart}"
            if residuals and residuals.first_seconds:
                text += f", solve {residuals.solves}, loss {residuals.latest_loss:.5g}"
            return text

        trainer = self.trainer
        shown = trainer.is_global_zero and trainer.progress_bar_callback and trainer.state.stage
        return self._heartbeat.beating(status) if shown else nullcontext()


def _assign(parameters: Iterable[Tensor], values: list[Tensor]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.detach().copy_(value)
