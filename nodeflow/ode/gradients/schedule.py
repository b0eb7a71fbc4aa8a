"""Which states to hold when only a few fit. State i is the one after i steps."""

import math


class OnlineSchedule:
    """Chooses while the number of steps is unknown, after Wang, Moin and Iaccarino (2009).

    A state's level tells how often the steps before it will be recomputed at worst. One that lies before a
    state of a higher level may go at no further cost; if there is none, the latest goes up a level.

    Args:
        slots: The most states that are held, the first and the latest among them. At least 2.
    """

    def __init__(self, slots: int) -> None:
        self._slots = slots
        self._held: list[tuple[int, int]] = []  # each state after the first, with its level

    def admit(self, state: int) -> int | None:
        """Hold the next state. Return the one that must go for it, if any."""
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
    for slots in range(free_slots + 1, 1, -1):  # with that of `start`
        states, sweeps = target - start + 1, 1
        while _reach(slots, sweeps) < states:
            sweeps += 1
        start += max(1, _reach(slots, sweeps - 2), states - _reach(slots - 1, sweeps))
        if start >= target:
            break
        kept.append(start)
    return kept


def _reach(slots: int, sweeps: int) -> int:
    """How many states can be visited in reverse if no step is computed more than `sweeps` times."""
    return math.comb(slots + sweeps, slots)
