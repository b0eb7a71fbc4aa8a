"""Checkpoint schedules, which choose the states to keep when only a few fit. State i follows i steps."""

import math


class OnlineSchedule:
    """Chooses checkpoints while the number of steps is unknown, after Wang, Moin and Iaccarino (2009).

    A state's level is the most times that the steps before it will be recomputed. A state that precedes one
    of a higher level can be dropped for free. If there is none, the new state replaces the latest, one level
    up.

    Args:
        slots: The most states that are held, the first and the latest among them. At least 2.
    """

    def __init__(self, slots: int) -> None:
        self._slots = slots
        self._held: list[tuple[int, int]] = []  # each state after the first, with its level

    def admit(self, state: int) -> int | None:
        """Hold the next state, and return the one that is dropped to make room for it, if any."""
        dropped, level = None, 0
        if len(self._held) + 1 == self._slots:
            position = self._last_dispensable()
            dropped, its_level = self._held.pop(-1 if position is None else position)
            level = its_level + 1 if position is None else 0
        self._held.append((state, level))
        return dropped

    def _last_dispensable(self) -> int | None:
        for position in reversed(range(len(self._held) - 1)):
            if self._held[position][1] < self._held[position + 1][1]:
                return position
        return None


def states_to_keep(start: int, target: int, free_slots: int) -> list[int]:
    """Which states to hold while recomputing `target` from `start`, when all are wanted in reverse.

    This is the binomial rule of Griewank and Walther (2000), which recomputes the fewest steps.
    """
    kept = []
    for slots in range(free_slots + 1, 1, -1):  # the count includes the slot of `start`
        states, sweeps = target - start + 1, 1
        while _max_states(slots, sweeps) < states:
            sweeps += 1
        start += max(1, _max_states(slots, sweeps - 2), states - _max_states(slots - 1, sweeps))
        if start >= target:
            break
        kept.append(start)
    return kept


def _max_states(slots: int, sweeps: int) -> int:
    """How many states can be visited in reverse if no step is computed more than `sweeps` times."""
    return math.comb(slots + sweeps, slots)
