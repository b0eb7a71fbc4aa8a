"""Fixed steps, on a grid for each sample."""

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.control.failures import in_sample, non_finite_fixed_step
from nodeflow.ode.control.fixed import GridSteps
from nodeflow.ode.errors import MaxStepsError
from nodeflow.ode.field.state import Layout, is_true
from nodeflow.ode.per_sample.clock import SampleClock, SampleTimes
from nodeflow.ode.step.stepper import Step
from nodeflow.ode.torch_internals import as_array


class SampleGridController:
    """Accepts every step, and looks at the device only when the solve is over."""

    warm_step = None

    def __init__(self, settings: GridSteps, clock: SampleClock, layout: Layout) -> None:
        self._clock, self._layout = clock, layout
        self._grids = [settings.grid(interval, []) for interval in clock.intervals]
        self._times = [clock.start]
        self._finite_steps = torch.zeros(len(clock.start), dtype=torch.int64, device=clock.device)

    def propose(self, t: SampleTimes, z: Tensor, slope: Tensor) -> SampleTimes:
        running, interval_of = self._clock.running(t), self._clock.interval_of
        ends = np.zeros(len(self._grids))
        for i in np.unique(interval_of[running]):
            try:
                ends[i] = next(self._grids[i])
            except MaxStepsError as error:
                self.finish()  # a NaN state never meets its event, so report that first
                raise in_sample(int((running & (interval_of == i)).argmax()), error) from None
        return np.where(running, ends[interval_of], t)

    def accepts(self, step: Step) -> bool:
        self._times.append(step.t1)
        reached = self._layout.where(step.t0 != step.t1, step.z1.detach(), step.z0.detach())
        self._finite_steps = self._finite_steps + self._layout.flat(reached).sum(1).isfinite()
        return True

    def finish(self) -> None:
        if not is_true((self._finite_steps < len(self._times) - 1).any()):
            return
        finite_steps = as_array(self._finite_steps)
        if finite_steps.ndim > 1:  # under vmap
            finite_steps = np.array([as_array(row).min() for row in self._finite_steps])
        failed = (finite_steps < len(self._times) - 1) & (self._times[0] != self._times[-1])
        if failed.any():
            i = int(failed.argmax())
            index = int(finite_steps[i])
            t0, t1 = (float(t[i]) for t in self._times[index : index + 2])
            raise in_sample(i, non_finite_fixed_step(index, t0, t1))
