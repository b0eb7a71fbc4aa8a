"""That the problem gives the table's values their meaning, where a right result would not show it."""

import pytest

from nodeflow import solve
from tests.ode.combinations.calls import solver_for
from tests.ode.combinations.problem import Problem
from tests.ode.combinations.table import DIMENSIONS, Case

PLAIN = Case(*(values[0] for values in DIMENSIONS.values()))._replace(method="dopri5")


def stats_of(case, problem):
    solution = solve(problem.field, problem.z0, problem.t, solver_for(case))
    solution.z.sum().backward()
    return solution.stats


def test_it_is_stiff_enough_for_auto_to_change_method():
    case = PLAIN._replace(method="auto")
    assert stats_of(case, Problem(case)).accepted < 0.7 * stats_of(PLAIN, Problem(case)).accepted


@pytest.mark.parametrize("engine", ["python", "native"])
@pytest.mark.parametrize("method", ["midpoint", "dopri5"])
def test_each_kind_of_memory_replays_more_than_the_one_before(engine, method, only_engine):
    log, plain = only_engine(engine), PLAIN._replace(engine=engine, method=method, steps="fixed")
    cases = [plain._replace(memory=memory) for memory in DIMENSIONS["memory"]]
    kept, partly_kept, replayed, recomputed = (stats_of(case, Problem(case)).nfe_backward for case in cases)
    assert 0 == kept < partly_kept < replayed < recomputed
    log.assert_ran(engine)
