"""Finding the cycles of a table, and the mean course of each column through them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar

from nodeflow.data.series.cycles.spectrum import Changes
from nodeflow.data.table import Series

_DAY = 86_400.0
CALENDAR = (_DAY, 7 * _DAY, 365.2425 * _DAY)
_MOST_CYCLES, _MOST_HARMONICS = 3, 42
# How far a wave's power must exceed that of the frequencies around it. By chance, x has the odds exp(-x).
_KNOWN_PERIOD, _HARMONIC, _ANY_PERIOD = 10.0, 5.0, 14.0


@dataclass(frozen=True)
class Cycles:
    """The `periods` of a table's rhythms, and the waves that make them up, both with the strongest first.

    Attributes:
        waves: The period of each wave.
        weights: For each wave, the factors [2, features] of its cosine and sine in the table's units.
        unseen: For a cycle that was never measured for part of its turn, such as a day at night: its
            period, and the start and the length of that part.
    """

    periods: list[float] = field(default_factory=list)
    waves: list[float] = field(default_factory=list)
    weights: list[list[list[float]]] = field(default_factory=list)
    unseen: list[list[float]] = field(default_factory=list)

    @classmethod
    def of(cls, training: Sequence[Series], known: Sequence[float], search: bool) -> Self:
        """Those of the `known` periods that the series show and, with `search`, any others."""
        fit = _Fit(training, together=not search)
        for period in known:
            fit.try_cycle(period, _KNOWN_PERIOD)
        while search and len(fit.periods) < _MOST_CYCLES and (found := fit.strongest_period()):
            if not fit.try_cycle(found, _HARMONIC):
                break
        return cls._from(fit)

    @classmethod
    def given(cls, training: Sequence[Series], periods: Sequence[float]) -> Self:
        """Cycles that the user vouches for, however faint they are."""
        fit = _Fit(training, together=True)
        for period in sorted(periods):
            if not (period > 0 and fit.try_cycle(period, threshold=0)):
                raise ValueError(
                    "Each of periods must be over twice the time between rows, and fit twice into the "
                    "training range. Leave it out to have the cycles found."
                )
        return cls._from(fit)

    @classmethod
    def _from(cls, fit: "_Fit") -> Self:
        waves = sorted(fit.weights, key=fit.strengths.__getitem__, reverse=True)
        periods = sorted(fit.periods, key=fit.periods.__getitem__, reverse=True)
        unseen = [part for period in periods if (part := fit.unseen_part(period))]
        return cls(periods, waves, [fit.weights[wave].tolist() for wave in waves], unseen)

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


class _Fit:
    """Takes one wave after another out of the columns."""

    def __init__(self, training: Sequence[Series], together: bool) -> None:
        self.times = np.concatenate([series.times[series.measured_rows] for series in training])
        self.features = training[0].values.shape[1]
        columns = {feature: Changes.of(training, feature, together) for feature in range(self.features)}
        self.columns = {feature: changes for feature, changes in columns.items() if changes}
        self.periods: dict[float, float] = {}  # each with its strength
        self.weights: dict[float, np.ndarray] = {}
        self.strengths: dict[float, float] = {}

    def try_cycle(self, period: float, threshold: float) -> bool:
        """Take out the period's waves if one of its first two stands out in some column."""
        waves = [period / order for order in range(1, _MOST_HARMONICS + 1)]
        waves = [wave for wave in waves if not any(math.isclose(wave, old) for old in self.weights)]
        showing = {
            feature: changes
            for feature, changes in self.columns.items()
            if changes.span >= 1.9 * period
            and any(changes.prominence(wave) > threshold for wave in waves[:2])
        }
        for feature, changes in showing.items():
            for wave in waves:
                if changes.prominence(wave) > (0 if wave == period else _HARMONIC):
                    weights, strength = changes.take_out(wave)
                    self.weights.setdefault(wave, np.zeros((2, self.features)))[:, feature] = weights
                    self.strengths[wave] = self.strengths.get(wave, 0) + strength
            changes.update_background()
        if showing:
            self.periods[period] = sum(self.strengths.get(wave, 0) for wave in waves)
        return bool(showing)

    def unseen_part(self, period: float) -> list[float] | None:
        """The longest part of a turn without a measurement, if it is a good deal of the turn."""
        phases, spacing = (
            np.sort(self.times % period),
            min(changes.spacing for changes in self.columns.values()),
        )
        pauses = np.diff(phases, append=phases[0] + period)
        if pauses.max() < max(period / 4, 2.5 * spacing):
            return None
        return [period, float(phases[pauses.argmax()] + spacing / 2), float(pauses.max() - spacing)]

    def strongest_period(self) -> float | None:
        """The period of the largest wave that stands out anywhere, and is no sideband of one found before."""
        peaks = [
            (size, period, changes)
            for changes in self.columns.values()
            for size, period in changes.peaks(_ANY_PERIOD)
            if all(abs(1 / period - 1 / old) * changes.coverage > 4 for old in self.weights)
        ]
        if not peaks:
            return None
        _, rough, changes = max(peaks, key=lambda peak: peak[0])
        turns = changes.span / rough
        turns = minimize_scalar(
            lambda count: -changes.prominence(changes.span / count), bounds=(turns - 0.5, turns + 0.5)
        ).x
        period = changes.span / turns
        # Its phase is carried far beyond the training range, so 24.003 should be the 24 that it stands for.
        doubt = 1.5 * period / (turns * math.sqrt(changes.prominence(period)))
        for unit in (*self.periods, 365.25 * changes.spacing, changes.spacing):
            if abs((whole := unit * round(period / unit)) - period) < doubt:
                period = whole
                break
        # A rhythm with two or three peaks shows most in a harmonic.
        longer = (period * times for times in (3, 2) if changes.prominence(period * times) > _KNOWN_PERIOD)
        return float(next((whole for whole in longer if 5 * whole < changes.span), period))
