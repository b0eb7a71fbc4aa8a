"""How trajectories with their own impulses and inputs are solved side by side.

Each trajectory is a lane, and is cut into legs at its impulses. A round solves the next leg of all lanes.
Changes of inputs do not end a round: each lane's time is stretched piece by piece, so that its k-th change
falls on the k-th knot of one common clock, at which the solver ends a step.
"""

from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nodeflow.data.trajectories.base import Trajectory
from nodeflow.data.trajectories.drive import Drive
from nodeflow.ode.step.stiff.hidden import rounding_correction

_NO_DRIVE = Drive(np.zeros(0), {}, {})
_TIME_COLUMNS = 5  # of a piece: its knot, its time then, the rate of its time, and the limits of that


class _Leg(NamedTuple):
    edges: np.ndarray  # its start, the changes of inputs, and its end
    inputs: np.ndarray  # `u` and then its slope, from each edge but the last
    impulse: np.ndarray | None  # `u` for the jump with which it begins
    first_row: int
    times: np.ndarray  # of its rows


class Round:
    """One solve.

    Attributes:
        clock: The output times, [slots, lanes]: the leg's start, its rows, and then its end.
        reads: The slot and the lane of each of its rows.
        rows: Their numbers in the schedule.
        knots: The times on the clock at which inputs change.
        pieces: What `moment` looks up, [lanes, pieces, columns].
        struck: Which lanes begin with a jump.
        starts: The time at which each lane begins.
        inputs: `u` at that time, and `impulses` the same for the jump.
    """

    def __init__(self, legs: Sequence[_Leg], width: int) -> None:
        self.struck = np.array([leg.impulse is not None for leg in legs])
        self.starts = np.array([leg.edges[0] for leg in legs])
        self.inputs = np.stack([leg.inputs[0, :width] for leg in legs])
        impulses = [leg.inputs[0, :width] if leg.impulse is None else leg.impulse for leg in legs]
        self.impulses = np.stack(impulses)
        self._legs, self._common = legs, _common_edges(legs)
        self.knots = self._common[1:-1]

        counts = np.array([len(leg.times) for leg in legs])
        self.clock = np.empty((counts.max() + 2, len(legs)))
        for lane, leg in enumerate(legs):
            own = self._own_knots(leg)
            stretched = np.interp(leg.times, leg.edges, own) if len(self.knots) else leg.times
            self.clock[:, lane] = own[-1]
            self.clock[0, lane], self.clock[1 : 1 + counts[lane], lane] = own[0], stretched.clip(max=own[-1])
        slots = np.arange(len(self.clock) - 1)[:, None]
        self._next_row = np.minimum(slots, counts) + [leg.first_row for leg in legs]
        slot, lanes = np.nonzero(slots < counts)
        self.reads, self.rows = (
            (torch.from_numpy(slot + 1), torch.from_numpy(lanes)),
            self._next_row[slot, lanes],
        )
        self.pieces = torch.zeros(0)

    def clock_until(self, last_rows: np.ndarray) -> np.ndarray:
        """The output times, with each lane stopping at its last row in use."""
        needed = np.where(self._next_row <= last_rows, self.clock[1:], -np.inf)
        return np.maximum.accumulate(np.concatenate([self.clock[:1], needed]))

    def time_of(self, lane: int, clock: float) -> float:
        leg = self._legs[lane]
        return float(np.interp(clock, self._own_knots(leg), leg.edges))

    def tabulate_pieces(self, count: int) -> None:
        """A lane with fewer than `count` repeats its last."""
        tables = []
        for leg in self._legs:
            own, begin, end = self._own_knots(leg), leg.edges[:-1], leg.edges[1:]
            rates = (end - begin) / np.maximum(np.diff(own), np.finfo(float).tiny)
            limits = np.nextafter(begin, end), np.nextafter(end, begin)
            table = np.column_stack([own[:-1], begin, rates, *limits, leg.inputs])
            tables.append(table[np.minimum(np.arange(count), len(table) - 1)])
        self.pieces = torch.from_numpy(np.stack(tables))

    def _own_knots(self, leg: _Leg) -> np.ndarray:
        return self._common[: len(leg.edges)] if len(self.knots) else leg.edges


class Schedule:
    """The rounds of some trajectories, whose rows are numbered one after another.

    Attributes:
        first_rows: The number of each lane's first row.
        times: The time of each row.
        inputs: `u` at each row.
        order: Where each row is among those that the rounds read.
        varies: Whether `u` changes within a round.
    """

    def __init__(self, trajectories: Sequence[Trajectory], stops: Sequence[float]) -> None:
        """`stops` are further times at which a step must end."""
        times = [trajectory.times.detach().cpu().numpy() for trajectory in trajectories]
        drives = [trajectory.drive or _NO_DRIVE for trajectory in trajectories]
        self.varies = drives[0].varies
        self.first_rows = np.cumsum([0, *map(len, times[:-1])])
        self.times = np.concatenate(times)
        inputs = [drive.at(own, impulses=True)[0] for drive, own in zip(drives, times, strict=True)]
        self.inputs = np.concatenate(inputs)
        lanes = [
            _legs(drive, own, first, stops if self.varies else ())
            for drive, own, first in zip(drives, times, self.first_rows, strict=True)
        ]
        self.rounds = [
            Round(
                [leg or _rest_after(own[-1]) for leg, own in zip(legs, lanes, strict=True)],
                len(drives[0].names),
            )
            for legs in zip_longest(*lanes)
        ]
        self.order = torch.from_numpy(np.concatenate([one.rows for one in self.rounds]).argsort())
        if self.varies:
            most = max(len(one.knots) for one in self.rounds) + 1
            for one in self.rounds:  # a new shape costs a build, so there are few
                one.tabulate_pieces(next(4**power for power in range(1, 32) if 4**power >= most))


def moment(clock: Tensor, knots: Tensor, pieces: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's own time, the rate of that against the clock, and `u`. Its pieces begin at its offset."""
    piece = pieces.index_select(0, offsets + torch.searchsorted(knots, clock.detach(), right=True))
    knot, begin, rate, low, high = piece[:, :_TIME_COLUMNS].unbind(1)
    levels, slopes = piece[:, _TIME_COLUMNS:].tensor_split(2, 1)
    elapsed = rate * (clock - knot)
    t = begin + elapsed
    # Rounding must not take the time across an edge, at which the equations may jump too.
    inside = t + rounding_correction(t.clamp(low, high) - t)
    return inside, rate, levels + slopes * elapsed[:, None]


def _legs(drive: Drive, times: np.ndarray, first_row: int, stops: Sequence[float]) -> list[_Leg]:
    first, last = times[0], times[-1]
    struck = drive.impulse_times[(first <= drive.impulse_times) & (drive.impulse_times < last)]
    edges = np.unique(np.concatenate([[first, last], struck, drive.breaks, stops]).clip(first, last))
    inputs = np.hstack(drive.at(edges, impulses=False))
    impulses = [None, *drive.at(struck, impulses=True)[0]]
    places = pairwise(edges.searchsorted([first, *struck, last]).tolist())
    rows = pairwise([0, *times.searchsorted(struck, "right").tolist(), len(times)])  # read before an impulse
    return [
        _Leg(
            edges[i : j + 1] if j > i else edges[[i, i]],
            inputs[i : max(j, i + 1)],
            u,
            first_row + a,
            times[a:b],
        )
        for (i, j), (a, b), u in zip(places, rows, impulses, strict=True)
    ]


def _rest_after(leg: _Leg) -> _Leg:
    return _Leg(leg.edges[[-1, -1]], leg.inputs[-1:], None, leg.first_row + len(leg.times), leg.times[:0])


def _common_edges(legs: Sequence[_Leg]) -> np.ndarray:
    """Each piece is as long as the longest lane's, so that a limit on steps holds in every lane's time."""
    widths = np.zeros(max(len(leg.edges) for leg in legs) - 1)
    for leg in legs if len(widths) > 1 else ():
        own = widths[: len(leg.edges) - 1]
        np.maximum(own, np.diff(leg.edges), out=own)
    start = min(leg.edges[0] for leg in legs)
    shortest = 64 * np.spacing(abs(start) + widths.sum())
    return start + np.cumsum([0, *np.maximum(widths, shortest)])
