"""Step-size controllers, which decide from its error whether a step is accepted and how long the next is."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from nodeflow.ode.step.elementwise import Flags, Numbers, maximum, minimum, where

# A floor on the previous error ratio, so that an error near zero cannot shrink a later step.
LOWEST_REMEMBERED_RATIO = 1e-4


class Attempt(NamedTuple):
    """A step that has just been tried, as a step-size controller sees it.

    A controller is any callable that takes an `Attempt`, and returns whether to accept it and the size of the
    next attempt. Give it to `Solver(controller=...)`. `docs/extending.md` has an example and the rules.

    Attributes:
        t: The time at which the step starts.
        size: Its length, which is positive in either direction of time. It may be shorter than was asked for.
        error_ratio: Its estimated error in units of the tolerances, so that 1 or less meets them. It may be
            exactly 0, and is infinite if the result is not finite. If the solve has a gradient, the ratio is
            raised for a step that is too long for the gradient's accuracy or stability.
        previous_error_ratio: That of the last accepted step, or 1 before the first.
        order: The error ratio grows like the step size to this power, which need not be the method's order.
        z0: A copy of the state at the start. The members of a tuple or dict are flattened and joined. In the
            adjoint's backward solve, the state is flat and also holds the gradients.
        z1: The same at the end.
    """

    t: float
    size: float
    error_ratio: float
    previous_error_ratio: float
    order: int
    z0: Tensor
    z1: Tensor


StepSizeController = Callable[[Attempt], tuple[bool, float]]


@dataclass(frozen=True)
class PIController:
    """The controller of Hairer and Wanner, II.4 and IV.2. The attempt may hold floats or arrays.

    Args:
        gains: The exponents of this error and of the previous one, in units of 1 / order.
        safety: The next step aims at this share of the size that would just meet the tolerances.
    """

    gains: tuple[float, float] = (1.0, 0.0)
    safety: float = 0.9
    min_factor: float = 0.2
    max_factor: float = 10.0
    shrink_after_accepting: bool = True

    def __call__(self, attempt: Attempt) -> tuple[Flags, Numbers]:
        (gain, previous_gain), accepted = self.gains, attempt.error_ratio <= 1
        ratio = maximum(attempt.error_ratio, 1e-300)  # an error of zero allows the largest factor
        factor = self.safety * ratio ** (-where(accepted, gain, 1.0) / attempt.order)
        if previous_gain:
            previous = maximum(attempt.previous_error_ratio, LOWEST_REMEMBERED_RATIO)
            factor = factor * previous ** (accepted * previous_gain / attempt.order)
        factor = minimum(maximum(factor, self.min_factor), self.max_factor)
        if not self.shrink_after_accepting:
            factor = where(accepted, maximum(factor, 1.0), factor)
        return accepted, attempt.size * factor


class UserControllerAdapter:
    """Calls a user's controller with plain numbers, one sample at a time, and checks what it returns."""

    def __init__(self, controller: StepSizeController, samples: int) -> None:
        try:
            self._copies = [deepcopy(controller) for _ in range(samples)]
        except Exception as error:
            raise TypeError(
                f"Each solve needs its own copy of the controller, but copying it failed: {error}. A bound "
                "method copies its whole object, so use a plain function or a small class."
            ) from error

    def __call__(self, attempt: Attempt) -> tuple[Flags, Numbers]:
        z0, z1 = attempt.z0.detach().clone(), attempt.z1.detach().clone()
        if not isinstance(attempt.size, np.ndarray):
            return self._ask(0, attempt[:4], attempt.order, z0, z1)
        numbers = np.stack(np.broadcast_arrays(*attempt[:4]), axis=1)
        accepted, sizes = np.zeros(len(numbers), dtype=bool), np.zeros(len(numbers))
        for i in np.flatnonzero(attempt.size):
            accepted[i], sizes[i] = self._ask(i, numbers[i], attempt.order, z0[i], z1[i])
        return accepted, sizes

    def _ask(self, sample: int, numbers: Numbers, order: int, z0: Tensor, z1: Tensor) -> tuple[bool, float]:
        t, size, ratio, previous_ratio = map(float, numbers)
        answer = self._copies[sample](Attempt(t, size, ratio, previous_ratio, order, z0, z1))
        parts: Any = answer if isinstance(answer, tuple | list) else []
        plain = [x.item() if hasattr(x, "item") and math.prod(x.shape) == 1 else x for x in parts]
        if [*map(type, plain)] not in ([bool, float], [bool, int]):
            raise TypeError(
                "A controller must return whether it accepts the step and the size of the next, such as "
                f"(True, 0.1), not {answer!r}."
            )
        accepted, next_size = bool(plain[0]), float(plain[1])
        if math.isinf(ratio):  # always rejected; the user's formula may give a size of 0 or NaN here
            return False, next_size if 0 < next_size < size else PIController.min_factor * size
        if not next_size > 0:
            raise ValueError(
                f"The controller asked for a step of size {next_size} at t={t:.9g}. A size must be positive, "
                "also when time runs backwards."
            )
        return accepted, next_size
