import math

import pytest


def test_the_errors_are_those_of_eulers_closed_form(study, capsys):
    flags = ["--solver.method", "euler", "--solver.step_size", "0.25"]
    table = study("gradient-error", "--rates", "[-1, 1]", "--end_times", "[1, 2]", *flags)
    assert len(table) == 4
    for row in table.itertuples():
        steps, growth, exact = 4 * row.T, 1 + row.k / 4, 2 * math.exp(2 * row.k * row.T)
        assert row.aca_z0 == pytest.approx(abs(2 * growth ** (2 * steps) - exact))
        assert row.aca_k == pytest.approx(abs(2 * row.T * growth ** (2 * steps - 1) - row.T * exact))
        assert row.naive_k == pytest.approx(row.aca_k)
        assert row.adjoint_k != pytest.approx(row.aca_k)
    assert "adjoint" in capsys.readouterr().out
