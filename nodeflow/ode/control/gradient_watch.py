"""Deciding which steps must meet the tolerances in their gradient too.

Step control sees the state's error. Where the state rests, or moves along a line or a parabola, that error is
zero however long the step, while the error of the step's derivative is not. Measuring the latter costs
several steps, so by default it is done only where the motion looks unlike that of an ordinary field.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.step.tolerance import Levels
from nodeflow.ode.torch_internals import has_derivative


@dataclass(frozen=True)
class Suspicion:
    """When a step's gradient is measured.

    A field of rate r that moves a state by a share s of its size changes it by s r h in a step of size h,
    and bends its path by s (r h)^2 / 2. So the two give s, the swing, and r h, which predicts the error.

    Args:
        level: The relative tolerance, or the absolute one where there is none.
        always: Measure every step.
        wakes_below: An error ratio below this starts the watch, as the start of a solve does.
        rests_above: An accepted step with a larger one ends it,
        outweighs: unless the gradient's ratio is so many times the state's.
        few_elements: In a state of at most so many, one element at rest is suspect too.
        least_swing: A state that swings less is nearly at rest.
        most_swing: A larger swing means nearly a straight line.
        too_good: An error below this share of the predicted one means nearly a polynomial.
        vouches_for: A step that is ordinary, or passes widely, clears so many that are no longer.
    """

    level: float
    always: bool = False
    wakes_below: float = 1e-6
    rests_above: float = 1e-2
    outweighs: float = 10.0
    few_elements: int = 32
    least_swing: float = 1e-2
    most_swing: float = 8.0
    too_good: float = 1e-3
    vouches_for: int = 8

    @classmethod
    def at(cls, rtol: Levels, atol: Levels, always: bool = False) -> "Suspicion":
        return cls(_largest(rtol) or _largest(atol), always)


def _largest(levels: Levels) -> float:
    if isinstance(levels, Tensor):
        return float(levels.detach().max())
    return max(map(_largest, levels), default=0.0) if isinstance(levels, Sequence) else float(levels)


class Tangent(Protocol):
    """The solution's derivative in one direction, carried from step to step."""

    def measure(self, stepper: Stepper, step: Step, rows: Any, carried: Any) -> Sequence[Tensor]:
        """Its error ratio and stiffness in `step`, for some rows. It starts afresh where not `carried`."""

    def keep(self, rows: Any) -> None:
        """Move these rows on to the end of that step."""


class GradientWatch:
    """It takes numbers, or arrays with an element for each sample."""

    def __init__(
        self, settings: Suspicion, stepper: Stepper, read: Callable[..., Any], given_start: bool
    ) -> None:
        self._settings, self._stepper, self._read = settings, stepper, read
        # An estimated first step is short, so an error that shows is proof enough there.
        self._first_limit = 1.0 if given_start or settings.always else settings.rests_above
        self._awake: Any = np.False_
        self._at_start: Any = np.True_
        self._carried: Any = np.False_
        self._vouched_size: Any = 0.0
        self._vouched_steps: Any = 0
        self._any_awake = True

    def readings(self, step: Step) -> list[Tensor]:
        """What `judge` will probably need, to be read from the device along with the error ratio."""
        return (
            self._motion(step)
            if self._any_awake and has_derivative(step.z1) and not self._settings.always
            else []
        )

    def judge(self, step: Step, ratio: Any, motion: Sequence[Any]) -> tuple[Any, Any]:
        """The error ratio and the stiffness of the step's gradient, or 0 where they were not measured."""
        settings = self._settings
        asleep = not self._any_awake and type(ratio) is float and ratio > settings.wakes_below
        if asleep or not has_derivative(step.z1):
            return 0.0, 0.0
        size, ratio = np.abs(np.asarray(step.t1) - np.asarray(step.t0)), np.asarray(ratio)
        passed = (size > 0) & (ratio <= 1)
        watched = passed & (
            self._awake | (ratio <= np.where(self._at_start, self._first_limit, settings.wakes_below))
        )
        vouched = (self._vouched_steps > 0) & (size <= 1.01 * self._vouched_size)
        suspect = watched & ~vouched
        if not settings.always and (suspect & ~self._carried).any():
            suspect &= self._carried | ~self._is_ordinary(ratio, *motion or self._read(*self._motion(step)))

        own, stiffness, tangent = 0.0 * size, 0.0, self._stepper.tangent
        if suspect.any():
            own, stiffness = self._read(*tangent.measure(self._stepper, step, suspect, self._carried))
            suspect &= np.isfinite(own)  # no step size mends a derivative that does not exist
            own, stiffness = np.where(suspect, [own, stiffness], 0.0)
            tangent.keep(suspect & (own <= 1))
        self._note(passed & (own <= 1), watched, suspect, vouched, size, ratio, own)
        return own, stiffness

    def _note(
        self, accepted: Any, watched: Any, suspect: Any, vouched: Any, size: Any, ratio: Any, own: Any
    ) -> None:
        settings = self._settings
        awake = watched & (
            (ratio < settings.rests_above) | (own > settings.outweighs * ratio) | settings.always
        )
        self._awake = np.where(accepted, awake, self._awake | watched)
        self._carried = np.where(accepted, awake & suspect, self._carried)
        self._at_start = self._at_start & ~accepted
        self._any_awake = bool(((self._awake | self._at_start) & (size > 0)).any())
        if not settings.always:
            vouches = accepted & watched & ~vouched & (own < settings.rests_above)
            self._vouched_size = np.where(vouches, size, self._vouched_size)
            self._vouched_steps = np.where(
                vouches, settings.vouches_for, self._vouched_steps - (accepted & watched)
            )

    @torch.no_grad()
    def _motion(self, step: Step) -> list[Tensor]:
        """The lengths of the step's change, of its bend (0 if an element rests), and of the tolerance."""
        tolerance, clock = self._stepper.tolerance, self._stepper.clock
        layout, change = tolerance.layout, step.z1 - step.z0
        bend = torch.addcmul(change, layout.spread(clock.tensor(step.t0 - step.t1)), step.start_slope)
        parts = (change, bend, tolerance.scale(step.z0))
        if layout.batch or sum(layout.sizes) <= self._settings.few_elements:
            lengths = [torch.linalg.vector_norm(layout.flat(part), dim=-1) for part in parts]
        else:  # flattening would copy a channels-last state
            lengths = [torch.linalg.vector_norm(part) for part in parts]
        if sum(layout.sizes) <= self._settings.few_elements:
            lengths[1] = lengths[1] * layout.flat((change != 0) | (bend != 0)).all(-1)
        return lengths

    def _is_ordinary(self, ratio: Any, change: Any, bend: Any, scale: Any) -> Any:
        settings, order = self._settings, self._stepper.tableau.error_order
        with np.errstate(all="ignore"):
            size = np.asarray(scale) / settings.level
            # At a turning point the bend is all that shows of the motion.
            swing = (np.maximum(change, bend) / size) ** 2 / (2 * bend / size)
            predicted = (2 * bend / size) ** (order / 2) / math.factorial(order) / settings.level
        return (
            (settings.least_swing < swing)
            & (swing < settings.most_swing)
            & (ratio >= settings.too_good * predicted)
        )
