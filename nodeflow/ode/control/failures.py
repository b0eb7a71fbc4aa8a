"""What a failed solve tells the user. Every engine raises these."""

import math
from dataclasses import dataclass

from torch import Tensor

from nodeflow.ode.errors import MaxStepsError, NonFiniteError, SolverError, StepSizeError, mark


@dataclass(frozen=True)
class Progress:
    """How far an adaptive solve of [start, end] had come when it failed."""

    start: float
    end: float
    t: float
    z: Tensor
    size: float
    accepted: int
    rejected: int
    stiff_method: bool = False  # whether a stiff method was taking the steps

    def non_finite(self) -> SolverError:
        advice = (
            "Either the weights or the inputs hold NaN or infinity (lower the learning rate, or clip the "
            "gradients), or the solution blows up or leaves the field's domain here (end the interval "
            "earlier)."
        )
        if self.stiff_method:
            advice += " A stiff method also needs a finite Jacobian, which a root does not have at zero."
        if self._needs_finer_times:
            advice = f"{self._shift_the_time()} If that does not help: {advice}"
        return self._error(NonFiniteError, "The state or its derivative is non-finite", advice)

    def too_short(self, min_step: float) -> SolverError:
        if min_step:
            what = f"The tolerances need a step below min_step={min_step:g}"
            return self._error(StepSizeError, what, "Lower min_step, or loosen rtol and atol.")
        if self._needs_finer_times:
            advice = (
                f"{self._shift_the_time()} If that does not help, the solution blows up here, or the field "
                "is singular or has a jump that belongs in jump_times."
            )
        else:
            advice = (
                "The solution probably blows up here, or the field is singular: end the interval earlier or "
                "bound the field. If the field jumps here, list the time in jump_times. If the solution is "
                "only very fast here, shift the time so that this moment is zero. Otherwise loosen rtol and "
                "atol."
            )
        return self._error(StepSizeError, "The step size underflowed", advice)

    def out_of_steps(self, max_steps: float) -> SolverError:
        if math.isinf(self.end):
            advice = "Check that the event function crosses zero, give a finite end time, or raise max_steps."
            if not self.stiff_method:
                advice += " If the problem is stiff, use method='rodas5p' or method='auto'."
            return self._error(MaxStepsError, "No event had occurred", advice)
        if self.stiff_method:
            advice = (
                "The tolerances may be too tight for the state's precision, or the field may not be smooth: "
                "use float64, loosen rtol and atol, or raise max_steps."
            )
        else:
            advice = (
                "The problem is probably stiff: use method='rodas5p', or method='auto', which changes to it "
                "when needed. Or the tolerances are too tight for the state's precision: loosen rtol and "
                "atol, make the field smoother (weight decay helps), or raise max_steps."
            )
        return self._error(MaxStepsError, f"The solve used all of max_steps={max_steps:g}", advice)

    @property
    def _needs_finer_times(self) -> bool:
        """Whether the step is near the spacing of the times, which a start at zero would make far finer."""
        t, start = float(self.t), float(self.start)
        return 0 < self.size < 1000 * math.ulp(t) and 1000 * abs(t - start) < abs(t)

    def _shift_the_time(self) -> str:
        return (
            f"Times of this size are {math.ulp(self.t):.2g} apart, which is too coarse for the steps that "
            f"are needed: shift the time so that it starts at zero, by subtracting {self.start:.12g}."
        )

    def _error(self, kind: type[SolverError], what: str, advice: str) -> SolverError:
        largest = self.z.detach().abs().max().item() if self.z.numel() else 0.0
        error = kind(
            f"{what} at t={self.t:.9g} of [{self.start:.12g}, {self.end:.12g}] (step size {self.size:.3g}, "
            f"{self.accepted} steps accepted and {self.rejected} rejected, largest |z| {largest:.3g}). "
            f"{advice}",
            float(self.t),
        )
        mark(error, "stiff method", bool(self.stiff_method))
        return error


def non_finite_fixed_step(index: int, t0: float, t1: float) -> SolverError:
    return NonFiniteError(
        f"The state became non-finite in step {index + 1}, from t={t0:.6g} to t={t1:.6g} (step size "
        f"{abs(t1 - t0):.3g}). Either the weights or the inputs hold NaN or infinity (lower the "
        "learning rate, or clip the gradients), or the steps are too long to be stable (lower "
        "step_size, or let an adaptive method choose).",
        t0,
    )
