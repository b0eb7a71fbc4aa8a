"""Few cases that hold every pair, or every triple, of the table's values: a covering array.

A combination counts as covered only by a case with the best outcome that any case with it can have. So a
refusal covers only what is always refused, and a fallback only what its engine can never run. Libraries for
covering arrays know allowed and forbidden cases, but not this ranking.

Cases are built greedily, one for each combination that is still missing, as in AETG (Cohen et al., 1997).
"""

from functools import cache
from itertools import combinations

import numpy as np

from tests.ode.combinations.table import DIMENSIONS, RULES, Case, Outcome

SEED = 0
_SHAPE = tuple(map(len, DIMENSIONS.values()))
_ENGINE = list(DIMENSIONS).index("engine")
_STARTS = 50  # random cases, from the best of which the search for the next case begins


@cache
def covering_array(strength):
    """Cases that cover every combination of `strength` values, and show each rule by itself."""
    random, missing = np.random.default_rng(SEED), _Missing(strength)
    rows = []
    # Compiled cases cost most. They come first, and whatever they leave is covered in Python.
    for engine in reversed(range(_SHAPE[_ENGINE])):
        for fixed, outcome in missing.with_engine(engine, random):
            rows.append(_best_row({_ENGINE: engine} | fixed, outcome, missing, random))
            missing.cover(rows[-1], outcome)
    cases = [Case(*(values[i] for values, i in zip(DIMENSIONS.values(), row, strict=True))) for row in rows]
    return list(dict.fromkeys([*cases, *_one_case_for_each_rule()]))


def _where(rule):
    """Whether the rule applies, in a shape that broadcasts to that of all cases."""
    applies = np.ones([1] * len(_SHAPE), bool)
    for axis, (name, values) in enumerate(DIMENSIONS.items()):
        if name in rule.when:
            along = np.array([value in rule.when[name] for value in values])
            applies = applies & np.expand_dims(along, [i for i in range(len(_SHAPE)) if i != axis])
    return applies


def _how_many_apply(rules):
    return sum((_where(rule).astype(np.int8) for rule in rules), np.int8(0))


@cache
def _outcomes():
    """The outcome of every case, with an axis for each dimension."""
    outcomes = np.full(_SHAPE, Outcome.RUNS, np.int8)
    for outcome, rules in reversed(RULES.items()):
        np.copyto(outcomes, np.int8(outcome), where=_how_many_apply(rules) > 0)
    return outcomes


@cache
def _best_outcomes(axes):
    """For each combination of values along `axes`. Dropping one axis at a time shares most of the work."""
    if len(axes) == len(_SHAPE):
        return _outcomes()
    dropped = max(set(range(len(_SHAPE))).difference(axes))
    wider = tuple(sorted([*axes, dropped]))
    return _best_outcomes(wider).max(axis=wider.index(dropped))


class _Missing:
    """The outcome that each combination still waits for, or 0, laid end to end in one array."""

    def __init__(self, strength):
        self._groups = list(combinations(range(len(_SHAPE)), strength))
        best = [_best_outcomes(axes) for axes in self._groups]
        self._wanted = np.concatenate([each.ravel() for each in best])
        self._offsets = np.cumsum([0, *(each.size for each in best[:-1])])
        self._strides = np.zeros((len(_SHAPE), len(best)), int)
        for group, (axes, each) in enumerate(zip(self._groups, best, strict=True)):
            self._strides[axes, group] = [np.prod(each.shape[i + 1 :]) for i in range(strength)]

    def with_engine(self, engine, random):
        """The missing combinations that name `engine`. Those that name none go with the first engine."""
        # The largest groups decide how many cases there are, and the small ones fit in beside them.
        for group in np.argsort([-_best_outcomes(axes).size for axes in self._groups], kind="stable"):
            axes = self._groups[group]
            best = _best_outcomes(axes)
            for flat in random.permutation(best.size):
                if outcome := self._wanted[self._offsets[group] + flat]:
                    fixed = dict(zip(axes, np.unravel_index(flat, best.shape), strict=True))
                    if fixed.get(_ENGINE, 0) == engine:
                        yield fixed, outcome

    def gain(self, rows, outcome):
        return (self._wanted[rows @ self._strides + self._offsets] == outcome).sum(axis=1)

    def cover(self, row, outcome):
        places = row @ self._strides + self._offsets
        self._wanted[places[self._wanted[places] == outcome]] = 0


def _best_row(fixed, outcome, missing, random):
    """A case with the `fixed` values and this outcome, which no change of one value would make cover more."""
    free = [axis for axis in range(len(_SHAPE)) if axis not in fixed]
    possible = _outcomes()[tuple(fixed.get(axis, slice(None)) for axis in range(len(_SHAPE)))] == outcome
    rows = np.tile([fixed.get(axis, 0) for axis in range(len(_SHAPE))], (_STARTS, 1))
    starts = random.choice(np.flatnonzero(possible), _STARTS)
    rows[:, free] = np.transpose(np.unravel_index(starts, possible.shape))
    axes, values = np.transpose([(axis, value) for axis in free for value in range(_SHAPE[axis])])
    row, most = None, 0
    while (gains := missing.gain(rows, outcome)).max() > most:
        row, most = rows[gains.argmax()], gains.max()
        rows = np.tile(row, (len(axes), 1))
        rows[np.arange(len(axes)), axes] = values
        rows = random.permutation(rows[_outcomes()[tuple(rows.T)] == outcome])
    return row


def _one_case_for_each_rule():
    """Where several rules apply, any of them may speak. So each needs a case in which it is the only one."""
    for outcome in (Outcome.REFUSED, Outcome.FALLS_BACK):
        alone = (_outcomes() == outcome) & (_how_many_apply(RULES[outcome]) == 1)
        for rule in RULES[outcome]:
            row = np.unravel_index((alone & _where(rule)).argmax(), _SHAPE)
            yield Case(*(values[i] for values, i in zip(DIMENSIONS.values(), row, strict=True)))
