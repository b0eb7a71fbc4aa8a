import numpy as np
import torch
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from torch.testing import assert_close

from nodeflow.networks.series.gaps import interpolate_linearly
from nodeflow.networks.series.residual_process import _INITIAL, ResidualProcess
from tests.series_fixtures import ragged


def process_without(*parts):
    process = ResidualProcess(2).double().requires_grad_(False)
    for part in parts:
        process.log_changes[list(_INITIAL).index(part)] = -7
    return process


def test_the_mean_and_variance_are_scikit_learns():
    times, values, observed = ragged()
    observed[0, :, 1] = False
    curves = torch.randn_like(values)[None]
    mean, variance = process_without("walk")(times, values, observed, curves)
    size = np.log1p(np.exp(0.5)) + 0.01
    kernel = size**2 * (
        0.1 * kernels.DotProduct(1.0) + 0.05 * kernels.Matern(0.3 * 3**0.5) + kernels.WhiteKernel(0.02)
    )
    for series, feature in np.ndindex(3, 2):
        seen, curve = observed[series, :, feature], curves[0, series, :, feature]
        regressor = GaussianProcessRegressor(kernel, optimizer=None)
        if seen.any():
            regressor.fit(
                times[series, seen, None].numpy(), (values[series, :, feature] - curve)[seen].numpy()
            )
        shift, std = regressor.predict(times[series, :, None].numpy(), return_std=True)
        np.testing.assert_allclose(mean[0, series, :, feature] - curve, shift, atol=1e-7)
        np.testing.assert_allclose(variance[series, :, feature], std**2, atol=1e-7)


def test_the_random_walk_interpolates_linearly():
    times, values, observed = ragged()
    observed[:, 0] = True
    mean, _ = process_without("noise", "slope", "bump")(
        times, values, observed, torch.zeros_like(values)[None]
    )
    assert_close(mean[0], interpolate_linearly(times, values, observed), atol=1e-6, rtol=0)


def test_noiseless_observations_at_almost_the_same_time_give_finite_results():
    times, values, observed = (part.float() for part in ragged(rows=64))
    process = process_without("noise", "walk").float()
    results = process(1 + 1e-6 * times, values, observed.bool(), torch.zeros_like(values)[None])
    assert all(result.isfinite().all() for result in results)
