import pytest
import torch
from torch.testing import assert_close

from nodeflow.tasks.series.band import Band


def test_an_uncalibrated_band_is_a_gaussians():
    assert_close(Band(1, 0.95)(torch.tensor([2.0])), torch.tensor([2 * 1.959964]))


def test_calibration_takes_each_features_own_quantile_of_the_scored_errors():
    errors = -torch.arange(1.0, 20)[:, None].expand(-1, 3)
    scored = torch.arange(19)[:, None] < torch.tensor([19, 4, 0])
    band = Band(3, 0.9)
    for _ in range(2):  # the second round must not remember the first
        band.record(errors[:7], scored[:7])
        band.record(errors[7:], scored[7:])
        band.calibrate()
        assert_close(band(torch.ones(3)), torch.tensor([18, 4, 1.644854]))


def test_a_percentage_is_refused():
    with pytest.raises(ValueError, match=r"0\.9 for 90%"):
        Band(1, 90)
