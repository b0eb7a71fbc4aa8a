"""nodeflow beside SciPy: `python -m benchmarks.fitting FOLDER`, from the repository's root.

FOLDER holds the published tables flu.csv, pinene.csv, theoph.csv, phenobarb.csv, tclab.csv and boehm.csv,
with the columns that problems/ names. A problem whose table is not there is skipped.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.fitting import with_nodeflow, with_scipy
from benchmarks.measure import print_machine, print_table


def compare(name, table, skip_scipy, stiff_method):
    ours = with_nodeflow.fit(name, table)
    row = [
        name,
        f"{ours.sum_of_squares:.6g}",
        f"{ours.seconds:.3f}",
        f"{ours.preparation:.1f}",
        f"{ours.command:.0f}",
    ]
    if skip_scipy:
        return [*row, *[""] * 5]
    theirs, known = with_scipy.fit(name, table, stiff_method), np.isfinite(ours.errors)
    gaps = (
        np.abs(a / b - 1)[known].max()
        for a, b in ((ours.values, theirs.values), (ours.errors, theirs.errors))
    )
    speed = f"{theirs.seconds / ours.seconds:.1f}"
    return [
        *row,
        f"{theirs.sum_of_squares:.6g}",
        f"{theirs.seconds:.2f}",
        speed,
        *(f"{gap:.3%}" for gap in gaps),
    ]


def scale(table, times):
    """The infants, each that many times."""
    rows = pd.read_csv(table)
    with tempfile.TemporaryDirectory() as folder:
        copies = (rows.assign(Subject=rows["Subject"] + 1000 * copy) for copy in range(times))
        pd.concat(copies).to_csv(path := Path(folder, "many.csv"), index=False)
        fit = with_nodeflow.fit("phenobarb", path)
    return [times * rows["Subject"].nunique(), f"{fit.seconds:.2f}", f"{fit.command:.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--problems", nargs="*", choices=with_scipy.PROBLEMS, default=list(with_scipy.PROBLEMS)
    )
    parser.add_argument(
        "--skip_scipy", nargs="*", choices=with_scipy.PROBLEMS, default=[], help="boehm is slow"
    )
    parser.add_argument(
        "--stiff_method", choices=["Radau", "BDF", "LSODA"], default="Radau", help="for boehm"
    )
    parser.add_argument("--copies", nargs="*", type=int, default=[10], help="of phenobarb's subjects")
    options = parser.parse_args()
    tables = {name: options.folder / f"{name}.csv" for name in options.problems}
    for name in [name for name, table in tables.items() if not table.is_file()]:
        print(f"Skipping {name}: there is no {tables.pop(name)}.")
    print_machine()
    header = ["Problem", "SSE", "Fit, s", "Build, s", "Command, s", "SciPy's SSE", "SciPy, s", "Times faster"]
    rows = [
        compare(name, table, name in options.skip_scipy, options.stiff_method)
        for name, table in tables.items()
    ]
    print_table("From the guesses", [*header, "Values differ", "Errors differ"], rows)
    if "phenobarb" in tables and options.copies:
        rows = [scale(tables["phenobarb"], times) for times in options.copies]
        print_table("More subjects", ["Subjects", "Fit, s", "Command, s"], rows)


if __name__ == "__main__":
    main()
