"""How trajectories with their own impulses and inputs are solved in one batch.

Each trajectory is cut into segments at its impulses, and one solve advances the next segment of every
trajectory. A change of inputs does not end a segment. Instead, each trajectory's time is stretched piecewise
linearly, so that its k-th change falls on the k-th knot of a common clock, where the solver ends a step.
"""

from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nodeflow.data.trajectories.base import Trajectory
from nodeflow.data.trajectories.exogenous import ExogenousInputs
from nodeflow.ode.step.stiff.hidden import rounding_correction

_NO_INPUTS = ExogenousInputs(np.zeros(0), {}, {})
_TIME_COLUMNS = 5  # a piece's knot, start time, dt/dclock, and lowest and highest time


class _Segment(NamedTuple):
    edges: np.ndarray  # the start time, the times at which inputs change, and the end time
    inputs: np.ndarray  # `u` and its slope on each piece between two edges
    impulse: np.ndarray | None  # `u` for the jump that begins the segment, if there is one
    first_row: int
    times: np.ndarray  # the times of the table's rows within the segment


class SegmentGroup:
    """The segments that a single solve integrates, one from each trajectory.

    Attributes:
        clock: The output times, [slots, trajectories]: each segment's start, its rows, and then its end.
        reads: For each row of the table in this group, its slot and its trajectory in `clock`.
        rows: The numbers of those rows in the schedule.
        knots: The times on the clock at which inputs change.
        pieces: The table that `time_and_inputs` reads, [trajectories, pieces, columns].
        dosed: Which segments begin with an impulse.
        starts: The time at which each segment begins.
        inputs: `u` at that time. `impulses` is the `u` that the jump gets.
    """

    def __init__(self, segments: Sequence[_Segment], width: int) -> None:
        self.dosed = np.array([segment.impulse is not None for segment in segments])
        self.starts = np.array([segment.edges[0] for segment in segments])
        self.inputs = np.stack([segment.inputs[0, :width] for segment in segments])
        self.impulses = np.stack([s.inputs[0, :width] if s.impulse is None else s.impulse for s in segments])
        self._segments, self._common = segments, _common_edges(segments)
        self.knots = self._common[1:-1]

        counts = np.array([len(segment.times) for segment in segments])
        self.clock = np.empty((counts.max() + 2, len(segments)))
        for member, segment in enumerate(segments):
            own = self._own_knots(segment)
            stretched = np.interp(segment.times, segment.edges, own) if len(self.knots) else segment.times
            self.clock[:, member] = own[-1]
            self.clock[0, member] = own[0]
            self.clock[1 : 1 + counts[member], member] = stretched.clip(max=own[-1])
        slots = np.arange(len(self.clock) - 1)[:, None]
        self._next_row = np.minimum(slots, counts) + [segment.first_row for segment in segments]
        slot, members = np.nonzero(slots < counts)
        self.reads = torch.from_numpy(slot + 1), torch.from_numpy(members)
        self.rows = self._next_row[slot, members]
        self.pieces = torch.zeros(0)

    def clock_until(self, last_rows: np.ndarray) -> np.ndarray:
        """The output times, cut off so that no trajectory is solved beyond its row in `last_rows`."""
        needed = np.where(self._next_row <= last_rows, self.clock[1:], -np.inf)
        return np.maximum.accumulate(np.concatenate([self.clock[:1], needed]))

    def time_of(self, member: int, clock: float) -> float:
        segment = self._segments[member]
        return float(np.interp(clock, self._own_knots(segment), segment.edges))

    def tabulate_pieces(self, count: int) -> None:
        """Fill in `pieces`. A segment with fewer than `count` pieces repeats its last one."""
        tables = []
        for segment in self._segments:
            own, begin, end = self._own_knots(segment), segment.edges[:-1], segment.edges[1:]
            rates = (end - begin) / np.maximum(np.diff(own), np.finfo(float).tiny)
            limits = np.nextafter(begin, end), np.nextafter(end, begin)
            table = np.column_stack([own[:-1], begin, rates, *limits, segment.inputs])
            tables.append(table[np.minimum(np.arange(count), len(table) - 1)])
        self.pieces = torch.from_numpy(np.stack(tables))

    def _own_knots(self, segment: _Segment) -> np.ndarray:
        return self._common[: len(segment.edges)] if len(self.knots) else segment.edges


class Schedule:
    """The segment groups of some trajectories, whose rows are numbered consecutively.

    Attributes:
        first_rows: The number of each trajectory's first row.
        times: The time of each row.
        inputs: `u` at each row.
        order: The permutation that sorts the groups' outputs by row number.
        varies: Whether `u` changes within a segment.
    """

    def __init__(self, trajectories: Sequence[Trajectory], stops: Sequence[float]) -> None:
        """`stops` are further times at which a step must end."""
        times = [trajectory.times.detach().cpu().numpy() for trajectory in trajectories]
        exogenous = [trajectory.drive or _NO_INPUTS for trajectory in trajectories]
        self.varies = exogenous[0].varies
        self.first_rows = np.cumsum([0, *map(len, times[:-1])])
        self.times = np.concatenate(times)
        inputs = [one.at(own, impulses=True)[0] for one, own in zip(exogenous, times, strict=True)]
        self.inputs = np.concatenate(inputs)
        by_trajectory = [
            _segments(one, own, first, stops if self.varies else ())
            for one, own, first in zip(exogenous, times, self.first_rows, strict=True)
        ]
        paddings = [_empty_segment_after(segments[-1]) for segments in by_trajectory]
        self.groups = []
        for segments in zip_longest(*by_trajectory):
            padded = [segment or padding for segment, padding in zip(segments, paddings, strict=True)]
            self.groups.append(SegmentGroup(padded, len(exogenous[0].names)))
        self.order = torch.from_numpy(np.concatenate([one.rows for one in self.groups]).argsort())
        if self.varies:
            most = max(len(one.knots) for one in self.groups) + 1
            for one in self.groups:  # each new shape must be compiled, so round up to a power of 4
                one.tabulate_pieces(next(4**power for power in range(1, 32) if 4**power >= most))


def time_and_inputs(
    clock: Tensor, knots: Tensor, pieces: Tensor, offsets: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's real time, dt/dclock and `u`. A row's pieces begin at its entry of `offsets`."""
    piece = pieces.index_select(0, offsets + torch.searchsorted(knots, clock.detach(), right=True))
    knot, begin, rate, low, high = piece[:, :_TIME_COLUMNS].unbind(1)
    levels, slopes = piece[:, _TIME_COLUMNS:].tensor_split(2, 1)
    elapsed = rate * (clock - knot)
    t = begin + elapsed
    # Rounding must not take the time across an edge, at which the equations may jump too.
    inside = t + rounding_correction(t.clamp(low, high) - t)
    return inside, rate, levels + slopes * elapsed[:, None]


def _segments(
    exogenous: ExogenousInputs, times: np.ndarray, first_row: int, stops: Sequence[float]
) -> list[_Segment]:
    first, last = times[0], times[-1]
    dosed = exogenous.impulse_times[(first <= exogenous.impulse_times) & (exogenous.impulse_times < last)]
    edges = np.unique(np.concatenate([[first, last], dosed, exogenous.breaks, stops]).clip(first, last))
    inputs = np.hstack(exogenous.at(edges, impulses=False))
    impulses = [None, *exogenous.at(dosed, impulses=True)[0]]
    places = pairwise(edges.searchsorted([first, *dosed, last]).tolist())
    # A measurement at the time of an impulse is taken before it, and so belongs to the earlier segment.
    rows = pairwise([0, *times.searchsorted(dosed, "right").tolist(), len(times)])
    segments = []
    for (i, j), (a, b), u in zip(places, rows, impulses, strict=True):
        own_edges = edges[i : j + 1] if j > i else edges[[i, i]]
        segments.append(_Segment(own_edges, inputs[i : max(j, i + 1)], u, first_row + a, times[a:b]))
    return segments


def _empty_segment_after(segment: _Segment) -> _Segment:
    end, next_row = segment.edges[[-1, -1]], segment.first_row + len(segment.times)
    return _Segment(end, segment.inputs[-1:], None, next_row, segment.times[:0])


def _common_edges(segments: Sequence[_Segment]) -> np.ndarray:
    """Each piece is as long as in the trajectory where it is longest, so step size limits hold for all."""
    widths = np.zeros(max(len(segment.edges) for segment in segments) - 1)
    for segment in segments if len(widths) > 1 else ():
        own = widths[: len(segment.edges) - 1]
        np.maximum(own, np.diff(segment.edges), out=own)
    start = min(segment.edges[0] for segment in segments)
    shortest = 64 * np.spacing(abs(start) + widths.sum())
    return start + np.cumsum([0, *np.maximum(widths, shortest)])
