import math

import numpy as np
import pytest
import torch

from nodeflow.metrics import icc

# Shrout and Fleiss (1979), Table 2: six targets rated by four judges.
RATINGS = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]


@pytest.mark.parametrize(
    "convert", [list, np.array, lambda rows: torch.tensor(rows).float().requires_grad_()]
)
def test_it_reproduces_shrout_and_fleiss(convert):
    result = icc(convert(RATINGS))
    assert (result.icc1, result.icc1k) == pytest.approx((0.17, 0.44), abs=0.005)
    # The intervals are pingouin's.
    assert result.icc1_interval == pytest.approx((-0.13, 0.72), abs=0.005)
    assert result.icc1k_interval == pytest.approx((-0.88, 0.91), abs=0.005)


def test_the_interval_covers_the_true_value_as_often_as_it_claims():
    generator = np.random.default_rng(0)
    draws = generator.normal(size=(1000, 10, 1)) + generator.normal(size=(1000, 10, 3))
    intervals = np.array([icc(ratings, confidence=0.8).icc1_interval for ratings in draws])
    assert (intervals[:, 0] > 0.5).mean() == pytest.approx(0.1, abs=0.03)
    assert (intervals[:, 1] < 0.5).mean() == pytest.approx(0.1, abs=0.03)


@pytest.mark.filterwarnings("error")
def test_perfect_agreement_is_one_and_no_variance_is_undefined():
    perfect = icc([[True, True], [False, False]])
    assert (perfect.icc1, perfect.icc1k, perfect.icc1_interval) == (1, 1, (1, 1))
    assert math.isnan(icc(np.full((7, 3), 0.1)).icc1)


@pytest.mark.parametrize("ratings", [[1, 2, 3], [[1], [2]], [[1, 2]], [[1, 2], [3, math.nan]]])
def test_unusable_ratings_are_refused(ratings):
    with pytest.raises(ValueError, match="ratings must be"):
        icc(ratings)
