import numpy as np
import torch
from torch.testing import assert_close

from nodeflow.networks import Reconstruction, SeriesNetwork
from nodeflow.networks.series import windows
from nodeflow.networks.series.windows import in_windows
from tests.series_fixtures import ragged


class Echo(SeriesNetwork):
    def forward(self, times, values, observed):
        assert times.min() >= 0 and times.max() < 1
        return Reconstruction(values[None], values.new_zeros(len(values)))


class Ramp(SeriesNetwork):
    def forward(self, times, values, observed):
        return Reconstruction((10 * times[..., None]).expand_as(values)[None], values.new_zeros(len(values)))


def test_each_row_gets_its_own_estimate_whatever_the_pauses_and_group_sizes(monkeypatch):
    monkeypatch.setattr(windows, "_ROWS_AT_ONCE", 50)
    times, values, observed = ragged(rows=200)
    times = 9 * times.numpy() + 1e9 * (np.arange(200) > 150)
    curves, _ = in_windows(Echo(2), times, values, observed)
    assert_close(curves[0][observed], values[observed])


def test_windows_that_end_far_from_where_the_next_begins_leave_no_seam():
    times, values = np.linspace(0, 5, 5000)[None], torch.randn(1, 5000, 2)
    curves, _ = in_windows(Ramp(2), times, values, values > 0)
    assert curves.diff(dim=2).abs().max() < 0.02


def test_a_forecast_stays_at_the_records_last_level():
    times, values = np.arange(600.0)[None] / 50, torch.arange(600.0).clamp(max=100)[None, :, None]
    curves, _ = in_windows(Echo(1), times, values, torch.arange(600)[None, :, None] < 200)
    assert_close(curves[0, 0, 200:], torch.full((400, 1), 100.0))
