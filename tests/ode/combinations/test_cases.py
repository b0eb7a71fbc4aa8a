"""Every pair of settings, and with `-m slow` every triple, against the closed form."""

import re
import warnings

import pytest
import torch

from tests.ode.combinations.accuracy import allowed_error
from tests.ode.combinations.calls import solved
from tests.ode.combinations.covering import covering_array
from tests.ode.combinations.problem import Problem
from tests.ode.combinations.table import Outcome, expected_of


@pytest.mark.usefixtures("without_code_generation")
@pytest.mark.parametrize("case", covering_array(2), ids=str)
def test_pairs(case, only_engine, caplog):
    """The Inductor engine runs its traced graphs here, and Inductor's own code in the triples."""
    check(case, only_engine(case.engine), caplog)


@pytest.mark.slow
@pytest.mark.parametrize("case", covering_array(3), ids=str)
def test_triples(case, only_engine, caplog):
    check(case, only_engine(case.engine), caplog)


def check(case, engines, caplog):
    (outcome, rules), problem = expected_of(case), Problem(case)
    if outcome == Outcome.REFUSED:
        with pytest.raises(tuple(rule.error for rule in rules)) as refusal:
            solved(case, problem)
        of_this_type = [rule for rule in rules if rule.error is refusal.type]
        assert is_foreseen(str(refusal.value), of_this_type), refusal.value
        return

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        actual = values_and_gradients(solved(case, problem), problem.leaves, case)
    expected = values_and_gradients(problem.exactly(), problem.leaves, case)
    assert_close(actual, expected, allowed_error(case))

    warned = [str(warning.message) for warning in caught if issubclass(warning.category, RuntimeWarning)]
    assert [text for text in warned if not is_foreseen(text, rules)] == []
    if outcome == Outcome.RUNS:
        engines.assert_ran(case.engine)
    else:
        assert not engines.ran or engines.failed_to_compile  # Euler's step has no field in it, and compiles
        told = "\n".join([*caplog.messages, *warned])
        assert "It runs on the python engine" in told
        assert is_foreseen(told, rules), told
    if case.habit == "counts" and case.engine != "python":
        assert problem.field.calls == calls_in_python(case)


def is_foreseen(text, rules):
    return any(re.search(rule.message, text) for rule in rules)


def calls_in_python(case):
    problem = Problem(case)
    values_and_gradients(solved(case._replace(engine="python"), problem), problem.leaves, case)
    return problem.field.calls


def values_and_gradients(result, leaves, case):
    """Each part of the result, and its gradient by each leaf, under a name that says which it is."""
    parts = {name: part for name, part in result._asdict().items() if part is not None}
    found = {name: part.detach() for name, part in parts.items()}
    if case.gradient == "no_grad":
        return found
    for name, part in parts.items():
        # Every element has its own weight, so that errors do not cancel and no two can change places.
        numbers = (torch.view_as_real(part) if part.is_complex() else part).flatten().double()
        loss = numbers @ (1 + torch.arange(len(numbers)).sin() / 2)
        grads = torch.autograd.grad(loss, list(leaves.values()), retain_graph=True, materialize_grads=True)
        found |= {f"d {name} / d {leaf}": grad for leaf, grad in zip(leaves, grads, strict=True)}
    return found


def assert_close(actual, expected, allowed):
    """Errors are relative to the largest element of each quantity, or to 1 if that is larger."""
    assert {name: x.shape for name, x in actual.items()} == {name: x.shape for name, x in expected.items()}
    errors = {
        name: ((actual[name] - x).abs().max() / x.abs().max().clamp(min=1)).item()
        for name, x in expected.items()
    }
    assert {name: error for name, error in errors.items() if not error <= allowed} == {}
