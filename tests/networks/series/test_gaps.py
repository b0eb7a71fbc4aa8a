import numpy as np
import torch

from nodeflow.networks.series.gaps import interpolate_linearly, lines_then_curve
from tests.series_fixtures import ragged


def test_linear_interpolation_is_numpys_and_zero_without_observations():
    times, values, observed = ragged(series=6)
    observed[0, :, 0] = False
    lines = interpolate_linearly(times, values, observed)
    for series, feature in np.ndindex(6, 2):
        seen = observed[series, :, feature]
        known = times[series, seen], values[series, seen, feature]
        expected = np.interp(times[series], *known) if seen.any() else 0
        np.testing.assert_allclose(lines[series, :, feature], expected, atol=1e-12)


def test_lines_go_on_with_the_curves_changes_after_the_last_observation():
    times, observed = torch.arange(5.0)[None], torch.tensor([[[0], [1], [0], [1], [0]]]).bool()
    values, curve = 10 * times[..., None], times[..., None] ** 2
    assert lines_then_curve(times, values, observed, curve).flatten().tolist() == [10, 10, 20, 30, 37]
