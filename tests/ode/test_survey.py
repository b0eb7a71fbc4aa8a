"""The first few hundred systems of the survey. `python -m benchmarks.survey` runs thousands of others."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.linalg import expm

from benchmarks.survey.comparison import compare
from benchmarks.survey.reference import reference_for
from benchmarks.survey.systems import KINDS, System, cubic, draw
from tests.ode.reference import assert_same

SYSTEMS = 320

kinds = pytest.mark.parametrize("kind", range(len(KINDS)), ids=[kind.__name__ for kind in KINDS])


@cache
def natively_solved(kind):
    systems = [draw(seed) for seed in range(kind, SYSTEMS, len(KINDS))]
    pairs = [(system, reference_for(system)) for system in systems]
    return [(*pair, compare(*pair, compile=True)) for pair in pairs if not pair[1].is_chaotic]


def assert_right(system, result):
    assert not result.is_silently_wrong, str(system)


@kinds
def test_a_right_value_has_a_right_gradient(kind):
    solved = natively_solved(kind)
    for system, _, result in solved:
        assert result.engine in ("native", "")
        assert_right(system, result)
    assert sum(result.has_right_value for *_, result in solved) > 0.6 * SYSTEMS / len(KINDS)

    short = [(system, reference) for system, reference, result in solved if 0 < result.evaluations < 1000]
    assert short
    for system, reference in short[:6]:
        assert_right(system, compare(system, reference))


def test_under_one_in_a_hundred_warns():
    results = [result for kind in range(len(KINDS)) for *_, result in natively_solved(kind)]
    assert sum(result.warned for result in results) < len(results) / 100


@pytest.mark.slow
@kinds
@pytest.mark.parametrize("settings", [{}, {"graph_budget_mb": 0}], ids=str)
def test_so_it_has_in_the_python_engine(kind, settings):
    for system, reference, result in natively_solved(kind):
        if 0 < result.evaluations < 10_000:
            assert_right(system, compare(system, reference, **settings))


def test_the_reference_has_a_linear_systems_closed_form():
    rng = np.random.default_rng(0)
    matrix, z0, weights = rng.normal(size=(3, 3)), rng.normal(size=3), rng.normal(size=(1, 3))
    parameters = {"coupling": matrix, "source": np.zeros(3), "loss": np.zeros(3)}
    reference = reference_for(System(0, "", cubic, z0, parameters, np.arange(2.0), weights, "", 1e-7, True))
    inputs = [torch.tensor(x, requires_grad=True) for x in (z0, matrix)]
    expected = torch.autograd.grad(inputs[1].matrix_exp() @ inputs[0], inputs, torch.tensor(weights[0]))
    assert_same(reference.z[0], expm(matrix) @ z0, 1e-8)
    assert_same(torch.tensor(reference.gradient[:12]), torch.cat([x.flatten() for x in expected]), 1e-8)
