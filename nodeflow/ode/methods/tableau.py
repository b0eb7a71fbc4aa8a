"""The Butcher tableau of an explicit Runge-Kutta method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nodeflow.ode.methods.interpolant import Interpolant, derive_interpolant
from nodeflow.ode.methods.order_conditions import TOLERANCE, order_of
from nodeflow.ode.methods.stability import StageDifference, stability_function, stage_difference


@dataclass(frozen=True)
class Tableau:
    """The Butcher tableau of an explicit Runge-Kutta method, checked against the order conditions.

    Pass one as a solver's `method`. The stage times are the row sums of `a`, and the interpolant for outputs
    between steps is derived from the coefficients.

    Args:
        a: One row for each stage. Row `i` weights the `i` stages before it, so the first is empty; rows
            padded with zeros to a square matrix are accepted too.
        b: The weights that advance the solution.
        order: The order of `b`.
        b_embedded: The weights of a second solution, of lower order. The difference between the two solutions
            is the error estimate. Without it, the method can take only fixed steps.
        name: The method's name in error messages.

    Raises:
        ValueError: If the method is not explicit, or its coefficients do not have the stated order.
    """

    a: Sequence[Sequence[float]]
    b: Sequence[float]
    order: int
    b_embedded: Sequence[float] | None = None
    name: str = "custom"

    def __post_init__(self) -> None:
        for stage, row in enumerate(self.a):
            if len(row) < stage or any(row[stage:]):
                raise ValueError(
                    f"Row {stage} of `a` must weight the {stage} earlier stages and no others (the first row "
                    f"is empty, and only explicit methods are supported), but it is {list(row)}."
                )
        object.__setattr__(self, "a", tuple(tuple(map(float, row[:i])) for i, row in enumerate(self.a)))
        self._store_weights("b", self.b)
        reached = order_of(self.a, self.b, self.order)
        if self.order < 1 or reached < self.order:
            raise ValueError(
                f"Tableau {self.name!r} claims order {self.order}, but meets the order conditions up to "
                f"order {reached}. Check its coefficients, and give them to full precision."
            )
        if self.b_embedded is not None:
            self._store_weights("b_embedded", self.b_embedded)
            if self.b_embedded == self.b or self.error_order < 2:
                raise ValueError("`b_embedded` must sum to 1 and differ from `b`.")

    def _store_weights(self, name: str, weights: Sequence[float]) -> None:
        if len(weights) != len(self.a):
            raise ValueError(
                f"`{name}` needs one weight for each of {len(self.a)} stages, not {len(weights)}."
            )
        object.__setattr__(self, name, tuple(map(float, weights)))

    @cached_property
    def error_order(self) -> int:
        """The power of the step size with which the error estimate shrinks."""
        return order_of(self.a, self.b_embedded or (), self.order) + 1

    @cached_property
    def first_same_as_last(self) -> bool:
        """Whether the last stage is the derivative at the step's end, and so the next step's first."""
        return (*self.a[-1], 0.0) == self.b

    @cached_property
    def stability_limit(self) -> float:
        """The largest h |lambda| at which steps of size h are stable on a decay z' = lambda z."""
        rates = np.linspace(0, 2 * len(self.a) ** 2 + 1, 100_000)  # s stages give a limit of at most 2 s^2
        return float(rates[np.argmax(np.abs(stability_function(self.a, self.b)(-rates)) > 1 + 1e-12) - 1])

    @cached_property
    def stage_difference(self) -> StageDifference:
        return stage_difference(self.a, self.b)

    @cached_property
    def error_constant(self) -> float:
        """For z' = lambda z, a step's error estimate is this times z (h lambda) ** error_order."""
        power = self.error_order
        constant = abs(self._coefficient(self.b, power) - self._coefficient(self.b_embedded or (), power))
        # On linear problems the two solutions may agree to a higher order, which would make this zero.
        return constant if constant > TOLERANCE else 1 / math.factorial(power)

    @cached_property
    def error_underestimate(self) -> float:
        """How much the error estimate understates the true error, or 1 if it does not.

        On z' = lambda z, it is the true error of 1 / (h lambda) steps, divided by one step's estimate.
        """
        power = self.error_order + 1
        return max(
            1.0, abs(1 / math.factorial(power) - self._coefficient(self.b, power)) / self.error_constant
        )

    def _coefficient(self, weights: Sequence[float], power: int) -> float:
        """The coefficient of (h lambda) ** power in the stability function of these weights."""
        return float(np.pad(stability_function(self.a, weights).coef, (0, 2))[power])

    @cached_property
    def interpolant(self) -> Interpolant:
        """The polynomial that gives the solution between the ends of a step."""
        return derive_interpolant(self.a, self.b, self.order, self.first_same_as_last)


def stage_time(row: Sequence[float]) -> float:
    """The fraction of a step at which the stage with this row of `a` is evaluated."""
    fraction = math.fsum(row)
    return 1.0 if abs(fraction - 1) < 1e-12 else fraction
