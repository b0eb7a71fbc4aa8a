import numpy as np
import pytest
import torch
from torch.testing import assert_close

from nodeflow.tasks.series.band import Band, Distances


def at(time, outside=False):
    time = np.asarray(time, float)
    return Distances(time, np.broadcast_to(outside, time.shape))


def test_distances_are_to_the_nearest_observation_of_the_column():
    observed = np.array([[0, 0], [1, 0], [0, 0], [1, 0], [0, 0]], bool)
    time, outside = Distances.of(np.array([0.0, 1, 4, 5, 9]), observed)
    assert time[:, 0].tolist() == [1, 0, 1, 0, 4] and outside[:, 0].tolist() == [1, 0, 0, 0, 1]
    assert np.isinf(time[:, 1]).all() and outside[:, 1].all()


def test_an_uncalibrated_band_is_a_gaussians():
    assert_close(Band(1, 0.95)(torch.tensor([[2.0]]), at([[1]])), torch.tensor([[2 * 1.959964]]))


def test_calibration_takes_each_features_own_quantile_of_the_scored_errors():
    errors = np.where(np.arange(19)[:, None] < [19, 4, 0], -np.arange(1.0, 20)[:, None], np.nan)
    band = Band(3, 0.9)
    for scale in (5, 1):  # the second round must not remember the first
        band.calibrate(scale * errors, at(np.ones((19, 3))))
    assert_close(band(torch.ones(1, 3), at(np.ones((1, 3)))), torch.tensor([[18, 4, 1.644854]]))


def test_the_band_holds_its_share_at_every_distance_in_gaps_and_forecasts():
    random = np.random.default_rng(0)

    def errors(distances):
        return random.normal(size=distances.time.shape) * distances.time**0.5 * (1 + distances.outside)

    known, band = at(100 ** random.random((40_000, 1)), random.random((40_000, 1)) < 0.5), Band(1, 0.9)
    band.calibrate(errors(known), known)
    for time, outside in [(2, False), (2, True), (15, False), (50, True)]:
        new = at(np.full((5000, 1), time), outside)
        assert 0.86 < (abs(errors(new)) <= band(torch.ones(5000, 1), new).numpy()).mean() < 0.94


def test_a_percentage_is_refused():
    with pytest.raises(ValueError, match=r"0\.9 for 90%"):
        Band(1, 90)
