"""Linear stability of explicit methods on z' = lambda z, and estimating lambda from their stages.

See Hairer and Wanner, Solving Ordinary Differential Equations II, IV.2.
"""

import math
from collections.abc import Sequence
from itertools import combinations, zip_longest
from typing import NamedTuple

from numpy.polynomial import Polynomial

from nodeflow.ode.methods.order_conditions import Rows, dot

_SAME_TIME = 1e-12


class StageDifference(NamedTuple):
    """The weights of a difference of a step's slopes, and of the same difference of the stages' states.

    The field's dependence on time cancels, so the difference of slopes is the Jacobian times the difference
    of states. As in a power iteration, both are dominated by the fastest mode that is present in the
    solution.

    Attributes:
        of_slopes: The weight of each stage in the difference of slopes.
        of_end_slope: The weight of the next step's first stage, if this step's own stages are too few.
        of_states: The weight of each stage in the difference of states, divided by the step size.
    """

    of_slopes: tuple[float, ...]
    of_end_slope: float
    of_states: tuple[float, ...]


def stage_difference(a: Rows, b: Sequence[float]) -> StageDifference:
    """Use two stages at the same time if there are any, and otherwise the divided difference of all."""
    rows = list(a) if (*a[-1], 0.0) == tuple(b) else [*a, b]
    times = [math.fsum(row) for row in rows]
    pairs = [(i, j) for i, j in combinations(range(len(rows)), 2) if abs(times[i] - times[j]) < _SAME_TIME]
    if pairs:
        first, second = max(pairs, key=lambda pair: (pair[1] < len(a), pair))
        weights = [float((i == second) - (i == first)) for i in range(len(rows))]
    else:
        weights = [1 / math.prod(own - other for other in times if other != own) for own in times]
        weights = [weight / max(map(abs, weights)) for weight in weights]
    columns = [dot(column, weights) for column in zip_longest(*rows, [0.0] * len(a), fillvalue=0.0)]
    return StageDifference(tuple(weights[: len(a)]), math.fsum(weights[len(a) :]), tuple(columns))


def stability_function(a: Rows, b: Sequence[float]) -> Polynomial:
    """The factor by which a step multiplies z, as a function of the step size times lambda."""
    coefficients, stages = [1.0], [1.0] * len(a)
    for _ in a:
        coefficients.append(dot(b, stages))
        stages = [dot(row, stages) for row in a]
    return Polynomial(coefficients)
