"""A periodogram for a column that has uneven times, gaps and drift."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import fft, ndimage

from nodeflow.data.table import Series

_FEWEST_ROWS, _MOST_SEPARATE_SERIES = 24, 8
_FEWEST_CYCLES = 5  # A period is detected only if it repeats this often.
_LONG_PAUSE = 100  # In multiples of the median spacing.
_OVERSAMPLING, _NEIGHBOURS = 2, 41


class Periodogram:
    """The spectrum of a column's AR(1) innovations. This prewhitening keeps a drift from passing for a cycle.

    Attributes:
        span: The longest time over which a wave is assumed to keep its phase.
        coverage: The span without long pauses. Its inverse is the width of a spectral peak.
        spacing: The median time between values.
    """

    def __init__(self, series: list[tuple[np.ndarray, np.ndarray]], together: bool) -> None:
        self._times, self._earlier = (np.concatenate([t[part] for t, _ in series]) for part in np.s_[1:, :-1])
        centred = [v - v.mean() for _, v in series]
        values, before = (np.concatenate([v[part] for v in centred]) for part in np.s_[1:, :-1])
        self.spacing = float(np.median(self._times - self._earlier))
        self._variance = values.var()
        self._ar_coefficient = float(np.clip(values @ before / (before @ before), 0, 1))
        # The innovation across a long gap is mostly drift, so it gets less weight.
        self._weights = np.minimum(1, self.spacing / (self._times - self._earlier))
        innovations = values - self._ar_coefficient * before
        self._innovations = innovations - np.average(innovations, weights=self._weights)
        ends = np.cumsum([0, *(len(t) - 1 for t, _ in series)])
        separate = [slice(*pair) for pair in pairwise(ends)][:_MOST_SEPARATE_SERIES]
        self._groups = [slice(None)] if together else separate
        self.span = max(float(self._times[own].max() - self._earlier[own].min()) for own in self._groups)
        steps = np.minimum(self._times - self._earlier, _LONG_PAUSE * self.spacing)
        self.coverage = min(self.span, max(float(steps[own].sum()) for own in self._groups))
        self.update_background()

    @classmethod
    def of(cls, table: Sequence[Series], feature: int, together: bool) -> Self | None:
        """None for a column with too little in it. Unless taken `together`, series may differ in phase."""
        masks = (np.isfinite(series.values[:, feature]) for series in table)
        known = [(s.times[mask], s.values[mask, feature]) for s, mask in zip(table, masks, strict=True)]
        known = [(t, _without_spikes(values)) for t, values in known if len(t) > 2 and np.ptp(values) > 0]
        if sum(len(times) for times, _ in known) < _FEWEST_ROWS:
            return None
        return cls(sorted(known, key=lambda own: -len(own[0])), together)

    def update_background(self) -> None:
        """Find the power at all frequencies, and its usual level around each."""
        step = max(self.spacing / 4, self.span / (16 * len(self._times)))
        size = fft.next_fast_len(_OVERSAMPLING * (round(self.span / step) + 1))
        frequencies, weighted = fft.rfftfreq(size, step), self._weights * self._innovations
        power = np.zeros(len(frequencies))
        for own in self._groups:
            cells = np.round((self._times[own] - self._times[own].min()) / step).astype(int)
            power += np.abs(fft.rfft(np.bincount(cells, weighted[own]), size)) ** 2
        kept = frequencies <= 0.5 / self.spacing
        self._frequencies, self._power = frequencies[kept], power[kept]
        apart = slice(None, None, round(self.span / self.coverage))
        usual = ndimage.median_filter(self._power[apart], _OVERSAMPLING * _NEIGHBOURS + 1, mode="mirror")
        usual = np.interp(self._frequencies, self._frequencies[apart], usual) / np.log(2)
        # The floor keeps the rounding error of a noiseless wave from being detected as another cycle.
        self._background = usual + 1e-8 * self._variance * len(weighted)

    def prominence(self, period: float) -> float:
        """The wave's power over the usual power around it; 0 if the values are too far apart to show it."""
        if period < 2.01 * self.spacing or 1 / period > self._frequencies[-1]:
            return 0.0
        turned = self._weights * self._innovations * np.exp(2j * np.pi * self._times / period)
        power = sum(abs(turned[own].sum()) ** 2 for own in self._groups)
        usual = np.interp(1 / period, self._frequencies, self._background)
        if (repeats := self.span / period) < _NEIGHBOURS:  # A drift's power rises steeply at low frequencies.
            apart = abs(self._frequencies * self.span - repeats)
            nearest = self._power[(apart > 1) & (apart < max(4, repeats / 2))]
            usual = max(usual, np.median(nearest) / np.log(2)) if len(nearest) else usual
        return float(power / usual)

    def peaks(self, threshold: float) -> list[tuple[float, float]]:
        """The relative size and the rough period of each wave whose prominence is above the threshold."""
        summits = self._power == ndimage.maximum_filter(self._power, 8 * _OVERSAMPLING + 1)
        summits &= self._power > threshold * self._background
        summits &= self._frequencies * self.span >= _FEWEST_CYCLES
        frequencies = self._frequencies[summits]
        damping = np.abs(1 - self._ar_coefficient * np.exp(2j * np.pi * frequencies * self.spacing)) ** 2
        sizes = self._power[summits] / (damping * self._variance * len(self._times) ** 2)
        return [(size, 1 / f) for size, f in zip(sizes, frequencies, strict=True) if size > 1e-3]

    def subtract_wave(self, period: float) -> tuple[np.ndarray, float]:
        """Subtract the best-fitting sinusoid. Return its two coefficients and its relative power."""
        now, before = (np.exp(2j * np.pi * times / period) for times in (self._times, self._earlier))
        wave = now - self._ar_coefficient * before
        design, root = np.stack([wave.real, wave.imag], 1), np.sqrt(self._weights)
        factors = np.linalg.lstsq(design * root[:, None], self._innovations * root, rcond=1e-2)[0]
        self._innovations = self._innovations - design @ factors
        return factors, float(factors @ factors / self._variance)


def _without_spikes(values: np.ndarray) -> np.ndarray:
    """Clip outliers, since one faulty reading would raise the power at every frequency."""
    low, high = np.quantile(values, [0.01, 0.99])
    return values.clip(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low) if high > low else values
