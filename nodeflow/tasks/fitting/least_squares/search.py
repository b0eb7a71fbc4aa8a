"""The descents of a fit: one for each horizon, one from the guess, and one for each further start."""

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from nodeflow import SolverError
from nodeflow.tasks.fitting.horizon import Horizon
from nodeflow.tasks.fitting.least_squares.descent import Effort, Outcome, descend
from nodeflow.tasks.fitting.least_squares.residuals import Residuals
from nodeflow.tasks.fitting.least_squares.unknowns import Unknowns

_ROUGH = 1e-2  # the tolerance while not all rows are in
_SAME_FIT = 1e-3  # losses that differ by less than this share
_SPREAD = 10.0  # a start is drawn up to this factor from the guess, unless bounds say more
_STEPS_FOR_A_START = 5
_MOST_STALLS = 2


@dataclass
class Search:
    """Plain data, so that a checkpoint can hold it.

    Attributes:
        guess: The unknowns as the fit began, by name, since a resumed run may fix or free some.
        losses: What each start has reached on all rows, the guess's first. A failure's is infinite.
        loss: That of the latest step.
        settled: Whether that step, on all rows, has converged.
        obstacle: The solver's message, if its failures have stopped that step.
        stalls: The latest steps in a row that could not take in another row.
        solves: How often all trajectories were solved.
        seconds: The time of all steps, without that of the first solve, which is in `first_seconds`.
    """

    guess: dict[str, float] = field(default_factory=dict)
    losses: list[float] = field(default_factory=list)
    loss: float = math.inf
    settled: bool = False
    obstacle: str = ""
    stalls: int = 0
    solves: int = 0
    seconds: float = 0.0
    first_seconds: float = 0.0

    def step(self, residuals: Residuals, horizon: Horizon, effort: Effort, starts: int, seed: int) -> None:
        """Move the unknowns to the best fit of the rows within the horizon."""
        began, solves, warming = time.perf_counter(), residuals.solves, residuals.first_seconds
        start = residuals.unknowns.read()
        names = residuals.unknowns.names
        if names != list(self.guess):
            self.guess = {
                name: self.guess.get(name, x) for name, x in zip(names, start.tolist(), strict=True)
            }
            self.losses, self.settled = [], False
        if not self._is_done(residuals, start, starts):
            try:
                outcome = self._within(horizon, residuals, start, effort)
            except SolverError:
                if (rescue := self._among_starts(None, residuals, effort, starts, seed)) is None:
                    raise
                outcome, horizon.share = rescue, 1.0
            else:
                if horizon.share == 1:
                    outcome = self._among_starts(outcome, residuals, effort, starts, seed) or outcome
            horizon.solved = horizon.share, []
            residuals.unknowns.write(outcome.values)
            self.loss, self.settled = outcome.loss, outcome.converged and horizon.share == 1
            self.obstacle = str(outcome.obstacle or "")
        warming = residuals.first_seconds - warming
        self.solves += residuals.solves - solves
        self.seconds += time.perf_counter() - began - warming
        self.first_seconds += warming

    def count_best(self, scale: float) -> int:
        """How many starts have reached the best loss. `scale` is the loss of the solver's own error."""
        return sum(loss <= min(self.losses) * (1 + _SAME_FIT) + scale for loss in self.losses)

    def _guess(self, residuals: Residuals) -> np.ndarray:
        return np.clip([*self.guess.values()], residuals.unknowns.lower, residuals.unknowns.upper)

    def _is_done(self, residuals: Residuals, values: np.ndarray, starts: int) -> bool:
        """For a finished run that is resumed, perhaps with more data."""
        if not self.settled:
            return False
        units = residuals.unknowns.units(values, self._guess(residuals))
        if not math.isclose(
            residuals.loss(residuals.linearise(values, units, None)), self.loss, rel_tol=1e-6
        ):
            self.losses = []
        return len(self.losses) >= starts

    def _within(self, horizon: Horizon, residuals: Residuals, start: np.ndarray, effort: Effort) -> Outcome:
        """Shorten the horizon while the start cannot be solved, and raise if that leads nowhere."""
        guess, trajectories, retreated = self._guess(residuals), residuals.data.training, False
        while True:
            rows = None if horizon.share == 1 else np.array(horizon.lengths(trajectories, horizon.share))
            rough = effort if rows is None else replace(effort, tolerance=max(effort.tolerance, _ROUGH))
            try:
                outcome = descend(residuals, start, guess, rows, rough)
            except SolverError as error:
                if self.stalls == _MOST_STALLS or not horizon.shorten(trajectories):
                    error.add_context(
                        "The fit cannot take in more rows, so check the equations or try another guess"
                        if horizon.solved
                        else "The starting guess fails at once, so try another"
                    )
                    raise
                retreated = True
            else:
                before = (
                    horizon.lengths(trajectories, horizon.solved[0]) if retreated and horizon.solved else None
                )
                self.stalls = (
                    self.stalls + 1 if before and rows is not None and rows.tolist() == before else 0
                )
                return outcome

    def _among_starts(
        self, grown: Outcome | None, residuals: Residuals, effort: Effort, starts: int, seed: int
    ) -> Outcome | None:
        guess, best = self._guess(residuals), grown
        if not self.losses:
            # The first rows can mislead as well as guide. Of two equal fits, this one is nearer the guess.
            if not (grown and np.array_equal(residuals.unknowns.read(), guess)):
                best = _better(_attempt(residuals, guess, guess, replace(effort, known=grown)), grown)
            self.losses.append(math.inf)
        self.losses[int(np.argmin(self.losses))] = best.loss if best else math.inf
        patient = replace(effort, iterations=_STEPS_FOR_A_START * effort.iterations)
        while len(self.losses) < starts:
            drawn = _draw(residuals.unknowns, guess, np.random.default_rng([seed, len(self.losses)]))
            other = _attempt(residuals, drawn, guess, patient)
            self.losses.append(other.loss if other else math.inf)
            best = _better(best, other)
        return best


def _better(favourite: Outcome | None, other: Outcome | None) -> Outcome | None:
    return other if not favourite or (other and other.loss < favourite.loss * (1 - 1e-6)) else favourite


def _attempt(residuals: Residuals, start: np.ndarray, guess: np.ndarray, effort: Effort) -> Outcome | None:
    try:
        return descend(residuals, start, guess, None, effort)
    except SolverError:
        return None


def _draw(unknowns: Unknowns, guess: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Parameters between their bounds if they have both, and otherwise around the guess."""
    units = unknowns.units(guess, guess)
    low, high = (unknowns.moves_to(end, guess, units) for end in (unknowns.lower, unknowns.upper))
    shares, bounded = random.uniform(size=len(guess)), np.isfinite(high - low)
    around = (2 * shares - 1) * math.log(_SPREAD)
    around = np.where(unknowns.logarithmic | (guess == 0), around, np.sign(guess) * np.expm1(around))
    between = np.where(bounded, low, 0) * (1 - shares) + np.where(bounded, high, 0) * shares
    moves = np.where(bounded, between, around)
    moves[unknowns.shared :] = 0
    return unknowns.moved(guess, units, moves)
