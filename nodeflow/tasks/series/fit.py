"""Filling the gaps in irregular time series, and forecasting them."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from nodeflow.checkpoint.migrations import SeriesFitUpgrades
from nodeflow.data.series.base import SeriesBatch, SeriesData
from nodeflow.data.series.masking.base import Kind
from nodeflow.data.table import write_csv
from nodeflow.networks.series.base import SeriesNetwork
from nodeflow.networks.series.gaps import after_last, interpolate_linearly, lines_then_curve
from nodeflow.networks.series.residual_network import ResidualNetwork
from nodeflow.networks.series.residual_process import ResidualProcess
from nodeflow.networks.series.stationary_process import StationaryProcess
from nodeflow.networks.series.windows import in_windows
from nodeflow.tasks.base import Task
from nodeflow.tasks.series.band import Band, Distances
from nodeflow.tasks.series.baselines import linear
from nodeflow.tasks.series.calibration import Errors, least_squares_blend_weight
from nodeflow.tasks.series.caveats import caveats
from nodeflow.tasks.series.estimate import Estimate, gaussian_nll, mse, student_t_nll
from nodeflow.tasks.series.report import report
from nodeflow.tasks.series.scores import Scorer

_HEADLINES = ("mse", "mse_decoder", "mse_linear", "mse_spline", "mse_constant", "coverage")
_BATCHES_TO_SET_BLEND = 10
_MOST_WAVES = 6  # The residual process models only the strongest waves. The seasonal component has all.


class SeriesFit(Task, SeriesFitUpgrades):
    """Fills gaps in irregular time series and forecasts them, with a band that is calibrated in validation.

    It trains a latent ODE or a recurrent network on the evidence lower bound (ELBO).

    Args:
        network: A LatentODE, GapRNN, GRUD or ODERNN.
        noise_std: The measurements' noise, in the units of the reported errors.
        kl_weight: The weight that the KL term tends to.
        kl_delay: The epochs at the start without a KL term.
        kl_annealing: The KL weight's distance from its limit shrinks by this factor with each epoch.
        residual_process: Also learn a Gaussian process, which draws the curve to nearby observations.
        decoder_weight: Adds the uncorrected curve's squared error at all known cells to the loss.
            Without it, a residual process takes over and the network learns little.
        band: The share of new measurements that the predicted band should hold, to a whole percent.
        through_observed: Bend predictions so that they pass through the observed values. Scores are of
            the curve before that.
        residual_width: In place of the process, learn a network of this width that draws the curve
            through the observations. It suits thousands of series with little noise.
    """

    monitor = "val/mse"
    network: SeriesNetwork
    trust: Tensor  # The blend weight of each feature, where 0 is the fallback. Checkpoints store this name.

    def __init__(
        self,
        network: SeriesNetwork,
        *,
        noise_std: float = 0.01,
        kl_weight: float = 1.0,
        kl_delay: int = 0,
        kl_annealing: float = 0.0,
        residual_process: bool = False,
        decoder_weight: float = 0.0,
        band: float = 0.9,
        through_observed: bool = False,
        residual_width: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(network, **kwargs)
        if not noise_std > 0 or min(kl_weight, decoder_weight) < 0 or not 0 <= kl_annealing < 1:
            raise ValueError(
                "noise_std must be positive, kl_weight and decoder_weight not negative, and kl_annealing "
                f"from 0 to below 1; got {noise_std}, {kl_weight}, {decoder_weight} and {kl_annealing}."
            )
        if residual_process and residual_width:
            raise ValueError(
                "Choose one of residual_process and residual_width: set the other to false or 0."
            )
        self._features = network.features
        self.noise_std = noise_std
        self.kl_weight = kl_weight
        self.kl_delay = kl_delay
        self.kl_annealing = kl_annealing
        self.residuals: nn.Module | None = ResidualProcess(network.features) if residual_process else None
        if residual_width:
            self.residuals = ResidualNetwork(network.features, residual_width)
        self.decoder_weight = decoder_weight
        self.band = Band(network.features, band)
        self.through_observed = through_observed
        self.register_buffer("trust", torch.ones(network.features))

    @property
    def data(self) -> SeriesData:
        """The run's DataModule."""
        return self._data_as(SeriesData, "nodeflow.data.SeriesTable")  # type: ignore[type-abstract]

    def setup(self, stage: str) -> None:
        data = self.data  # This refuses other DataModules now, and not deep inside the first step.
        if stage == "fit" and data.long and isinstance(self.residuals, ResidualProcess):
            self._use_process([wave / data.scaling.duration for wave in data.cycles.waves[:_MOST_WAVES]])

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load the weights, after switching to the kind of residual process that they were trained with."""
        if isinstance(self.residuals, ResidualProcess | StationaryProcess):
            stored, own = state_dict.get("residuals.periods"), getattr(self.residuals, "periods", None)
            if getattr(stored, "shape", None) != getattr(own, "shape", None):
                self._use_process(None if stored is None else stored.tolist())
        return super().load_state_dict(state_dict, strict, assign)

    def training_step(self, batch: SeriesBatch, batch_idx: int) -> Tensor:
        estimate = self._estimate(batch)
        loss = self._loss(batch, estimate, self._annealed_kl_weight(self.current_epoch))
        if self.decoder_weight:
            known = batch._replace(target=batch.observed | batch.target)
            loss = loss + self.decoder_weight * mse(known, estimate.curves)
        self.log("train/loss", loss, prog_bar=True)
        self.log_dict({"train/mse": mse(batch, estimate.mean.detach()), "train/kl": estimate.kl.mean()})
        return loss

    def on_validation_epoch_start(self) -> None:
        """Calibrate the band and the blend weight. Every rank uses all the data, so the ranks agree."""
        if self.trainer.state.fn != "fit" or self.trainer.sanity_checking:
            return
        data = self.data
        self.trust.fill_(1)
        errors = Errors.of(self._with_estimates(data.calibration_batches("validation")))
        if isinstance(self.residuals, StationaryProcess):
            training = Errors.of(self._with_estimates(data.calibration_batches("training")))
            weight = errors.best_blend_weight()
            self.band.calibrate(*errors.pooled_with(training, weight))
        else:
            scored = islice(data.evaluation_loader(data.validation, data.kinds[0]), _BATCHES_TO_SET_BLEND)
            weight = least_squares_blend_weight(self._with_estimates(scored))
            self.band.calibrate(errors.blended(weight), errors.distances)
        self.band.validated.copy_(torch.tensor(errors.farthest()))
        self.trust.copy_(torch.tensor(weight))

    def validation_step(self, batch: SeriesBatch, batch_idx: int) -> None:
        estimate, scorer = self._estimate(batch), Scorer(self.data, batch)
        scores = {"mse": scorer.model(estimate.mean[0]), "mse_linear": scorer.baseline(linear)}
        self._log("val", batch, scores | {"loss": self._loss(batch, estimate, self.kl_weight)})

    def test_step(self, batch: SeriesBatch, batch_idx: int) -> None:
        kind = self.data.kinds[0]
        scores = self._test_scores(kind, batch, self._estimate(batch))
        self._log(f"test/{kind}", batch, scores)
        if kind == "forecasts":
            scores["mse_linear"] = scores["mse_last_value"]
        self._log("test", batch, {name: score for name, score in scores.items() if name in _HEADLINES})

    def on_test_epoch_end(self) -> None:
        """Score the kinds of mask after the first, which the test loader lacks. Every rank scores all."""
        limit = self.trainer.limit_test_batches
        for kind in self.data.kinds[1:]:
            loader = self.data.evaluation_loader(self.data.testing, kind)
            batches = islice(loader, limit if isinstance(limit, int) else None)
            for batch, estimate in self._with_estimates(batches):
                self._log(f"test/{kind}", batch, self._test_scores(kind, batch, estimate))

    def teardown(self, stage: str) -> None:
        if stage == "test" and self.trainer.is_global_zero:  # This prints after Lightning's own table.
            scores = {name: float(score) for name, score in self.trainer.callback_metrics.items()}
            print(report(scores, self.band.percent))

    def predict_step(
        self, numbered: tuple[list[int], SeriesBatch], batch_idx: int
    ) -> tuple[list[int], Tensor]:
        numbers, batch = numbered
        return numbers, self.curve_and_band(batch)[batch.target[..., 0]]

    def curve_and_band(self, batch: SeriesBatch) -> Tensor:
        """The standardised prediction, then its lower and upper limit: [series, rows, 3, features]."""
        estimate = self._estimate(batch)
        curve, half_width = estimate.mean[0], self._half_width(batch, estimate)
        if self.through_observed:
            curve = curve + interpolate_linearly(batch.times, batch.values - curve, batch.observed)
        return torch.stack([curve, curve - half_width, curve + half_width], 2)

    def write_predictions(self, outputs: list[Any], path: Path) -> None:
        numbers = [number for share, _ in outputs for number in share]
        estimates = torch.cat([rows for _, rows in outputs])
        write_csv(path, self.data.prediction_table(numbers, estimates, self.through_observed))
        for sentence in caveats(self.data, self.band):
            warnings.warn(sentence, stacklevel=1)

    def _use_process(self, periods: list[float] | None) -> None:
        """Use the process for long records with these `periods`, or for None the one for short series."""
        size = self._features
        process = ResidualProcess(size) if periods is None else StationaryProcess(size, periods)
        self.residuals = process.to(self.band.factors)

    def _estimate(self, batch: SeriesBatch) -> Estimate:
        """Estimate every cell of the batch from its observed cells."""
        if batch.values.shape[-1] != self._features:
            raise ValueError(
                f"The network has features={self._features}, but the data has {batch.values.shape[-1]} value "
                "columns. Make them equal; the command line does so when features is not set."
            )
        values, observed = (batch.values - batch.cycles).where(batch.observed, 0), batch.observed
        if batch.long:
            curves, kl = in_windows(self.network, batch.elapsed, values, observed)
        else:
            curves, kl = self.network(batch.clock, values, observed)
        curves, fallback = curves.to(values.dtype), None
        if isinstance(self.residuals, StationaryProcess):
            times = torch.as_tensor(batch.elapsed, device="cpu" if values.is_mps else values.device)
            means, variance = self.residuals(times, values, observed, torch.cat([0 * curves[:1], curves]))
            fallback, mean = means[0], means[1:]
        elif self.residuals is not None:
            mean, variance = self.residuals(batch.clock, values, observed, curves)
            if isinstance(self.residuals, ResidualProcess) and not self.training:
                fallback = lines_then_curve(batch.times, values, observed, mean[0])
        else:
            mean, variance = curves, 0.0
        if fallback is not None:
            mean = mean if self.training else fallback.lerp(mean, self.trust)
            fallback = fallback + batch.cycles
        std = (variance + (self.noise_std / batch.unit).square()).sqrt()
        return Estimate(curves + batch.cycles, mean + batch.cycles, std, kl, fallback)

    def _with_estimates(self, batches: Iterable[SeriesBatch]) -> Iterator[tuple[SeriesBatch, Estimate]]:
        """Yield each batch with its estimate, on the device and in the precision that the Trainer uses."""
        precision = self.trainer.precision_plugin
        for batch in batches:
            batch = self.trainer.strategy.batch_to_device(precision.convert_input(batch))
            with precision.val_step_context():
                estimate = self._estimate(batch)
            yield batch, estimate

    def _loss(self, batch: SeriesBatch, estimate: Estimate, kl_weight: float) -> Tensor:
        """The negative ELBO per target cell."""
        curves, mean, std, kl, fallback = estimate
        if fallback is not None and isinstance(self.residuals, StationaryProcess):
            # The spread is learned from the fallback's errors, since the network may memorise a record.
            nll = student_t_nll(batch, fallback, std) + student_t_nll(batch, mean, std.detach())
        elif isinstance(self.residuals, ResidualNetwork):  # The uncorrected curves keep their own loss.
            nll = gaussian_nll(batch, torch.cat([curves, mean]), self.noise_std / batch.unit) * 2
            nll = nll + gaussian_nll(batch, mean.detach(), std)
        else:
            nll = gaussian_nll(batch, mean, std)
        return nll + kl_weight * kl.sum() / batch.target.sum().clamp(min=1)

    def _annealed_kl_weight(self, epoch: int) -> float:
        """The KL term's weight in an epoch, counting from 0."""
        return self.kl_weight * (1 - self.kl_annealing ** max(0, epoch + 1 - self.kl_delay))

    def _half_width(self, batch: SeriesBatch, estimate: Estimate) -> Tensor:
        half_width = self.band(estimate.std, Distances.of(batch.elapsed, batch.observed.cpu().numpy()))
        if not batch.long:
            return half_width
        # A forecast's band never narrows with time, although noise in the calibration could make it.
        ahead = after_last(nn.functional.pad(batch.observed[:, 1:], (0, 0, 0, 1)))
        return half_width.where(ahead, 0).cummax(1).values.where(ahead, half_width)

    def _test_scores(self, kind: Kind, batch: SeriesBatch, estimate: Estimate) -> dict[str, float]:
        scorer = Scorer(self.data, batch)
        curve, half_width = estimate.mean[0], self._half_width(batch, estimate)
        coverage = scorer.coverage(curve - half_width, curve + half_width)
        scores = {"mse": scorer.model(curve), "coverage": coverage}
        if self.residuals is not None:
            scores["mse_decoder"] = scorer.model(estimate.curves[0])
        return scores | scorer.all_baselines(kind)

    def _log(self, group: str, batch: SeriesBatch, scores: Mapping[str, Any]) -> None:
        cells = int(batch.target.sum())
        for name, score in scores.items():
            shown = name == "mse" and "/" not in group
            self.log(f"{group}/{name}", score, prog_bar=shown, batch_size=cells, sync_dist=True)
