"""That the cases cover what they claim to, by a search that shares nothing with how they were chosen."""

from itertools import combinations, product

import pytest

from tests.ode.combinations.covering import covering_array
from tests.ode.combinations.table import DIMENSIONS, FALLBACKS, REFUSALS, RULES, Outcome, expected_of


def can_avoid(rules, open_values):
    """Whether no rule applies to some case that takes its values from `open_values`."""
    # A rule is avoided in any one of its dimensions, by a value that it does not name.
    ways_out = [
        [(name, rest) for name, named in rule.when.items() if (rest := open_values[name].difference(named))]
        for rule in rules
        if all(open_values[name].intersection(named) for name, named in rule.when.items())
    ]
    if not ways_out:
        return True
    return any(can_avoid(rules, open_values | {name: rest}) for name, rest in min(ways_out, key=len))


def not_covered(cases, strength):
    """The combinations with which some case would have a better outcome than any of `cases` has."""
    outcomes = {case: expected_of(case)[0] for case in cases}
    everything = {name: set(values) for name, values in DIMENSIONS.items()}
    for names in combinations(DIMENSIONS, strength):
        best = {
            tuple(getattr(case, name) for name in names): outcomes[case]
            for case in sorted(cases, key=outcomes.get)
        }
        for values in product(*(DIMENSIONS[name] for name in names)):
            reached = best.get(values, Outcome.CANNOT_BE_WRITTEN)
            if reached != Outcome.RUNS:
                rules = [rule for outcome, own in RULES.items() if outcome <= reached for rule in own]
                chosen = dict(zip(names, values, strict=True))
                if can_avoid(rules, everything | {name: {value} for name, value in chosen.items()}):
                    yield chosen


@pytest.mark.parametrize("strength", [2, 3])
def test_every_combination_is_in_a_case_that_does_as_much_as_any_could(strength):
    cases = covering_array(strength)
    assert list(not_covered(cases, strength)) == []
    assert all(expected_of(case)[0] != Outcome.CANNOT_BE_WRITTEN for case in cases)


@pytest.mark.parametrize("change", [{"habit": "counts"}, {"times": "table", "per_sample": False}], ids=str)
def test_a_case_that_falls_back_or_is_refused_does_not_cover_what_could_run(change):
    pair = {"entry": "odeint_adjoint", "engine": "inductor"}
    cases = [case._replace(**change) if case._replace(**pair) == case else case for case in covering_array(2)]
    assert pair in not_covered(cases, 2)


@pytest.mark.parametrize("rule", [*REFUSALS, *FALLBACKS], ids=lambda rule: rule.reason)
def test_each_rule_is_the_only_one_in_some_case(rule):
    assert [rule] in [expected_of(case)[1] for case in covering_array(2)]
