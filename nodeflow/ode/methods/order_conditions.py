"""Butcher's order conditions: one linear equation in a method's weights for each rooted tree."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

Tree = tuple["Tree", ...]  # the sorted subtrees of the root
Rows = Sequence[Sequence[float]]

TOLERANCE = 1e-9


class Condition(NamedTuple):
    """Weights `b` meet the condition if `dot(b, stages) == target`."""

    stages: list[float]
    target: float
    symmetry: int  # divides this tree's term of the local error


def conditions(a: Rows, order: int) -> list[Condition]:
    """The conditions that `order` adds, for the stage matrix `a`."""

    @cache
    def stages(tree: Tree) -> list[float]:
        return [math.prod(dot(row, stages(subtree)) for subtree in tree) for row in a]

    return [Condition(stages(tree), 1 / _density(tree), _symmetry(tree)) for tree in _trees(order)]


def order_of(a: Rows, weights: Sequence[float], at_most: int) -> int:
    """The order to which `weights` give the solution at the end of a step."""
    for order in range(1, at_most + 1):
        for stages, target, _ in conditions(a, order):
            if not abs(dot(weights, stages) - target) <= TOLERANCE:
                return order - 1
    return at_most


def dot(row: Sequence[float], column: Sequence[float]) -> float:
    """A dot product in which the shorter side counts as padded with zeros."""
    return math.fsum(x * y for x, y in zip(row, column, strict=False))


@cache
def _trees(nodes: int) -> list[Tree]:
    if nodes == 1:
        return [()]
    return sorted({grown for tree in _trees(nodes - 1) for grown in _with_one_more_leaf(tree)})


def _with_one_more_leaf(tree: Tree) -> Iterator[Tree]:
    yield tuple(sorted((*tree, ())))
    for i, subtree in enumerate(tree):
        for grown in _with_one_more_leaf(subtree):
            yield tuple(sorted((*tree[:i], grown, *tree[i + 1 :])))


def _size(tree: Tree) -> int:
    return 1 + sum(map(_size, tree))


def _density(tree: Tree) -> int:
    return _size(tree) * math.prod(map(_density, tree))


def _symmetry(tree: Tree) -> int:
    return math.prod(math.factorial(n) * _symmetry(subtree) ** n for subtree, n in Counter(tree).items())
