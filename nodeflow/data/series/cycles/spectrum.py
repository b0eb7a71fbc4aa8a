"""How far a wave stands out of a column that has uneven times, gaps and drift."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import fft, ndimage

from nodeflow.data.table import Series

_FEWEST_ROWS, _MOST_SERIES_APART = 24, 8
_FEWEST_TURNS = 5  # of a period that only the data suggests
_LONG_PAUSE = 100  # usual spacings
_OVERSAMPLING, _NEIGHBOURS = 2, 41


class Changes:
    """Each of a column's values less what the one before foretells, which makes a drift look like noise.

    Attributes:
        span: The longest stretch of time in which a wave keeps its phase.
        coverage: The same without long pauses, whose inverse is the width of a wave's peak.
        spacing: The usual time between values.
    """

    def __init__(self, series: list[tuple[np.ndarray, np.ndarray]], together: bool) -> None:
        self._times, self._earlier = (np.concatenate([t[part] for t, _ in series]) for part in np.s_[1:, :-1])
        values, before = (
            np.concatenate([(v - v.mean())[part] for _, v in series]) for part in np.s_[1:, :-1]
        )
        self.spacing = float(np.median(self._times - self._earlier))
        self._variance = values.var()
        self._carried = float(np.clip(values @ before / (before @ before), 0, 1))
        # Much happens across a long gap, which says little about a wave.
        self._weights = np.minimum(1, self.spacing / (self._times - self._earlier))
        changes = values - self._carried * before
        self._changes = changes - np.average(changes, weights=self._weights)
        ends = np.cumsum([0, *(len(t) - 1 for t, _ in series)])
        self._groups = [slice(None)] if together else [slice(*pair) for pair in pairwise(ends)]
        self._groups = self._groups[:_MOST_SERIES_APART]
        self.span = max(float(self._times[own].max() - self._earlier[own].min()) for own in self._groups)
        steps = np.minimum(self._times - self._earlier, _LONG_PAUSE * self.spacing)
        self.coverage = min(self.span, max(float(steps[own].sum()) for own in self._groups))
        self.update_background()

    @classmethod
    def of(cls, table: Sequence[Series], feature: int, together: bool) -> Self | None:
        """None for a column with too little in it. Unless taken `together`, series may differ in phase."""
        masks = (np.isfinite(series.values[:, feature]) for series in table)
        known = [(s.times[mask], s.values[mask, feature]) for s, mask in zip(table, masks, strict=True)]
        known = [
            (times, _without_spikes(values))
            for times, values in known
            if len(times) > 2 and np.ptp(values) > 0
        ]
        if sum(len(times) for times, _ in known) < _FEWEST_ROWS:
            return None
        return cls(sorted(known, key=lambda own: -len(own[0])), together)

    def update_background(self) -> None:
        """Find the power at all frequencies, and its usual level around each."""
        step = max(self.spacing / 4, self.span / (16 * len(self._times)))
        size = fft.next_fast_len(_OVERSAMPLING * (round(self.span / step) + 1))
        frequencies, weighted = fft.rfftfreq(size, step), self._weights * self._changes
        power = np.zeros(len(frequencies))
        for own in self._groups:
            cells = np.round((self._times[own] - self._times[own].min()) / step).astype(int)
            power += np.abs(fft.rfft(np.bincount(cells, weighted[own]), size)) ** 2
        kept = frequencies <= 0.5 / self.spacing
        self._frequencies, self._power = frequencies[kept], power[kept]
        apart = slice(None, None, round(self.span / self.coverage))
        usual = ndimage.median_filter(self._power[apart], _OVERSAMPLING * _NEIGHBOURS + 1, mode="mirror")
        usual = np.interp(self._frequencies, self._frequencies[apart], usual) / np.log(2)
        # What rounding leaves of a noiseless wave is no further cycle.
        self._background = usual + 1e-8 * self._variance * len(weighted)

    def prominence(self, period: float) -> float:
        """The wave's power over the usual power around it; 0 if the values are too far apart to show it."""
        if period < 2.01 * self.spacing or 1 / period > self._frequencies[-1]:
            return 0.0
        turned = self._weights * self._changes * np.exp(2j * np.pi * self._times / period)
        power = sum(abs(turned[own].sum()) ** 2 for own in self._groups)
        usual = np.interp(1 / period, self._frequencies, self._background)
        if (turns := self.span / period) < _NEIGHBOURS:  # where a drift's power rises steeply
            apart = abs(self._frequencies * self.span - turns)
            nearest = self._power[(apart > 1) & (apart < max(4, turns / 2))]
            usual = max(usual, np.median(nearest) / np.log(2)) if len(nearest) else usual
        return float(power / usual)

    def peaks(self, threshold: float) -> list[tuple[float, float]]:
        """The relative size and the rough period of each wave whose prominence is above the threshold."""
        summits = self._power == ndimage.maximum_filter(self._power, 8 * _OVERSAMPLING + 1)
        summits &= (self._power > threshold * self._background) & (
            self._frequencies * self.span >= _FEWEST_TURNS
        )
        frequencies = self._frequencies[summits]
        damping = np.abs(1 - self._carried * np.exp(2j * np.pi * frequencies * self.spacing)) ** 2
        sizes = self._power[summits] / (damping * self._variance * len(self._times) ** 2)
        return [(size, 1 / f) for size, f in zip(sizes, frequencies, strict=True) if size > 1e-3]

    def take_out(self, period: float) -> tuple[np.ndarray, float]:
        """Subtract the wave that fits best. Returns the factors of cosine and sine, and its share."""
        now, before = (np.exp(2j * np.pi * times / period) for times in (self._times, self._earlier))
        wave = now - self._carried * before
        design, root = np.stack([wave.real, wave.imag], 1), np.sqrt(self._weights)
        factors = np.linalg.lstsq(design * root[:, None], self._changes * root, rcond=1e-2)[0]
        self._changes = self._changes - design @ factors
        return factors, float(factors @ factors / self._variance)


def _without_spikes(values: np.ndarray) -> np.ndarray:
    """One faulty reading would raise the power at every frequency."""
    low, high = np.quantile(values, [0.01, 0.99])
    return values.clip(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low) if high > low else values
