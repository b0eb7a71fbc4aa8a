"""One step for each sample, in the same evaluations of the field."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.field.function import Evaluate
from nodeflow.ode.methods.stiff import RosenbrockTableau
from nodeflow.ode.per_sample.clock import Rows, SampleClock, SampleTimes
from nodeflow.ode.step.stepper import Step, Stepper

# An attempt with a larger error ratio may have met an overflow or the edge of the field's domain, even if its
# result is finite. One with a smaller ratio has stayed about as near to the solution as accepted steps do.
DIVERGED_RATIO = 10.0


class SampleStepper(Stepper):
    """Steps all rows together, and keeps those that take no step from touching the others' gradient.

    Their cotangent is zero, but zero times an infinite derivative is NaN, and the field sums it into its
    parameters' gradient. So the field sees such a row at its start, which it has to differentiate anyway.

    Args:
        start: The solve's first state.
        parts: Those of `Stepper`.
    """

    clock: SampleClock  # type: ignore[assignment]

    def __init__(self, start: Tensor, **parts: Any) -> None:
        super().__init__(**parts)
        self.layout = self.tolerance.layout
        # A row that never runs borrows the start of one that does, since its own may be anything.
        runs, self.start = self.clock.running(self.clock.start), start
        if runs.any() and not runs.all():
            self.start = start.where(self.flags(runs), start.detach()[int(runs.argmax())])
        self._idle_point = (
            self.clock.tensor(self.clock.leaving(self.clock.start)).detach(),
            self.start.detach(),
        )
        never = self.clock.direction * np.inf
        self._stiff_from = self.clock.start if isinstance(self.tableau, RosenbrockTableau) else never

    def flags(self, rows: Rows) -> Tensor:
        """`rows` as a tensor on the device, in a shape that broadcasts against the state."""
        return self.layout.spread(torch.from_numpy(rows).to(self.clock.device))

    def probe_with(self, field: Evaluate, t: Tensor, z: Tensor) -> Tensor:
        """A `probe` of another field."""
        own, self.field = self.field, field
        try:
            return self.probe(t, z)
        finally:
            self.field = own

    def first_slope(self, t: SampleTimes, z: Tensor) -> Tensor:
        return self._first_slope(self.clock.running(t), t, z)

    def probe_start(self, step: Step, rows: Rows, z: Tensor) -> Tensor:
        return self._only(rows, self.probe)(self.time_on_one_side(step.t0, leaving=True), z)

    def time_on_one_side(self, t: SampleTimes, leaving: bool) -> Tensor:
        time = self.clock.tensor(self.clock.leaving(t)) if leaving else self.clock.timing(t, t, [1.0])[0]
        return time.detach()

    def replay(self, t0: SampleTimes, t1: SampleTimes, z0: Tensor) -> Step:
        return self._step(t0, t1, z0, self._first_slope(t0 != t1, t0, z0), with_error=False)

    def accept(self, step: Step, rows: Rows | bool) -> None:
        """Accept the attempt in `rows`, and leave the other rows where they were."""
        super().accept(step, rows)
        if step.error is not None:
            step.diverged = bool(
                (~np.asarray(rows) & (step.t0 != step.t1) & (step.error > DIVERGED_RATIO)).any()
            )
        step.t1 = np.where(rows, step.t1, step.t0)
        self._hold_idle_rows(step)

    def change_to_stiff_method(self, t: SampleTimes, rows: Rows) -> None:
        self._stiff_from = np.where(rows, t, self._stiff_from)

    def is_stiff_at(self, t: SampleTimes) -> Rows:
        return self.clock.direction * t >= self.clock.direction * self._stiff_from

    def is_smooth_at(self, t: SampleTimes) -> Rows:
        return ~self.clock.are_jumps(t)

    def _step(self, t0: SampleTimes, t1: SampleTimes, z0: Tensor, slope: Tensor, with_error: bool) -> Step:
        moving, stiff = t0 != t1, self.is_stiff_at(t0)
        if not stiff[moving].any():
            step = self._explicit_step(t0, t1, z0, slope, with_error)
        elif stiff[moving].all():
            step = self._stiff_step(t0, t1, z0, slope, with_error)
        else:
            step = self._mixed_step(stiff, t0, t1, z0, slope, with_error)
        if not with_error:  # or else `accept` does it
            self._hold_idle_rows(step)
        return step

    def _mixed_step(
        self, stiff: Rows, t0: SampleTimes, t1: SampleTimes, z0: Tensor, slope: Tensor, with_error: bool
    ) -> Step:
        """Each method steps its own rows, and gives the other rows a step of no length."""
        assert self.switch is not None
        explicit = self._explicit_step(t0, np.where(stiff, t0, t1), z0, slope, with_error)
        implicit = self._stiff_step(t0, np.where(stiff, t1, t0), z0, slope, with_error)
        flags = self.flags(stiff)
        step = Step(t0, t1, z0, slope, None, torch.where(flags, implicit.z1, explicit.z1), None, None)
        if explicit.slopes is not None and implicit.slopes is not None:
            step.slopes = torch.cat([explicit.slopes.where(~flags, 0), implicit.slopes.where(flags, 0)])
            step.interpolant = self.switch.interpolant
        if explicit.error_ratio is not None and implicit.error_ratio is not None:
            by_row = flags.view(-1, *[1] * (explicit.error_ratio.dim() - 1))
            step.error_ratio = torch.where(by_row, implicit.error_ratio, explicit.error_ratio)
            step.further_ratios, step.stages = implicit.further_ratios, explicit.stages
        return step

    def _hold_idle_rows(self, step: Step) -> None:
        if (rows := np.not_equal(step.t0, step.t1)).all():
            return
        moving = self.flags(rows)
        step.z1 = torch.where(moving, step.z1, step.z0)
        if step.end_slope is not None:
            step.end_slope = torch.where(moving, step.end_slope, step.start_slope)

    def _first_slope(self, rows: Rows, t: SampleTimes, z: Tensor) -> Tensor:
        return self._only(rows, self.evaluate)(self.clock.tensor(self.clock.leaving(t)), z)

    def _within(self, t0: SampleTimes, t1: SampleTimes, evaluate: Evaluate) -> Evaluate:
        return self._only(t0 != t1, evaluate)

    def _only(self, rows: Rows, evaluate: Evaluate) -> Evaluate:
        if rows.all():
            return evaluate
        for_states, (idle_t, idle_z) = self.flags(rows), self._idle_point
        for_times = for_states.flatten()
        return lambda t, z: evaluate(torch.where(for_times, t, idle_t), torch.where(for_states, z, idle_z))

    def _timing(
        self, t0: SampleTimes, t1: SampleTimes, fractions: Sequence[float]
    ) -> tuple[list[Tensor], Tensor]:
        *times, h = self.clock.timing(t0, t1, fractions).unbind()
        return times, self.layout.spread(h)
