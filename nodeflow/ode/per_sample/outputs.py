"""Each sample's solution at its own output times."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.per_sample.clock import SampleTimes
from nodeflow.ode.per_sample.stepper import SampleStepper
from nodeflow.ode.step.outputs import BatchedOutputs, stage_weights
from nodeflow.ode.step.stepper import Step


class SampleOutputs(BatchedOutputs):
    """An output is one sample at one time. Outputs are numbered in the order in which steps reach them.

    Args:
        stepper: What makes the steps.
        times: The output times without the first and the last, as `[times, batch]`.
        perturbations: Zeros that carry the gradient of `times`, if they need one.
        event_fractions: As for `BatchedOutputs`.
    """

    def __init__(
        self,
        stepper: SampleStepper,
        times: SampleTimes,
        perturbations: Tensor | None,
        event_fractions: Sequence[float],
    ) -> None:
        self._stepper, self._clock = stepper, stepper.clock
        # The last rows are for an event's outputs. They are infinite until the event has been found.
        unknown = np.tile(self._clock.direction * np.inf, (len(event_fractions) + 1, 1))
        self._times = self._due = np.vstack([times, unknown])
        perturbations = (
            None
            if perturbations is None
            else torch.cat([perturbations, perturbations.new_zeros(unknown.shape)])
        )
        super().__init__(perturbations, event_fractions)
        self._keys = self._sortable(self._times).T.ravel()
        self._next_key = np.arange(times.shape[1]) * len(self._times)  # each sample's first unclaimed one
        self._claimed = 0
        self._time_of, self._sample_of = np.empty((2, self._times.size), dtype=np.int64)

    def stop_at(self, t: SampleTimes, step: Step) -> None:
        """For the samples that have met their event at `t`, move all later outputs to that time."""
        later = self._clock.stopped & (self._clock.direction * (self._due - t) > 0)
        self._times, self._due = np.where(later, t, self._times), np.where(later, t, self._due)
        self._keys = self._sortable(self._due).T.ravel()
        for row, fraction in enumerate(self._event_fractions, start=-len(self._event_fractions) - 1):
            np.copyto(self._times[row], step.t0 + fraction * (step.t1 - step.t0), where=later[row])

    def take_outputs_in(self, step: Step) -> range:
        first = self._claimed
        if step.interpolant is not None:
            reached = self._keys.searchsorted(self._sortable(step.t1), side="right")
            counts = (reached - self._next_key) * (step.t0 != step.t1)
            self._next_key += counts
            self._claimed += int(counts.sum())
        if self._claimed > first:
            keys = np.arange(self._claimed - first) + np.repeat(self._next_key - counts.cumsum(), counts)
            inside = slice(first, self._claimed)
            self._sample_of[inside], self._time_of[inside] = np.divmod(keys, len(self._times))
            self._stepper.prepare_interpolation(step)
        return range(first, self._claimed)

    def interpolate(self, batch: Sequence[tuple[Step, range]]) -> Tensor:
        steps, like = [step for step, _ in batch], batch[0][0].z0
        inside = slice(batch[0][1].start, batch[-1][1].stop)
        place = self._time_of[inside], self._sample_of[inside]
        times = torch.from_numpy(self._times[place])
        if self._perturbations is not None:
            times = times + self._perturbations[place]
        owner = np.repeat(np.arange(len(steps)), [len(indices) for _, indices in batch])
        chosen = torch.from_numpy(owner * len(like) + place[1])  # among the rows of all the steps
        t0 = torch.cat([self._clock.exact(step.t0) for step in steps]).index_select(0, chosen)
        t1 = torch.cat([self._clock.exact(step.t1) for step in steps]).index_select(0, chosen)
        weights, at_end = stage_weights(steps[0], times, t0, t1)

        states = torch.cat([*(step.z0 for step in steps), *(step.z1 for step in steps)])
        start = states.index_select(0, (chosen + at_end * (len(states) // 2)).to(like.device))
        slopes = torch.cat([step.slopes for step in steps if step.slopes is not None], dim=1)
        weights = weights.T.to(self._clock.dtype).to(like.device)
        weights = weights.view(*weights.shape, *[1] * (like.dim() - 1))
        return start + (weights * slopes.index_select(1, chosen.to(like.device))).sum(0)

    def arrange(self, pieces: list[Tensor], start: Tensor) -> Tensor:
        """The outputs as `[times, batch, ...]`, with the event's last. If no step reached one, `start`."""
        claimed = slice(self._claimed)
        source = np.tile(self._claimed + np.arange(len(start)), (len(self._times), 1))
        source[self._time_of[claimed], self._sample_of[claimed]] = np.arange(self._claimed)
        outputs = torch.cat([*filter(len, pieces), start])
        chosen = outputs.index_select(0, torch.from_numpy(source).flatten().to(start.device))
        return chosen.view(len(source), *start.shape)

    def _sortable(self, t: SampleTimes) -> np.ndarray:
        """Complex numbers, which NumPy orders by sample and then by time, so that one search serves all."""
        keys = np.empty(t.shape, dtype=np.complex128)
        keys.real, keys.imag = np.arange(t.shape[-1]), self._clock.direction * t
        return keys
