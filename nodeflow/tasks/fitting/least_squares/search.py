"""The search for the best fit: a growing horizon, then a descent from the guess and from random starts."""

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from nodeflow import SolverError
from nodeflow.tasks.fitting.horizon import Horizon
from nodeflow.tasks.fitting.least_squares.descent import Options, Outcome, descend
from nodeflow.tasks.fitting.least_squares.residuals import Residuals
from nodeflow.tasks.fitting.least_squares.unknowns import Unknowns

_LOOSE_TOLERANCE = 1e-2  # used while the horizon does not cover all rows
_SAME_FIT = 1e-3  # losses that differ by less than this share count as the same minimum
_SPREAD = 10.0  # without two bounds, a random start lies within this factor of the guess
_STEPS_FOR_A_START = 5
_MOST_STALLS = 2


@dataclass
class Search:
    """The state of the search. It is plain data, and checkpoints store it under these field names.

    Attributes:
        guess: The initial value of each unknown. It is kept by name, as a resumed run may fix or free some.
        losses: The final loss from each start, beginning with the guess. It is infinite if the solve failed.
        loss: The loss after the latest step.
        settled: Whether the latest step used all rows and converged.
        obstacle: The solver's error message, if failed solves stopped the latest step.
        stalls: The number of consecutive steps in which the horizon could not grow.
        solves: How often all trajectories were solved.
        seconds: The duration of all steps, except for the first solve, which is in `first_seconds`.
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

    def step(self, residuals: Residuals, horizon: Horizon, options: Options, starts: int, seed: int) -> None:
        """Move the unknowns to the best fit of the rows within the horizon."""
        began, solves, compile_time = time.perf_counter(), residuals.solves, residuals.first_seconds
        start = residuals.unknowns.read()
        names = residuals.unknowns.names
        if names != list(self.guess):
            present = zip(names, start.tolist(), strict=True)
            self.guess = {name: self.guess.get(name, value) for name, value in present}
            self.losses, self.settled = [], False
        if not self._is_done(residuals, start, starts):
            try:
                outcome = self._fit_horizon(horizon, residuals, start, options)
            except SolverError:
                if (fallback := self._multistart(None, residuals, options, starts, seed)) is None:
                    raise
                outcome, horizon.share = fallback, 1.0
            else:
                if horizon.share == 1:
                    outcome = self._multistart(outcome, residuals, options, starts, seed) or outcome
            horizon.solved = horizon.share, []
            residuals.unknowns.write(outcome.values)
            self.loss, self.settled = outcome.loss, outcome.converged and horizon.share == 1
            self.obstacle = str(outcome.solver_error or "")
        compile_time = residuals.first_seconds - compile_time
        self.solves += residuals.solves - solves
        self.seconds += time.perf_counter() - began - compile_time
        self.first_seconds += compile_time

    def count_best(self, scale: float) -> int:
        """How many starts reached the best loss. `scale` is the loss that solver error alone can cause."""
        return sum(loss <= min(self.losses) * (1 + _SAME_FIT) + scale for loss in self.losses)

    def _guess(self, residuals: Residuals) -> np.ndarray:
        return np.clip([*self.guess.values()], *residuals.unknowns.bounds)

    def _is_done(self, residuals: Residuals, values: np.ndarray, starts: int) -> bool:
        """Whether a resumed run has nothing left to do. A changed loss shows that the data has changed."""
        if not self.settled:
            return False
        units = residuals.unknowns.units(values, self._guess(residuals))
        loss = residuals.loss(residuals.linearise(values, units, None))
        if not math.isclose(loss, self.loss, rel_tol=1e-6):
            self.losses = []
        return len(self.losses) >= starts

    def _fit_horizon(
        self, horizon: Horizon, residuals: Residuals, start: np.ndarray, options: Options
    ) -> Outcome:
        """Fit the rows within the horizon, which is shortened for as long as `start` cannot be solved."""
        guess, trajectories, shortened = self._guess(residuals), residuals.data.training, False
        while True:
            rows = None if horizon.share == 1 else np.array(horizon.lengths(trajectories, horizon.share))
            tolerance = options.tolerance if rows is None else max(options.tolerance, _LOOSE_TOLERANCE)
            try:
                outcome = descend(residuals, start, guess, rows, replace(options, tolerance=tolerance))
            except SolverError as error:
                if self.stalls == _MOST_STALLS or not horizon.shorten(trajectories):
                    error.add_context(
                        "The fit cannot take in more rows, so check the equations or try another guess"
                        if horizon.solved
                        else "The starting guess fails at once, so try another"
                    )
                    raise
                shortened = True
            else:
                before = horizon.solved and shortened and horizon.lengths(trajectories, horizon.solved[0])
                stalled = rows is not None and rows.tolist() == before
                self.stalls = self.stalls + 1 if stalled else 0
                return outcome

    def _multistart(
        self, from_horizon: Outcome | None, residuals: Residuals, options: Options, starts: int, seed: int
    ) -> Outcome | None:
        guess, best = self._guess(residuals), from_horizon
        if not self.losses:
            # The first rows can lead to a worse minimum, so also fit all rows from the guess. That fit wins a
            # tie, since it is nearer the guess.
            if not (from_horizon and np.array_equal(residuals.unknowns.read(), guess)):
                from_guess = _attempt(residuals, guess, guess, replace(options, known=from_horizon))
                best = _better(from_guess, from_horizon)
            self.losses.append(math.inf)
        self.losses[int(np.argmin(self.losses))] = best.loss if best else math.inf
        longer = replace(options, iterations=_STEPS_FOR_A_START * options.iterations)
        while len(self.losses) < starts:
            drawn = _draw(residuals.unknowns, guess, np.random.default_rng([seed, len(self.losses)]))
            other = _attempt(residuals, drawn, guess, longer)
            self.losses.append(other.loss if other else math.inf)
            best = _better(best, other)
        return best


def _better(preferred: Outcome | None, other: Outcome | None) -> Outcome | None:
    return other if not preferred or (other and other.loss < preferred.loss * (1 - 1e-6)) else preferred


def _attempt(residuals: Residuals, start: np.ndarray, guess: np.ndarray, options: Options) -> Outcome | None:
    try:
        return descend(residuals, start, guess, None, options)
    except SolverError:
        return None


def _draw(unknowns: Unknowns, guess: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draw a random start: between a parameter's bounds if it has both, and otherwise around the guess."""
    units = unknowns.units(guess, guess)
    low, high = unknowns.moves_to(unknowns.bounds, guess, units)
    shares, bounded = random.uniform(size=len(guess)), np.isfinite(high - low)
    around = (2 * shares - 1) * math.log(_SPREAD)
    around = np.where(unknowns.logarithmic | (guess == 0), around, np.sign(guess) * np.expm1(around))
    between = np.where(bounded, low, 0) * (1 - shares) + np.where(bounded, high, 0) * shares
    moves = np.where(bounded, between, around)
    moves[unknowns.shared :] = 0
    return unknowns.moved(guess, units, moves)
