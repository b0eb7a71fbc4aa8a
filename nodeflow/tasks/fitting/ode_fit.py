"""Fitting the parameters of any ODEBlock to observed trajectories."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor

from nodeflow import ODEBlock
from nodeflow.checkpoint import CheckpointError
from nodeflow.data.trajectories.base import Trajectory, column_sizes
from nodeflow.tasks.base import OptimizerFactory
from nodeflow.tasks.fitting.base import Rollouts, TrajectoryTask, count_observed, squared_errors
from nodeflow.tasks.fitting.fitted_values import as_table, layer_weights, named_parameters, named_starts
from nodeflow.tasks.fitting.horizon import Horizon
from nodeflow.tasks.fitting.initial_states import InitialStates
from nodeflow.tasks.fitting.positive import PositiveParameters
from nodeflow.tasks.lbfgs import BacktrackingLBFGS


class ODEFit(TrajectoryTask):
    """Least squares between an ODE's solution and the observations, in float64.

    A long rollout from a poor guess has a loss full of local minima, so the fit begins with the first rows of
    each trajectory and takes in more with each epoch. The run ends once a step on all rows changes nothing.
    """

    network: ODEBlock

    def __init__(
        self,
        network: ODEBlock,
        *,
        positive: list[str] | None = None,
        learn_initial_state: bool | list[str] = True,
        first_horizon: float = 0.05,
        horizon_growth: float = 1.5,
        relative_errors: bool = False,
        discount: float = 1.0,
        weight_penalty: float = 0.0,
        optimizer: OptimizerFactory = BacktrackingLBFGS,
        **kwargs: Any,
    ) -> None:
        """Choose what is fitted, and how.

        Args:
            network: The equations. Their state is a vector in the order of the data's state names. If it
                has ``guess_parameters(times, values)``, a new fit calls that with the first trajectory.
            positive: Parameters that must stay positive, besides those in the network's
                ``positive_parameters``. They are fitted as logarithms, so that their units do not matter.
            learn_initial_state: Fit each trajectory's start too: all of it, none, or the named entries.
            first_horizon: The share of each trajectory's rows that the first epoch fits; five rows at least.
            horizon_growth: The factor by which that share grows with each epoch.
            relative_errors: Divide each column's error by its typical size, for columns in unlike units.
            discount: The training loss weighs an error by this to the power of the time since the start.
            weight_penalty: The training loss gains this times the sum of squares of all layers' weights.
            optimizer: Makes the optimiser from the parameters.
        """
        super().__init__(network, optimizer=optimizer, **kwargs)
        if not isinstance(network, ODEBlock):
            raise TypeError(f"ODEFit needs an ODEBlock as its network; got {type(network).__name__}.")
        if not discount > 0 or not weight_penalty >= 0:
            raise ValueError(f"Need discount > 0, weight_penalty >= 0; got {discount} and {weight_penalty}.")
        if weight_penalty and not layer_weights(network):
            raise ValueError("weight_penalty acts on neural layers, and this network has none: set it to 0.")
        self.double()
        self.learn_initial_state, self.relative_errors = learn_initial_state, relative_errors
        self.discount, self.weight_penalty = discount, weight_penalty
        self.initial_states: InitialStates | None = None
        self._positive = PositiveParameters(network, positive or [])
        self._horizon = Horizon(first_horizon, horizon_growth)
        self._best: tuple[float, dict[str, float]] = (math.inf, {})  # the lowest val/loss, and its values

    def rollout(self, trajectory: Trajectory) -> Tensor:
        start = self.initial_states(trajectory) if self.initial_states else trajectory.initial_state
        return self.network.trajectory(start, trajectory.times)

    def fitted_parameters(self) -> dict[str, float]:
        """The equations' parameters by name, without neural layers and arrays of more than 32 values."""
        return named_parameters(self.network)

    def setup(self, stage: str) -> None:
        training = self.data.training
        self._check_state_size(training[0])
        self._sizes = column_sizes(training)
        if stage == "fit":  # a checkpoint is loaded later, and then replaces what is set here
            self._best = (math.inf, {})
            if self._has_new_starts():
                self.initial_states = self._horizon.solved = None
            if self._horizon.solved is None:
                if guess := getattr(self.network, "guess_parameters", None):
                    guess(training[0].times, training[0].values)
                self._positive.guesses = {}
                self._horizon.restart(training)
        if self.learn_initial_state and self.initial_states is None:
            self.initial_states = InitialStates.of(self.data, self.learn_initial_state)

    def on_fit_start(self) -> None:
        self._positive.begin()
        if self._has_new_starts():
            raise CheckpointError(
                "The data has trajectories or initial states that the checkpoint has not fitted, so it "
                "cannot resume. Start a new run, with the fitted parameters as its guess."
            )

    def on_train_epoch_start(self) -> None:
        self._horizon.grow()

    def training_step(self, batch: list[Trajectory], batch_idx: int) -> Tensor:
        heads = self._horizon.cut(batch)
        loss = self._loss(self.predict_step(heads, batch_idx), self.discount)
        if self._horizon.share < 1:
            # A weak prior, without which the first few rows could drive a parameter to zero for good. It
            # multiplies the loss, as it would if the noise level were fitted too, and so spares an exact fit.
            moves = self._positive.moves() + ([self.initial_states.shift] if self.initial_states else [])
            loss = loss * (1 + _sum_of_squares(moves) / count_observed(heads))
        if self.weight_penalty:
            loss = loss + self.weight_penalty * _sum_of_squares(layer_weights(self.network).values())
        self._report("train/loss", loss, prog_bar=True)
        self._report("train/horizon", self._horizon.share, prog_bar=True)
        return loss

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Callable[[], Any] | None = None
    ) -> None:
        assert optimizer_closure is not None

        def closure() -> Tensor:
            with self._positive.as_values():
                return self._loss_of_all_ranks(optimizer_closure)

        with self._positive.as_logarithms():
            moved = self._horizon.step(optimizer, closure, list(self.parameters()))
        if self._horizon.share == 1 and not moved:
            self.trainer.should_stop = True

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
        loss, values = self._best
        if values:
            rank_zero_info(f"Best fit, with val/loss {loss:.6g}:\n{as_table(values)}")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["ode_fit"] = {
            "horizon": self._horizon.share,
            "solved": self._horizon.solved,
            "guesses": self._positive.guesses,
            "best": self._best,
            "learned": self.learn_initial_state,
            "starts": self.initial_states.starts if self.initial_states else None,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        stored = checkpoint["ode_fit"]
        if stored["learned"] != self.learn_initial_state:
            raise CheckpointError(
                f"The checkpoint was fitted with learn_initial_state={stored['learned']}. Keep that, or "
                "start a new run."
            )
        self._horizon.share, self._horizon.solved = stored["horizon"], stored["solved"]
        self._positive.guesses, self._best = stored["guesses"], stored["best"]
        if stored["starts"]:
            scale = checkpoint["state_dict"]["initial_states.scale"]
            self.initial_states = InitialStates(stored["starts"], scale.to(self.device))

    def _has_new_starts(self) -> bool:
        return self.initial_states is not None and not self.initial_states.covers(self.data.training)

    def _check_state_size(self, trajectory: Trajectory) -> None:
        """Columns that do not match the equations would otherwise fail deep inside the first solve."""
        # In `setup`, self.device names the run's device, but the network has yet to be moved there.
        device = next((x.device for x in (*self.network.parameters(), *self.network.buffers())), self.device)
        start = (trajectory.times[0].to(device), trajectory.initial_state.to(device, copy=True))
        try:
            self.network.dynamics(*start)
        except (ValueError, RuntimeError, IndexError) as error:
            raise ValueError(
                f"{type(self.network).__name__} cannot take the state {self.data.state_names}, as a float64 "
                f"vector: {error}. Do the data's value_columns or state_names match the equations?"
            ) from error

    def _loss(self, rollouts: Rollouts, discount: float = 1.0) -> Tensor:
        """The mean squared error of the observed values."""
        pieces = [
            squared_errors(seen, states) * discount ** (seen.times - seen.times[0])[:, None]
            for seen, states in rollouts
        ]
        errors = torch.cat(pieces)
        if self.relative_errors:
            errors = errors / self._sizes.to(errors.device).square()
        return errors.sum() / count_observed([seen for seen, _ in rollouts])

    def _validation_loss(self, rollouts: Rollouts) -> Tensor:
        loss, values = self._loss(rollouts), self._report_values()
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking and loss <= self._best[0]:
            self._best = (float(loss), values)
        return loss

    def _report_values(self) -> dict[str, float]:
        values = {f"parameters/{name}": value for name, value in self.fitted_parameters().items()}
        if self.initial_states:
            starts = named_starts(self.initial_states, self.data)
            values |= {f"initial_state/{name}": value for name, value in starts.items()}
        for name, value in values.items():
            self._report(name, value)
        return values


def _sum_of_squares(tensors: Iterable[Tensor]) -> Tensor | float:
    return sum(tensor.square().sum() for tensor in tensors)
