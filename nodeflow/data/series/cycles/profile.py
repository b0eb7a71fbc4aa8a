"""Detecting a table's seasonal cycles, and fitting each as a sum of harmonics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize_scalar

from nodeflow.data.series.cycles.spectrum import Periodogram
from nodeflow.data.table import Series

_DAY = 86_400.0
CALENDAR = (_DAY, 7 * _DAY, 365.2425 * _DAY)
_MOST_CYCLES, _MOST_HARMONICS = 3, 42
# Thresholds on a wave's power over the background. Noise exceeds a threshold x with probability exp(-x).
_KNOWN_PERIOD, _HARMONIC, _ANY_PERIOD = 10.0, 5.0, 14.0


@dataclass(frozen=True)
class Cycles:
    """The `periods` of a table's cycles, and the sinusoids that make them up, both with the strongest first.

    Attributes:
        waves: The period of each sinusoid.
        weights: The coefficients [2, features] of each one's cosine and sine, in the table's units.
        unseen: The period, start and length of each range of phases that was never measured, such as nights.
    """

    periods: list[float] = field(default_factory=list)
    waves: list[float] = field(default_factory=list)
    weights: list[list[list[float]]] = field(default_factory=list)
    unseen: list[list[float]] = field(default_factory=list)

    @staticmethod
    def of(training: Sequence[Series], known: Sequence[float], search: bool) -> "Cycles":
        """Those of the `known` periods that the series show and, with `search`, any others."""
        fit = _HarmonicFit(training, together=not search)
        for period in known:
            fit.try_cycle(period, _KNOWN_PERIOD)
        while search and len(fit.periods) < _MOST_CYCLES and (found := fit.strongest_period()):
            if not fit.try_cycle(found, _HARMONIC):
                break
        return fit.result()

    @staticmethod
    def given(training: Sequence[Series], periods: Sequence[float]) -> "Cycles":
        """Fit the cycles that the user has named, however weak they are."""
        fit = _HarmonicFit(training, together=True)
        for period in sorted(periods):
            if not (period > 0 and fit.try_cycle(period, threshold=0)):
                raise ValueError(
                    "Each of periods must be over twice the time between rows, and fit twice into the "
                    "training range. Leave it out to have the cycles found."
                )
        return fit.result()

    def unseen_at(self, times: np.ndarray) -> list[float]:
        """The periods of the cycles in whose unseen part some of `times` lie."""
        return [period for period, start, length in self.unseen if ((times - start) % period < length).any()]

    def at(self, times: np.ndarray) -> np.ndarray | float:
        """The sum of the waves [rows, features], around 0."""
        total: np.ndarray | float = 0.0
        for period, (of_cosine, of_sine) in zip(self.waves, self.weights, strict=True):
            angles = 2 * np.pi * times[:, None] / period
            total = total + np.cos(angles) * of_cosine + np.sin(angles) * of_sine
        return total


class _HarmonicFit:
    """Fits one sinusoid after another, and subtracts each from the columns."""

    def __init__(self, training: Sequence[Series], together: bool) -> None:
        self.times = np.concatenate([series.times[series.measured_rows] for series in training])
        self.features = training[0].values.shape[1]
        columns = {feature: Periodogram.of(training, feature, together) for feature in range(self.features)}
        self.columns = {feature: spectrum for feature, spectrum in columns.items() if spectrum}
        self.periods: dict[float, float] = {}  # each with its strength
        self.weights: dict[float, np.ndarray] = {}
        self.strengths: dict[float, float] = {}

    def try_cycle(self, period: float, threshold: float) -> bool:
        """Subtract the period's harmonics if one of the first two is significant in some column."""
        waves = [period / order for order in range(1, _MOST_HARMONICS + 1)]
        waves = [wave for wave in waves if not any(math.isclose(wave, old) for old in self.weights)]
        showing = {
            feature: spectrum
            for feature, spectrum in self.columns.items()
            if spectrum.span >= 1.9 * period
            and any(spectrum.prominence(wave) > threshold for wave in waves[:2])
        }
        for feature, spectrum in showing.items():
            for wave in waves:
                if spectrum.prominence(wave) > (0 if wave == period else _HARMONIC):
                    weights, strength = spectrum.subtract_wave(wave)
                    self.weights.setdefault(wave, np.zeros((2, self.features)))[:, feature] = weights
                    self.strengths[wave] = self.strengths.get(wave, 0) + strength
            spectrum.update_background()
        if showing:
            self.periods[period] = sum(self.strengths.get(wave, 0) for wave in waves)
        return bool(showing)

    def result(self) -> Cycles:
        waves = sorted(self.weights, key=self.strengths.__getitem__, reverse=True)
        periods = sorted(self.periods, key=self.periods.__getitem__, reverse=True)
        unseen = [part for period in periods if (part := self.unseen_part(period))]
        return Cycles(periods, waves, [self.weights[wave].tolist() for wave in waves], unseen)

    def unseen_part(self, period: float) -> list[float] | None:
        """The longest range of phases without a measurement, if it covers a quarter of the period or more."""
        phases = np.sort(self.times % period)
        spacing = min(spectrum.spacing for spectrum in self.columns.values())
        pauses = np.diff(phases, append=phases[0] + period)
        if pauses.max() < max(period / 4, 2.5 * spacing):
            return None
        return [period, float(phases[pauses.argmax()] + spacing / 2), float(pauses.max() - spacing)]

    def strongest_period(self) -> float | None:
        """The period of the largest wave that stands out anywhere, and is no sideband of one found before."""
        peaks = [
            (size, period, spectrum)
            for spectrum in self.columns.values()
            for size, period in spectrum.peaks(_ANY_PERIOD)
            if all(abs(1 / period - 1 / old) * spectrum.coverage > 4 for old in self.weights)
        ]
        if not peaks:
            return None
        _, rough, spectrum = max(peaks, key=lambda peak: peak[0])
        repeats = spectrum.span / rough
        bounds = repeats - 0.5, repeats + 0.5
        repeats = minimize_scalar(lambda count: -spectrum.prominence(spectrum.span / count), bounds=bounds).x
        period = spectrum.span / repeats
        # Forecasts extrapolate the phase far ahead, so an estimate such as 24.003 is rounded to 24.
        uncertainty = 1.5 * period / (repeats * math.sqrt(spectrum.prominence(period)))
        for unit in (*self.periods, 365.25 * spectrum.spacing, spectrum.spacing):
            if abs((whole := unit * round(period / unit)) - period) < uncertainty:
                period = whole
                break
        # A cycle with two or three peaks is strongest in a harmonic, so look for its fundamental.
        longer = (period * times for times in (3, 2) if spectrum.prominence(period * times) > _KNOWN_PERIOD)
        return float(next((whole for whole in longer if 5 * whole < spectrum.span), period))
