import pytest
import torch

from nodeflow import Tableau
from nodeflow.ode.methods.catalogue import METHODS
from tests.ode.reference import ADAPTIVE, assert_same

RALSTON = Tableau(a=[[], [2 / 3]], b=[1 / 4, 3 / 4], order=2, b_embedded=[1, 0])


@pytest.mark.parametrize(
    ("method", "limit"),
    [("euler", 2), ("heun_euler", 2), ("rk23", 2.5127), ("rk4", 2.7853), ("dopri5", 3.3066)],
)
def test_the_stability_limits_are_the_textbooks(method, limit):
    assert METHODS[method].stability_limit == pytest.approx(limit, abs=2e-3)


def test_the_error_constants_are_those_of_the_taylor_series():
    assert METHODS["heun_euler"].error_constant == pytest.approx(1 / 2)
    assert METHODS["dopri5"].error_constant == pytest.approx(2 / 3 * 97 / 120000)
    assert (METHODS["dopri5"].error_underestimate, round(METHODS["fehlberg2"].error_underestimate)) == (1, 85)


@pytest.mark.parametrize("tableau", [*map(METHODS.get, ADAPTIVE), RALSTON], ids=lambda tableau: tableau.name)
def test_a_stage_difference_is_a_product_with_the_jacobian_whatever_a_slow_input_adds(tableau):
    jacobian, z0, h, slopes = torch.randn(3, 3), torch.randn(3), 0.7, []
    for row in [*tableau.a, tableau.b]:
        z = z0 + h * sum(weight * slope for weight, slope in zip(row, slopes, strict=True))
        slopes.append(jacobian @ z + 5 * sum(row) * h)
    of_slopes, of_end_slope, of_states = tableau.stage_difference
    slopes = torch.stack(slopes)
    states = torch.tensor(of_states) @ slopes[:-1]
    assert states.norm() > 1e-4
    assert_same(torch.tensor([*of_slopes, of_end_slope]) @ slopes, h * jacobian @ states)
