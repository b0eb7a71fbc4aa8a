"""Filling the gaps in irregular time series, and forecasting them."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nodeflow.data.series.base import SeriesBatch, SeriesData
from nodeflow.data.table import write_csv
from nodeflow.networks.series.base import SeriesNetwork
from nodeflow.networks.series.gaps import interpolate_linearly
from nodeflow.networks.series.residual_process import ResidualProcess
from nodeflow.tasks.base import Task
from nodeflow.tasks.series.band import Band


class _Estimate(NamedTuple):
    """The network's `curves` [samples, series, rows, features], and the Gaussian that follows from them."""

    curves: Tensor
    mean: Tensor
    std: Tensor
    kl: Tensor


class SeriesFit(Task):
    """Trains a latent ODE or a recurrent baseline on the evidence lower bound (ELBO)."""

    monitor = "val/mse"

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
        **kwargs: Any,
    ) -> None:
        """Set the likelihood, and what predictions hold.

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
        """
        super().__init__(network, **kwargs)
        if not noise_std > 0 or min(kl_weight, decoder_weight) < 0 or not 0 <= kl_annealing < 1:
            raise ValueError(
                "noise_std must be positive, kl_weight and decoder_weight not negative, and kl_annealing "
                f"from 0 to below 1; got {noise_std}, {kl_weight}, {decoder_weight} and {kl_annealing}."
            )
        self._features = network.features
        self.noise_std = noise_std
        self.kl_weight = kl_weight
        self.kl_delay = kl_delay
        self.kl_annealing = kl_annealing
        self.residuals = ResidualProcess(network.features) if residual_process else None
        self.decoder_weight = decoder_weight
        self.band = Band(network.features, band)
        self.through_observed = through_observed

    @property
    def data(self) -> SeriesData:
        """The DataModule of the current run."""
        return self._data_as(SeriesData, "nodeflow.data.SeriesTable")  # type: ignore[type-abstract]

    def setup(self, stage: str) -> None:
        _ = self.data  # other data would fail deep inside the first step

    def training_step(self, batch: SeriesBatch, batch_idx: int) -> Tensor:
        estimate = self._estimate(batch)
        loss = _negative_elbo(batch, estimate, self._annealed_kl_weight(self.current_epoch))
        if self.decoder_weight:
            known = batch._replace(target=batch.observed | batch.target)
            loss = loss + self.decoder_weight * _mse(known, estimate.curves)
        self.log("train/loss", loss, prog_bar=True)
        self.log_dict({"train/mse": _mse(batch, estimate.mean.detach()), "train/kl": estimate.kl.mean()})
        return loss

    def validation_step(self, batch: SeriesBatch, batch_idx: int) -> None:
        estimate = self._estimate(batch)
        self._score("val", batch, estimate, loss=_negative_elbo(batch, estimate, self.kl_weight))
        if self._calibrating:
            self.band.record((batch.values - estimate.mean[0]) / estimate.std, batch.target)

    def on_validation_epoch_end(self) -> None:
        if self._calibrating:
            self.band.calibrate()

    def test_step(self, batch: SeriesBatch, batch_idx: int) -> None:
        estimate = self._estimate(batch)
        inside = (batch.values - estimate.mean[0]).abs() <= self.band(estimate.std)
        scores = {"mse_constant": _mse(batch, torch.zeros_like(batch.values))}
        if self.residuals is not None:
            scores["mse_decoder"] = _mse(batch, estimate.curves)
        self._score("test", batch, estimate, coverage=inside[batch.target].float().mean(), **scores)

    def predict_step(
        self, numbered: tuple[list[int], SeriesBatch], batch_idx: int
    ) -> tuple[list[int], Tensor]:
        numbers, batch = numbered
        return numbers, self.curve_and_band(batch)[batch.target[..., 0]]

    def curve_and_band(self, batch: SeriesBatch) -> Tensor:
        """The standardised prediction, then its lower and upper limit: [series, rows, 3, features]."""
        estimate = self._estimate(batch)
        curve, reach = estimate.mean[0], self.band(estimate.std)
        if self.through_observed:
            curve = curve + interpolate_linearly(batch.times, batch.values - curve, batch.observed)
        return torch.stack([curve, curve - reach, curve + reach], 2)

    def write_predictions(self, outputs: list[Any], path: Path) -> None:
        numbers = [number for share, _ in outputs for number in share]
        estimates = torch.cat([rows for _, rows in outputs])
        write_csv(path, self.data.prediction_table(numbers, estimates, self.through_observed))

    @property
    def _calibrating(self) -> bool:
        return self.trainer.state.fn == "fit" and not self.trainer.sanity_checking

    def _estimate(self, batch: SeriesBatch) -> _Estimate:
        """Every cell of the batch, from its observed ones."""
        if batch.values.shape[-1] != self._features:
            raise ValueError(
                f"The network has features={self._features}, but the data has {batch.values.shape[-1]} value "
                "columns. Make them equal; the command line does so when features is not set."
            )
        given = batch.clock, batch.values.where(batch.observed, 0), batch.observed
        curves, kl = self.network(*given)
        curves = curves.to(batch.values.dtype)
        mean, variance = (curves, 0.0) if self.residuals is None else self.residuals(*given, curves)
        return _Estimate(curves, mean, (variance + (self.noise_std / batch.unit).square()).sqrt(), kl)

    def _annealed_kl_weight(self, epoch: int) -> float:
        """The KL term's weight in an epoch, counting from 0."""
        return self.kl_weight * (1 - self.kl_annealing ** max(0, epoch + 1 - self.kl_delay))

    def _score(self, stage: str, batch: SeriesBatch, estimate: _Estimate, **scores: Tensor) -> None:
        lines = interpolate_linearly(batch.times, batch.values, batch.observed)
        scores |= {"mse": _mse(batch, estimate.mean), "mse_linear": _mse(batch, lines)}
        cells = int(batch.target.sum())
        for name, score in scores.items():
            self.log(f"{stage}/{name}", score, prog_bar=name == "mse", batch_size=cells, sync_dist=True)


def _per_target(batch: SeriesBatch, cells: Tensor) -> Tensor:
    """The mean over the cells that were asked for, and over any samples."""
    return cells.where(batch.target, 0).sum((-3, -2, -1)).mean() / batch.target.sum()


def _mse(batch: SeriesBatch, estimate: Tensor) -> Tensor:
    return _per_target(batch, ((estimate - batch.values) * batch.unit).square())


def _negative_elbo(batch: SeriesBatch, estimate: _Estimate, kl_weight: float) -> Tensor:
    surprise = ((batch.values - estimate.mean) / estimate.std).square() / 2 + estimate.std.log()
    likelihood_term = _per_target(batch, surprise) + math.log(2 * math.pi) / 2
    return likelihood_term + kl_weight * estimate.kl.sum() / batch.target.sum()
