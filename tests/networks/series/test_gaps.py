import numpy as np

from nodeflow.networks.series.gaps import interpolate_linearly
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
