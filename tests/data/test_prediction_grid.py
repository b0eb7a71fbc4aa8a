import numpy as np
import pytest

from nodeflow.data.prediction_grid import PredictionGrid
from nodeflow.data.table import TimeFormat


@pytest.mark.parametrize(
    ("own", "step", "horizon", "expected"),
    [
        ([1, 2, 4], None, 0, [1, 2, 4]),
        ([1, 3, 5, 10], None, 5, [1, 3, 5, 10, 12, 14]),
        ([0, 10], None, 3, [0, 10, 13]),
        ([5], None, 2, [5, 7]),
        ([5], None, 0, [5]),
        ([0, 0.2], 0.1, 0.1, [0, 0.1, 0.2, 0.3]),
    ],
)
def test_the_grid_runs_from_the_first_time_to_the_horizon(own, step, horizon, expected):
    (times,) = PredictionGrid(TimeFormat(), step, horizon).times([np.array(own, float)])
    np.testing.assert_allclose(times, expected)


@pytest.mark.parametrize(("step", "horizon"), [(0, 0), (1, -1), (1e-12, 0)])
def test_an_impossible_grid_is_refused(step, horizon):
    with pytest.raises(ValueError, match="predict_step"):
        PredictionGrid(TimeFormat(), step, horizon).times([np.array([0.0, 1.0])])


@pytest.mark.parametrize("start", [1900.0, 1.7e9])
def test_the_rounding_of_large_times_does_not_add_up(start):
    (times,) = PredictionGrid(TimeFormat(), None, 100).times([start + np.array([0.1, 0.2])])
    assert len(times) == 1002
    assert TimeFormat().format(times[-1:]) == [round(start + 100.2, 1)]
