"""The arithmetic of one Runge-Kutta step. It is the same code eagerly and compiled."""

from collections.abc import Sequence
from functools import cache
from itertools import zip_longest
from typing import NamedTuple

import torch
from torch import Tensor

from nodeflow.ode.field.function import Evaluate
from nodeflow.ode.methods.tableau import Tableau, stage_time
from nodeflow.ode.step.tolerance import Tolerance

NEGLIGIBLE = 1e-13  # a smaller weight is a rounded zero


class Sum(NamedTuple):
    """A weighted sum of slopes without its zero terms: `scale * (k[first] + sum(weight * k[i]))`.

    This form takes one fused operation for each term, and rounds to the precision of the state only once.
    """

    scale: float
    first: int
    others: tuple[tuple[int, float], ...]

    @classmethod
    def of(cls, weights: Sequence[float]) -> "Sum":
        (first, scale), *others = [(i, w) for i, w in enumerate(weights) if abs(w) > NEGLIGIBLE] or [(0, 0.0)]
        return cls(scale, first, tuple((i, weight / scale) for i, weight in others))

    @classmethod
    def of_difference(cls, weights: Sequence[float], others: Sequence[float]) -> "Sum":
        return cls.of([x - y for x, y in zip_longest(weights, others, fillvalue=0.0)])

    def value(self, slopes: Sequence[Tensor]) -> Tensor:
        total = slopes[self.first] * self.scale
        for i, weight in self.others:
            total = torch.add(total, slopes[i], alpha=weight * self.scale)
        return total

    def added_to(self, z: Tensor, h: float | Tensor, slopes: Sequence[Tensor]) -> Tensor:
        total = slopes[self.first]
        for i, weight in self.others:
            total = torch.add(total, slopes[i], alpha=weight)
        if isinstance(h, float):  # this check is several times quicker than that for a tensor
            return torch.add(z, total, alpha=h * self.scale)
        return torch.addcmul(z, total, h, value=self.scale)


class Scheme(NamedTuple):
    """A tableau, cut down to what one kind of step needs."""

    stages: tuple[Sum, ...]  # without the first, and without one at the step's end
    solution: Sum
    end_slope: bool  # whether the derivative at the step's end is a stage
    error: Sum | None
    dense: bool  # whether the slopes are wanted, for outputs inside the step
    fractions: tuple[float, ...]  # of the step, at which each stage after the first is evaluated
    copies_state: bool  # whether the field gets a copy of the step's end, in case it works in place


@cache
def scheme_of(
    tableau: Tableau, adaptive: bool, dense: bool, *, replay: bool = False, copies_state: bool = True
) -> Scheme:
    rows, end_slope = list(tableau.a[1:]), tableau.first_same_as_last
    if end_slope and replay and not dense:
        rows, end_slope = rows[:-1], False
    error = None
    if adaptive and tableau.b_embedded is not None:
        error = Sum.of_difference(tableau.b, tableau.b_embedded)
    stages = tuple(map(Sum.of, rows[:-1] if end_slope else rows))
    return Scheme(
        stages, Sum.of(tableau.b), end_slope, error, dense, tuple(map(stage_time, rows)), copies_state
    )


Advance = tuple[Tensor, Tensor | None, Tensor | None, Tensor | None, *tuple[Tensor, ...]]


def advance(
    evaluate: Evaluate,
    scheme: Scheme,
    tolerance: Tolerance,
    trace_error: bool,
    times: Sequence[Tensor] | Tensor,
    h: float | Tensor,
    z0: Tensor,
    slope: Tensor,
) -> Advance:
    """The state after one step and, as the scheme asks, the slope there, all slopes and the error ratio.

    With the error ratio come the slopes of the stages inside the step, which show how stiff the field is.
    """
    slopes = [slope]
    for i, stage in enumerate(scheme.stages):
        slopes.append(evaluate(times[i], stage.added_to(z0, h, slopes)))
    z1 = scheme.solution.added_to(z0, h, slopes)
    inner, end_slope, ratio = slopes[1:] if scheme.error else [], None, None
    if torch.compiler.is_compiling():  # only the controllers read them
        inner = [slope.detach() for slope in inner]
    if scheme.end_slope:
        end_slope = evaluate(times[len(scheme.stages)], z1.clone() if scheme.copies_state else z1)
        slopes.append(end_slope)
    if scheme.error is not None:
        ratio = error_ratio(scheme.error, tolerance, trace_error, h, z0, z1, slopes)
    return z1, end_slope, torch.stack(slopes) if scheme.dense else None, ratio, *inner


def error_ratio(
    error: Sum,
    tolerance: Tolerance,
    trace_error: bool,
    h: float | Tensor,
    z0: Tensor,
    z1: Tensor,
    slopes: Sequence[Tensor],
) -> Tensor:
    with torch.set_grad_enabled(trace_error):
        # z1 - z1 is zero unless z1 has overflowed, which would otherwise make any error look small.
        return tolerance.ratio(error.added_to(z1 - z1, h, slopes), z0, z1)
