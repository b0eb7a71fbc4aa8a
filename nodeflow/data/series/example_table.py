"""A small table to try the series recipe on."""

import numpy as np

from nodeflow.data.table import Series, Table, TimeFormat

_COUNT = 120


def simulate_springs() -> Table:
    """Damped springs of differing stiffness, measured with noise at their own times, with empty cells."""
    random = np.random.default_rng(0)
    series = []
    for number in range(1, _COUNT + 1):
        times = np.unique(random.uniform(0, 10, random.integers(8, 20)).round(2))
        rate = complex(-0.15, random.uniform(0.7, 1.1))
        motion = complex(*random.normal(size=2)) * np.exp(rate * times)
        values = np.stack([motion.real, (rate * motion).real], 1) + random.normal(0, 0.03, (len(times), 2))
        series.append(Series(str(number), times, np.where(random.random(values.shape) < 0.1, np.nan, values)))
    return Table(series, "id", "time", ["position", "velocity"], TimeFormat())
