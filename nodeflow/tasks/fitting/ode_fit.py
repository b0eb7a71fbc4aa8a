"""Fitting the parameters of any ODEBlock to observed trajectories."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from types import MappingProxyType
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_info
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from nodeflow import ODEBlock
from nodeflow.checkpoint import CheckpointError
from nodeflow.data.trajectories.base import Trajectory
from nodeflow.tasks.base import OptimizerFactory
from nodeflow.tasks.fitting import limits
from nodeflow.tasks.fitting.base import Rollouts, count_observed
from nodeflow.tasks.fitting.fitted_values import layer_weights
from nodeflow.tasks.fitting.horizon import Horizon
from nodeflow.tasks.fitting.initial_states import InitialStates
from nodeflow.tasks.fitting.least_squares.descent import Options
from nodeflow.tasks.fitting.least_squares.optimizer import GaussNewton
from nodeflow.tasks.fitting.least_squares.search import Search
from nodeflow.tasks.fitting.least_squares.task import ReportingTask
from nodeflow.tasks.fitting.noise import Noise, parse_level
from nodeflow.tasks.fitting.positive import PositiveParameters
from nodeflow.tasks.fitting.simulation.equations import defines
from nodeflow.tasks.heartbeat import Heartbeat
from nodeflow.tasks.lbfgs import BacktrackingLBFGS


class ODEFit(ReportingTask):
    """Fits the parameters of an `ODEBlock` to observed trajectories by least squares, in float64.

    Over a long time span, the loss has many local minima. The fit therefore begins with the first rows of
    each trajectory, and adds more with each epoch. The run ends once a step on all rows has converged.

    Args:
        network: The equations. Their state is a vector in the order of the data's state names. If it
            has ``guess_parameters(times, values)``, a new fit calls that with the first trajectory.
        positive: Parameters that must stay positive, besides those in the network's
            ``positive_parameters``. They are fitted as logarithms, so that their units do not matter.
        learn_initial_state: Fit each trajectory's start too: all of it, none, or the named entries.
            What the network's ``start`` method gives is never refitted.
        first_horizon: The share of each trajectory's rows that the first epoch fits; five rows at least.
        horizon_growth: The factor by which that share grows with each epoch.
        relative_errors: Divide each column's error by its typical size, for columns in unlike units.
        discount: The training loss weighs an error by this to the power of the time since the start.
        weight_penalty: The training loss gains this times the sum of squares of all layers' weights.
        optimizer: Makes the optimiser from the parameters. The recipes use nodeflow.tasks.GaussNewton.
        bounds: The lowest and highest value of parameters by name, with null for no limit.
        fixed: Parameters that keep their starting values.
        noise: The noise of measured columns by name: a standard deviation like 0.5, a relative error like
            10%, both as in 10% + 0.5, or fit. If any is named, the others' levels are fitted.
        multistart: The number of starting points: the guess, and others that are drawn at random.
        multistart_seed: The seed of those draws.
    """

    noise: Mapping[str, float | str] = MappingProxyType({})
    multistart_seed = 0
    _by_gauss_newton = False
    _known_loss: float | None = None  # set while Lightning logs a step that Gauss-Newton has taken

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
        bounds: dict[str, tuple[float | None, float | None]] | None = None,
        fixed: list[str] | None = None,
        noise: dict[str, float | str] | None = None,
        multistart: int = 1,
        multistart_seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(network, optimizer=optimizer, **kwargs)
        if not isinstance(network, ODEBlock):
            raise TypeError(f"ODEFit needs an ODEBlock as its network; got {type(network).__name__}.")
        if not discount > 0 or not weight_penalty >= 0:
            raise ValueError(f"Need discount > 0, weight_penalty >= 0; got {discount} and {weight_penalty}.")
        if weight_penalty and not layer_weights(network):
            raise ValueError("weight_penalty acts on neural layers, and this network has none: set it to 0.")
        if multistart < 1 or multistart_seed < 0:
            raise ValueError(
                f"Need multistart >= 1, multistart_seed >= 0; got {multistart} and {multistart_seed}."
            )
        if defines(network, "start") and learn_initial_state and learn_initial_state is not True:
            raise ValueError(
                "The start method gives the start, so leave learn_initial_state out. To fit an entry, let "
                "start use a parameter."
            )
        for name, level in (noise or {}).items():
            parse_level(name, level)
        self.double()
        limits.hold_fixed(network, fixed or [])
        self.bounds, self.noise = limits.read_bounds(network, bounds or {}), noise or {}
        self.multistart, self.multistart_seed = multistart, multistart_seed
        self.learn_initial_state, self.relative_errors = learn_initial_state, relative_errors
        self.discount, self.weight_penalty = discount, weight_penalty
        self.initial_states: InitialStates | None = None
        self._positive = PositiveParameters(network, positive or [])
        self._horizon = Horizon(first_horizon, horizon_growth)
        self._best: tuple[float, dict[str, float]] = (math.inf, {})  # the lowest val/loss, and its values

    def why_no_jacobian(self) -> str:
        own_loss = type(self).training_step is not ODEFit.training_step
        return "a subclass has its own loss" if own_loss else super().why_no_jacobian()

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self._heartbeat, self._residuals = Heartbeat(), None
        if stage == "predict":
            return
        training = self.data.training
        self._noise = Noise(self.noise, self.relative_errors, self.data)
        if stage == "fit":  # a checkpoint is loaded later, and then replaces what is set here
            self._best, self._best_parameters, self._search = (math.inf, {}), None, None
            if self._has_new_starts():
                self.initial_states = self._horizon.solved = None
            if self._horizon.solved is None:
                if guess := getattr(self.network, "guess_parameters", None):
                    guess(training[0].times, training[0].values)
                self._positive.guesses = {}
                self._horizon.restart(training)
        if self.learn_initial_state and self.initial_states is None and not defines(self.network, "start"):
            self.initial_states = InitialStates.of(self.data, self.learn_initial_state)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError(
                "There is nothing to fit. Make each unknown an nn.Parameter, and do not fix them all."
            )
        configured: Any = super().configure_optimizers()
        optimizer = configured["optimizer"] if isinstance(configured, dict) else configured
        reason = self.why_no_jacobian()
        if not isinstance(optimizer, GaussNewton):
            reason = "the optimizer is not nodeflow.tasks.GaussNewton"
        elif reason or self.network.solver.gradient != "aca":
            reason = reason or "the gradient is not aca"
            rank_zero_info(f"Fitting with L-BFGS and not Gauss-Newton, because {reason}.")
        else:
            optimizer.has_jacobian = True
        if reason and self.multistart > 1:
            raise ValueError(f"multistart needs Gauss-Newton, but {reason}.")
        self._by_gauss_newton = not reason
        return configured

    def on_fit_start(self) -> None:
        limits.check_guesses(self.network, self.bounds)
        self._positive.begin()
        if self.initial_states is not None and self._has_new_starts():
            self.initial_states.leave_out_others(self.data)
            self._noise = Noise(self.noise, self.relative_errors, self.data)

    def on_train_epoch_start(self) -> None:
        self._horizon.grow()

    def training_step(self, batch: list[Trajectory], batch_idx: int) -> Tensor:
        if self._known_loss is None:
            loss = self._training_loss(self._horizon.cut(batch), batch_idx)
        else:  # DDP waits for a gradient of every parameter
            loss = self._known_loss + 0 * torch.stack([p.sum() for p in self.parameters()]).sum()
        self._report("train/loss", loss, prog_bar=True)
        self._report("train/horizon", self._horizon.share, prog_bar=True)
        return loss

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Callable[[], Any] | None = None
    ) -> None:
        assert optimizer_closure is not None
        step = self._gauss_newton_step if self._by_gauss_newton else self._gradient_step
        with self._showing_progress("fitting"):
            self._settled = step(optimizer, optimizer_closure)
        if self._settled:
            self.trainer.should_stop = True

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        self._residuals = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_residuals": None}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["ode_fit"] = {
            "horizon": self._horizon.share,
            "solved": self._horizon.solved,
            "guesses": self._positive.guesses,
            "best": self._best,
            "learned": self.learn_initial_state,
            "starts": self.initial_states.starts if self.initial_states else None,
            "best_parameters": self._best_parameters,
            "search": self._search and asdict(self._search),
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
        self._best_parameters = stored["best_parameters"]
        self._search = Search(**stored["search"]) if stored["search"] else None
        if stored["starts"]:
            scale = checkpoint["state_dict"]["initial_states.scale"]
            self.initial_states = InitialStates(stored["starts"], scale.to(self.device))

    def _has_new_starts(self) -> bool:
        return self.initial_states is not None and not self.initial_states.covers(self.data.training)

    def _gauss_newton_step(self, optimizer: Any, closure: Callable[[], Any]) -> bool:
        """Run one Gauss-Newton search, and return whether the fit is finished."""
        self._residuals = self._residuals or self._make_residuals()
        search = self._search = self._search or Search()
        options = Options(*(optimizer.param_groups[0][name] for name in ("lr", "max_iter", "tolerance")))
        search.step(self._residuals, self._horizon, options, self.multistart, self.multistart_seed)
        self._known_loss = search.loss
        try:
            optimizer.step(closure=closure)  # changes nothing, but makes Lightning count and log the step
        finally:
            self._known_loss = None
        return search.settled

    def _gradient_step(self, optimizer: Any, own_closure: Callable[[], Any]) -> bool:
        def closure() -> Tensor:
            with self._positive.as_values(), limits.projecting(self.network, self.bounds):
                return self._loss_of_all_ranks(own_closure)

        with self._positive.as_logarithms():
            moved = self._horizon.step(optimizer, closure, list(self.parameters()))
        limits.move_inside(self.network, self.bounds)
        return self._horizon.share == 1 and not moved

    def _training_loss(self, heads: list[Trajectory], batch_idx: int) -> Tensor:
        growing = self._horizon.share < 1
        loss = self._loss(self.predict_step(heads, batch_idx), self.discount, pooled=growing)
        if growing:
            # Without a weak prior, the first few rows could drive a parameter to zero for good. The prior
            # multiplies the loss, as if the noise level were fitted too, and so does not bias an exact fit.
            moves = self._positive.moves() + ([self.initial_states.shift] if self.initial_states else [])
            loss = loss * (1 + _sum_of_squares(moves) / count_observed(heads))
        if self.weight_penalty:
            loss = loss + self.weight_penalty * _sum_of_squares(layer_weights(self.network).values())
        return loss

    def _loss(self, rollouts: Rollouts, discount: float = 1.0, pooled: bool = False) -> Tensor:
        """The mean squared error of the observed values, in units of their noise."""
        values = torch.cat([seen.values for seen, _ in rollouts])
        squares = self._noise.errors(torch.cat([fitted for _, fitted in rollouts]), values).square()
        if discount != 1:
            elapsed = torch.cat([seen.times - seen.times[0] for seen, _ in rollouts])
            squares = squares * discount ** elapsed[:, None]
        counts = values.isfinite().sum(0)
        return squares.sum() / counts.sum() if pooled else self._noise.loss(squares.sum(0), counts)

    def _validation_loss(self, rollouts: Rollouts) -> Tensor:
        loss, values = self._loss(rollouts), self._report_values()
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking and loss <= self._best[0]:
            self._best = (float(loss), values)
            self._best_parameters = [parameter.detach().clone() for parameter in self.parameters()]
        return loss


def _sum_of_squares(tensors: Iterable[Tensor]) -> Tensor | float:
    return sum(tensor.square().sum() for tensor in tensors)
