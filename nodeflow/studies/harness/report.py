"""What a study returns, and how it is shown."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
from matplotlib.figure import Figure
from rich import box
from rich.console import Console
from rich.progress import track
from rich.table import Column, Table
from rich.text import Text

from nodeflow.data.table import write_csv

GRADIENTS = ("aca", "adjoint", "naive")
COLOURS = {"aca": "C0", "adjoint": "C1", "naive": "C2", "anode": "C3"}
Item = TypeVar("Item")


@dataclass(frozen=True)
class Report:
    """A table and a figure. `details` are further tables, which are written but too long to print."""

    table: pd.DataFrame
    figure: Figure
    details: dict[str, pd.DataFrame] = field(default_factory=dict)

    def publish(self, folder: Path, name: str) -> None:
        tables = {name: self.table} | {f"{name}-{part}": table for part, table in self.details.items()}
        for stem, table in tables.items():
            write_csv(folder / f"{stem}.csv", table)
        self.figure.savefig(folder / f"{name}.png", dpi=130)

        columns = (Column(str(title).replace("_", "\n"), justify="right") for title in self.table)
        shown = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for row in self.table.itertuples(index=False):
            shown.add_row(*(Text(_format(cell)) for cell in row))
        Console(width=1000).print(shown)  # A narrow terminal would otherwise cut digits off.
        print(f"Wrote {', '.join(f'{stem}.csv' for stem in tables)} and {name}.png to {folder}")


def progress(items: Sequence[Item], description: str) -> Iterable[Item]:
    return track(items, description, console=Console(stderr=True))


def new_figure(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    """A figure, apart from pyplot's global state, and its 2-D array of axes."""
    figure = Figure(figsize=(max(6.0, 4.2 * columns), 0.4 + 3.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _format(cell: Any) -> str:
    if pd.isna(cell):
        return "-"
    if isinstance(cell, float):
        return f"{cell:.2e}" if 0 < abs(cell) < 1e-3 or abs(cell) >= 1e6 else f"{float(f'{cell:.4g}'):g}"
    return str(cell)
