"""Small irregular series for tests."""

import numpy as np
import pandas as pd
import torch


def ragged(series=3, rows=7, features=2):
    """Times that differ between series, values, and a mask with gaps in each feature, in float64."""
    times = torch.rand(series, rows, dtype=torch.float64).sort().values
    values = torch.randn(series, rows, features, dtype=torch.float64)
    return times - times[:, :1], values, torch.rand(series, rows, features) < 0.6


def growth_table(count=12, rows=8):
    """Saturating growth, far from unit scale, measured at whole days that differ between the ids."""
    random = np.random.default_rng(0)
    frames = []
    for number in range(count):
        day = np.append(0, np.sort(random.choice(np.arange(1, 6 * rows), rows - 1, replace=False)))
        weight = random.uniform(800, 1200) * (1.1 - np.exp(-day / 8)) + random.normal(0, 3, rows)
        height = 0.001 * weight**0.5
        frames.append(pd.DataFrame({"id": f"{number:03}", "time": day, "weight": weight, "height": height}))
    return pd.concat(frames, ignore_index=True)


def sensor_table(rows=600, seed=0, period=24):
    """One hourly record: a cycle on a wandering level, with a little noise."""
    random, hours = np.random.default_rng(seed), np.arange(rows)
    level = 0.15 * random.normal(size=rows).cumsum()
    reading = level + 3 * np.sin(2 * np.pi * hours / period) + 0.1 * random.normal(size=rows)
    return pd.DataFrame(
        {"time": pd.Timestamp("2024-03-01") + pd.to_timedelta(hours, "h"), "reading": reading}
    )


def saved(frame, path):
    frame.to_csv(path, index=False)
    return str(path)
