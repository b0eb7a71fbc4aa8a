"""What a fit has found, as a table for people and one for programs."""

import itertools
import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nodeflow.tasks.fitting.least_squares.search import Search
from nodeflow.tasks.fitting.least_squares.uncertainty import Uncertainty

_COLUMNS = ["name", "value", "standard_error", "lower", "upper"]
_MOST_STARTS_SHOWN, _MOST_NAMED = 32, 8
_STRONG_CORRELATION = 0.95


@dataclass
class FitReport:
    """The fitted values with their uncertainty. Print it, or read `table`, which is parameters.csv."""

    rows: dict[str, list[float]] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)  # why a row has no error
    notes: list[str] = field(default_factory=list)

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame([[name, *numbers] for name, numbers in self.rows.items()], columns=_COLUMNS)

    def add_values(self, values: dict[str, float]) -> None:
        self.rows |= {name: [value, math.nan, math.nan, math.nan] for name, value in values.items()}

    def add_estimates(self, found: Uncertainty, search: Search | None) -> None:
        names = found.names
        self.remarks = dict.fromkeys(self.rows.keys() - set(names), "fixed")
        numbers = np.column_stack([found.values, found.errors, found.lower, found.upper])
        self.rows |= dict(zip(names, numbers.tolist(), strict=True))
        all_names = np.array(names)
        note = "At a bound, and so not determined by the data: {}. The other errors take that as given."
        self._flag(all_names[found.at_bound], "at a bound", note)
        for group in found.confounded:
            advice = "Only a combination is determined: hold one fixed, or measure something else."
            self._flag(all_names[group], "not determined", f"The data cannot tell apart: {{}}. {advice}")
        advice = "Very different values fit almost as well."
        self._flag(all_names[found.imprecise], "not determined", f"The data do not determine: {{}}. {advice}")
        advice = "If they should, note that float(), torch.tensor([...]) and comparisons have no derivative."
        note = f"The fitted values do not depend on: {{}}. {advice}"
        self._flag(all_names[found.insensitive], "not determined", note)
        if found.freedom < 1:
            self.notes.append(
                "There are no more values than unknowns, so the noise and the errors are unknown."
            )
        elif found.is_weighted:
            levels = ", ".join(f"{name} {level}" for name, level in found.noise.items())
            self.notes.append(f"The noise that the {found.count} residuals show: {levels}.")
        else:
            self.notes.append(
                f"The sum of squares is {found.sum_of_squares:.6g} over {found.count} values, which shows a "
                f"noise of {next(iter(found.noise.values()))}."
            )
        if pairs := list(_correlations(names, found)):
            self.notes.append(f"Strongly correlated: {_listed(pairs)}.")
        if search:
            self._add_search(search, found.solver_loss)

    def _add_search(self, search: Search, solver_loss: float) -> None:
        if not search.settled:
            self.notes.append("The fit has not converged, so the errors are rough. Raise trainer.max_epochs.")
        if len(search.losses) > 1:
            failed = search.losses.count(math.inf)
            note = f"{search.count_best(solver_loss)} of {len(search.losses)} starts reached the best fit"
            self.notes.append(note + (f", and {failed} could not be solved." if failed else "."))
        if search.obstacle:
            self.notes.append(
                f"The solver failed at some parameters that the last step tried: {search.obstacle}"
            )
        self.notes.append(
            f"Gauss-Newton took {search.solves} solves in {search.seconds:.3g} s, after "
            f"{search.first_seconds:.2g} s to trace and build the equations."
        )

    def __str__(self) -> str:
        starts = [name for name in self.rows if name.startswith("initial_state/")]
        hidden = set(starts) if len(starts) > _MOST_STARTS_SHOWN else set()
        cells = [["name", "value", "standard error", "95% interval"]]
        cells += [self._cells(name) for name in self.rows if name not in hidden]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        if hidden:
            lines.append(f"  and {len(hidden)} entries of the trajectories' starts")
        return "\n".join([*lines, *(textwrap.fill(note, 110, subsequent_indent="  ") for note in self.notes)])

    def _cells(self, name: str) -> list[str]:
        value, error, lower, upper = self.rows[name]
        if math.isnan(error):
            remark = self.remarks.get(name, "")
            return [name, f"{value:.{2 if remark == 'not determined' else 6}g}", "", remark]
        # Show the value down to the place of the error's third significant digit.
        digits = int(np.clip(3 + np.diff(np.floor(np.log10(np.abs([error, value]) + 1e-300)))[0], 3, 10))
        return [name, f"{value:.{digits}g}", f"{error:.3g}", f"{lower:.{digits}g} to {upper:.{digits}g}"]

    def _flag(self, names: np.ndarray, remark: str, note: str) -> None:
        if len(names):
            self.remarks |= dict.fromkeys(names.tolist(), remark)
            self.notes.append(note.format(_listed(names.tolist())))


def _correlations(names: Sequence[str], found: Uncertainty) -> Iterable[str]:
    """Describe the strongly correlated pairs of parameters, leaving out the initial states."""
    with_error = np.flatnonzero(found.errors > 0).tolist()
    known = [i for i in with_error if not names[i].startswith("initial_state/")]
    covariance = found.covariance
    for i, j in itertools.combinations(known, 2):
        if abs(r := covariance[i, j] / math.sqrt(covariance[i, i] * covariance[j, j])) > _STRONG_CORRELATION:
            yield f"{names[i]} and {names[j]} ({r:.3f})"


def _listed(items: list[str]) -> str:
    shown = [item for i, item in enumerate(items) if i < _MOST_NAMED or not item.startswith("initial_state/")]
    return ", ".join(shown) + (f" and {len(items) - len(shown)} more" if len(shown) < len(items) else "")
