import numpy as np

from nodeflow.tasks.series import baselines
from nodeflow.tasks.series.report import report


def test_the_report_says_where_the_model_loses_and_to_what():
    gaps = {"mse": 0.3, "mse_linear": 0.4, "mse_spline": 0.2, "coverage": 0.9}
    forecasts = {"mse": 0.5, "mse_last_value": 2.0, "mse_last_cycle": 1.0, "coverage": 0.8}
    scores = {f"test/gaps/{k}": v for k, v in gaps.items()} | {
        f"test/forecasts/{k}": v for k, v in forecasts.items()
    }
    text = report(scores, 90)
    assert "On gaps the model LOSES: 1.5 times the error of a cubic spline" in text
    assert "On forecasts the model wins: 0.5 times the error of the last cycle" in text
    assert "single rows" not in text


def test_the_last_cycle_repeats_the_last_whole_period():
    known = np.arange(10.0)
    repeated = baselines.last_cycle(4.0, np.array([10, 12.5, 13, 14]), known, 10 * known[:, None])
    assert repeated[:, 0].tolist() == [60, 85, 90, 60]


def test_the_spline_follows_a_smooth_curve_and_is_level_beyond_it():
    known = np.linspace(0, np.pi, 9)
    values = baselines.spline(np.array([1.0, 5.0]), known, np.sin(known)[:, None])
    np.testing.assert_allclose(values[:, 0], [np.sin(1), 0], atol=1e-4)
