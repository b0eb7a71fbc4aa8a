"""The solution at the output times that lie between the ends of the interval."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence

import torch
from torch import Tensor

from nodeflow.ode.field.function import without_autocast
from nodeflow.ode.field.state import is_batch_full
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.time.clock import Time
from nodeflow.ode.time.traced import Traced, exact, vector

# Small states are interpolated many steps at a time, since the cost is then all overhead.
_BATCH_ELEMENTS = 4096
_BATCH_STEPS = 24


class BatchedOutputs(ABC):
    """Interpolates outputs, which are numbered in the order in which the steps reach them.

    Args:
        perturbations: Zeros that carry the gradient of the output times, if they need one.
        event_fractions: Where an event's step gives further outputs, which come before the event's own.
    """

    def __init__(self, perturbations: Tensor | None, event_fractions: Sequence[float]) -> None:
        self.need_last_state = True  # whether an output still needs the state that the solve has reached
        self._perturbations, self._event_fractions = perturbations, event_fractions
        self._pending: list[tuple[Step, range]] = []
        self._done: list[Tensor] = []

    @property
    def count_for_event(self) -> int:
        """How many outputs an event adds: one at each fraction of its step, and the last at its own time."""
        return len(self._event_fractions) + 1

    @property
    def time_gradients(self) -> list[Tensor]:
        return [] if self._perturbations is None else [self._perturbations]

    @abstractmethod
    def stop_at(self, t: Time, step: Step) -> None:
        """Make `t`, which lies in `step` and needs no gradient, the last output time."""

    @abstractmethod
    def take_outputs_in(self, step: Step) -> range:
        """The numbers of the outputs that fall in this step, which is the next accepted one."""

    @abstractmethod
    def interpolate(self, batch: Sequence[tuple[Step, range]]) -> Tensor:
        """The outputs in some consecutive steps of one method."""

    def add(self, step: Step, inside: range) -> None:
        self.need_last_state = bool(inside)
        if inside:
            if self._pending and self._pending[0][0].interpolant is not step.interpolant:
                self._flush()
            self._pending.append((step, inside))
            if is_batch_full(len(self._pending), step.z0, _BATCH_STEPS, _BATCH_ELEMENTS):
                self._flush()

    def collect(self) -> list[Tensor]:
        """The outputs of the steps added since the last call, in pieces."""
        self._flush()
        done, self._done = self._done, []
        return done

    @staticmethod
    def joined(pieces: list[Tensor], like: Tensor) -> Tensor:
        """Pieces of outputs as one tensor, which is empty if there are none."""
        return torch.cat(pieces) if pieces else like.new_empty(0, *like.shape)

    def _flush(self) -> None:
        if self._pending:
            self._done.append(self.interpolate(self._pending))
            self._pending = []


class Outputs(BatchedOutputs):
    """The whole state at each of `times`, which are the output times without the first and the last.

    A piece may also be a single state, so that outputs which need no stages are copied only once.
    """

    def __init__(
        self,
        stepper: Stepper,
        times: list[float],
        perturbations: Tensor | None,
        event_fractions: Sequence[float] = (),
    ) -> None:
        super().__init__(perturbations, event_fractions)
        self.times, self._stepper = times, stepper
        self._ascending = times if stepper.clock.direction > 0 else [-t for t in times]
        self._claimed = 0

    def stop_at(self, t: float, step: Step) -> None:
        key = self._stepper.clock.direction * t
        count = bisect_right(self._ascending, key)
        t0, t1 = float(step.t0), float(step.t1)
        added = [*(t0 + fraction * (t1 - t0) for fraction in self._event_fractions), t]
        self.times, self._ascending = self.times[:count] + added, self._ascending[:count] + [key] * len(added)
        if self._perturbations is not None:
            self._perturbations = torch.cat(
                [self._perturbations[:count], self._perturbations.new_zeros(len(added))]
            )

    def take_outputs_in(self, step: Step) -> range:
        first = self._claimed
        self._claimed = bisect_right(self._ascending, self._stepper.clock.direction * float(step.t1), first)
        if self._claimed > first and step.interpolant is not None:
            self._stepper.prepare_interpolation(step)
        return range(first, self._claimed)

    def add(self, step: Step, inside: range) -> None:
        if step.interpolant is not None:
            super().add(step, inside)
            return
        self.need_last_state = bool(inside)
        for index in inside:
            self._done.append(self._on_chord(step, index))

    @staticmethod
    def joined(pieces: list[Tensor], like: Tensor) -> Tensor:
        if set(map(Tensor.dim, pieces)) == {like.dim()}:
            return torch.stack(pieces)
        return BatchedOutputs.joined([x.unsqueeze(0) if x.dim() == like.dim() else x for x in pieces], like)

    def interpolate(self, batch: Sequence[tuple[Step, range]]) -> Tensor:
        if batch[0][0].interpolant is None:
            return torch.stack([self._on_chord(step, index) for step, inside in batch for index in inside])
        steps = [step for step, _ in batch]
        inside = slice(batch[0][1].start, batch[-1][1].stop)
        times = torch.tensor(self.times[inside], dtype=torch.float64, device="cpu")
        if self._perturbations is not None:
            times = times + self._perturbations[inside]
        owner = torch.tensor([i for i, (_, indices) in enumerate(batch) for _ in indices], device="cpu")
        ends = vector([t for step in steps for t in (step.t0, step.t1)], torch.float64, "cpu")
        t0, t1 = ends.view(-1, 2)[owner].unbind(1)
        weights, at_end = stage_weights(steps[0], times, t0, t1)
        like = steps[0].z0
        matrix = weights.new_zeros(len(times), len(steps), weights.shape[1], dtype=like.dtype)
        matrix[torch.arange(len(times), device="cpu"), owner] = weights.to(like.dtype)

        states = torch.stack([z for step in steps for z in (step.z0, step.z1)]).reshape(2 * len(steps), -1)
        slopes = torch.cat([step.slopes for step in steps if step.slopes is not None])
        with without_autocast(like.device.type):
            start = states.index_select(0, (2 * owner + at_end).to(like.device))
            outputs = torch.addmm(start, matrix.flatten(1).to(like.device), slopes.reshape(len(slopes), -1))
        return outputs.view(len(times), *like.shape)

    def _on_chord(self, step: Step, index: int) -> Tensor:
        t = (
            self.times[index]
            if self._perturbations is None
            else Traced(self.times[index], self._perturbations[index])
        )
        if t == step.t1 and type(t) is type(step.t1) is float:
            return step.z1
        elapsed, length = t - step.t0, step.t1 - step.t0
        if isinstance(elapsed, Traced) or isinstance(length, Traced):
            fraction = (exact(elapsed) / exact(length)).to(step.z0.dtype).to(step.z0.device)
            return torch.lerp(step.z0, step.z1, fraction)
        return torch.lerp(step.z0, step.z1, elapsed / length)


def stage_weights(step: Step, times: Tensor, t0: Tensor, t1: Tensor) -> tuple[Tensor, Tensor]:
    """For outputs in steps like `step`: the weights of the stages, and whether they add to its end."""
    # An output at a step's end is measured from there, which makes it that state exactly.
    at_end = times == t1
    assert step.interpolant is not None
    polynomials = times.new_tensor(step.interpolant.weights)
    powers = ((times - t0) / (t1 - t0)).unsqueeze(1).expand(-1, len(polynomials)).cumprod(1)
    return (powers - at_end.unsqueeze(1).double()) @ polynomials * (t1 - t0).unsqueeze(1), at_end
