"""Fitting the parameters of any ODEBlock to observed trajectories."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor

from nodeflow import ODEBlock, SolverError
from nodeflow.data.trajectories import Trajectory, column_sizes
from nodeflow.tasks.base import OptimizerFactory
from nodeflow.tasks.initial_states import InitialStates, start_of
from nodeflow.tasks.lbfgs import BacktrackingLBFGS
from nodeflow.tasks.positive import as_logarithms, as_values, positive_parameters
from nodeflow.tasks.trajectory import Rollouts, TrajectoryTask, squared_errors

_FEWEST_FIRST_ROWS = 5
_MAX_RETREATS = 12
_MOST_VALUES_NAMED = 32


class ODEFit(TrajectoryTask):
    """Least squares between an ODE's solution and the observations, in float64.

    A long rollout from a poor guess has a loss full of local minima, so the fit begins with the first rows of
    each trajectory and takes in more with each epoch. The run ends once a step on all rows changes nothing.
    """

    network: ODEBlock

    def __init__(
        self,
        network: ODEBlock,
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
        if not 0 < first_horizon <= 1 or not horizon_growth > 1:
            raise ValueError(
                f"Need 0 < first_horizon <= 1 < horizon_growth; got {first_horizon} and {horizon_growth}."
            )
        if not discount > 0 or not weight_penalty >= 0:
            raise ValueError(
                f"Need discount > 0 and weight_penalty >= 0; got {discount} and {weight_penalty}."
            )
        self.double()
        self._positive = positive or []
        self._guesses = [p.detach().clone() for p in positive_parameters(network, self._positive)]
        self.learn_initial_state, self.relative_errors = learn_initial_state, relative_errors
        self.horizon, self.horizon_growth = first_horizon, horizon_growth
        self.discount, self.weight_penalty = discount, weight_penalty
        self.initial_states: InitialStates | None = None
        # The latest horizon and parameters that could be solved, and the best that validation has seen.
        self._solved: tuple[float, list[Tensor]] | None = None
        self._best: tuple[float, dict[str, float]] = (math.inf, {})

    def setup(self, stage: str) -> None:
        training, names, learned = self.data.training, self.data.state_names, self.learn_initial_state
        self._check_state_size(training[0])
        self._sizes = column_sizes(training)
        if self._solved is None:
            if stage == "fit" and (guess := getattr(self.network, "guess_parameters", None)):
                guess(training[0].times, training[0].values)
            rows = max(len(trajectory.times) for trajectory in training)
            self.horizon = min(1.0, max(self.horizon, _FEWEST_FIRST_ROWS / rows))
        if learned and self.initial_states is None:
            learned = names if learned is True else learned
            if unknown := [name for name in learned if name not in names]:
                raise ValueError(f"learn_initial_state has {unknown}, but the state's names are {names}.")
            # An observed start is nearly right already. Moving it slowly leaves the work to the parameters.
            observed = torch.stack([trajectory.values[0] for trajectory in training]).isfinite().all(0)
            scale = (
                self._sizes * torch.where(observed, 0.1, 1.0) * torch.tensor([n in learned for n in names])
            )
            self.initial_states = InitialStates([start_of(trajectory) for trajectory in training], scale)

    def rollout(self, trajectory: Trajectory) -> Tensor:
        start = self.initial_states(trajectory) if self.initial_states else trajectory.initial_state
        return self.network.trajectory(start, trajectory.times)

    def fitted_parameters(self) -> dict[str, float]:
        """The equations' parameters by name, without the weights of neural layers."""
        layers = {name.rpartition(".")[0] for name in self._weights()}
        fitted = {}
        for name, value in self.network.named_parameters():
            if name.rpartition(".")[0] not in layers and value.numel() <= _MOST_VALUES_NAMED:
                for index in itertools.product(*map(range, value.shape)):
                    fitted[name + (str(list(index)) if index else "")] = value[index].item()
        return fitted

    def training_step(self, batch: list[Trajectory], batch_idx: int) -> Tensor:
        heads = [whole.head(max(2, math.ceil(self.horizon * len(whole.times) - 1e-9))) for whole in batch]
        loss = self._loss(self.predict_step(heads, batch_idx), self.discount)
        if self.horizon < 1:
            loss = loss * (1 + self._distance_from_guess() / _count_observed(heads))
        if self.weight_penalty:
            loss = loss + self.weight_penalty * sum(
                weight.square().sum() for weight in self._weights().values()
            )
        self.report("train/loss", loss, prog_bar=True)
        self.report("train/horizon", self.horizon, prog_bar=True)
        return loss

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Callable[[], Any] | None = None
    ) -> None:
        assert optimizer_closure is not None
        positive, lowest = positive_parameters(self.network, self._positive), math.inf

        def closure() -> Tensor:
            nonlocal lowest
            with as_values(positive):
                # A line search branches on the loss, so processes must agree on it to the last bit.
                loss = self.trainer.strategy.reduce(optimizer_closure().detach().clone())
            gradients = [p.grad for p in self.parameters() if p.grad is not None]
            if not all(tensor.isfinite().all() for tensor in (loss, *gradients)):
                raise SolverError("The loss or its gradient is not finite.")
            if loss < lowest:
                lowest, self._solved = float(loss), (self.horizon, self._snapshot())
            return loss

        with as_logarithms(positive):
            before = self._snapshot()
            self._step_or_retreat(optimizer, closure)
            if self.horizon == 1 and all(map(torch.equal, before, self._snapshot())):
                self.trainer.should_stop = True

    def on_train_epoch_start(self) -> None:
        if self._solved is not None:
            self.horizon = min(1.0, self.horizon * self.horizon_growth)

    def validation_loss(self, rollouts: Rollouts) -> Tensor:
        loss, values = self._loss(rollouts), self._report_parameters()
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking and loss <= self._best[0]:
            self._best = (float(loss), values)
        return loss

    def test_step(self, batch: list[Trajectory], batch_idx: int) -> Any:
        self._report_parameters()
        return super().test_step(batch, batch_idx)

    def on_train_end(self) -> None:
        if self.horizon < 1 and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            rank_zero_warn(
                f"The fit ended having seen only {self.horizon:.0%} of the rows. Raise trainer.max_epochs or "
                "horizon_growth or, if the solve fails beyond that point, try another starting guess."
            )
        loss, values = self._best
        if values:
            width = max(map(len, values))
            lines = (f"  {name.partition('/')[2]:{width}}{value:.10g}" for name, value in values.items())
            rank_zero_info("\n".join([f"Best fit, with val/loss {loss:.6g}:", *lines]))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["ode_fit"] = {
            "horizon": self.horizon,
            "solved": self._solved,
            "best": self._best,
            "starts": self.initial_states.starts if self.initial_states else None,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        stored = checkpoint["ode_fit"]
        self.horizon, self._solved, self._best = stored["horizon"], stored["solved"], stored["best"]
        self.initial_states = None
        if stored["starts"]:
            scale = checkpoint["state_dict"]["initial_states.scale"]
            self.initial_states = InitialStates(stored["starts"], scale.to(self.device))

    def _check_state_size(self, trajectory: Trajectory) -> None:
        """Columns that do not match the equations would otherwise fail deep inside the first solve."""
        start = (trajectory.times[0].to(self.device), trajectory.initial_state.to(self.device, copy=True))
        try:
            self.network.dynamics(*start)
        except (ValueError, RuntimeError, IndexError) as error:
            raise ValueError(
                f"{type(self.network).__name__} cannot take the state {self.data.state_names}, as a float64 "
                f"vector: {error}. Do the data's value_columns or state_names match the equations?"
            ) from error

    def _loss(self, rollouts: Rollouts, discount: float = 1.0) -> Tensor:
        """The mean squared error of the observed values."""
        errors = torch.cat(
            [
                squared_errors(seen, states) * discount ** (seen.times - seen.times[0])[:, None]
                for seen, states in rollouts
            ]
        )
        if self.relative_errors:
            errors = errors / self._sizes.to(errors.device).square()
        return errors.sum() / _count_observed([seen for seen, _ in rollouts])

    def _distance_from_guess(self) -> Tensor | float:
        """A weak prior, without which the first few rows could drive a parameter to zero for good.

        It multiplies the loss, as it would if the noise level were fitted too, and so spares an exact fit.
        """
        positive = positive_parameters(self.network, self._positive)
        moves = [(p / guess.to(p.device)).log() for p, guess in zip(positive, self._guesses, strict=True)]
        if self.initial_states:
            moves.append(self.initial_states.shift)
        return sum(move.square().sum() for move in moves)

    def _weights(self) -> dict[str, Tensor]:
        return {name: p for name, p in self.network.named_parameters() if ".weight" in name and p.dim() > 1}

    def _report_parameters(self) -> dict[str, float]:
        values = {f"parameters/{name}": value for name, value in self.fitted_parameters().items()}
        states, training = self.initial_states, self.data.training
        if states and int(states.scale.count_nonzero()) * len(training) <= _MOST_VALUES_NAMED:
            for trajectory in training:
                for name, start, learned in zip(
                    self.data.state_names, states(trajectory), states.scale, strict=True
                ):
                    if learned:
                        values[
                            f"initial_state/{name} at the start of {trajectory.id}".removesuffix(" of ")
                        ] = float(start)
        for name, value in values.items():
            self.report(name, value)
        return values

    def _snapshot(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self.parameters()]

    def _step_or_retreat(self, optimizer: Any, closure: Callable[[], Tensor]) -> None:
        """While the solve fails, go half-way back to the last horizon and parameters that worked."""
        for retreats in itertools.count():
            try:
                optimizer.step(closure=closure)
                return
            except SolverError as error:
                if retreats == _MAX_RETREATS:
                    if self._solved is None:
                        error.add_context("The starting guess fails at once, so try another")
                    raise
            horizon, safe = self._solved or (0.0, self._snapshot())
            self.horizon = (self.horizon + horizon) / 2
            for parameter, value in zip(self.parameters(), safe, strict=True):
                parameter.detach().lerp_(value.to(parameter.device), 0.5)
            if isinstance(optimizer, torch.optim.LBFGS):
                optimizer.state.clear()  # it was interrupted with a move half recorded


def _count_observed(trajectories: list[Trajectory]) -> Tensor:
    return torch.stack([trajectory.values.isfinite().sum() for trajectory in trajectories]).sum()
