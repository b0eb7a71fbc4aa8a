"""A problem through the command line, in a new process with nothing built yet."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

PROBLEMS = Path(__file__).parent / "problems"


class Fit(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    sum_of_squares: float
    seconds: float  # of the optimisation
    preparation: float  # to trace and build the equations for it
    command: float


def arguments(name, table):
    return ["--config=equations.yaml", f"--config={PROBLEMS / name}.yaml", f"--data.path={table}"]


def fit(name, table):
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "nodeflow", "fit", *arguments(name, table)]
        environment = os.environ | {"NODEFLOW_CACHE": f"{folder}/cache", "OMP_NUM_THREADS": "1"}
        began = time.perf_counter()
        done = subprocess.run(
            [*command, f"--trainer.default_root_dir={folder}/runs"],
            env=environment,
            capture_output=True,
            text=True,
        )
        elapsed = time.perf_counter() - began
        if done.returncode:
            sys.exit(done.stderr)
        found = pd.read_csv(next(Path(folder).rglob("parameters.csv")))
    printed = re.search(r"sum of squares is (\S+).* solves in (\S+) s, after (\S+) s", done.stderr, re.DOTALL)
    return Fit(
        found["value"].to_numpy(), found["standard_error"].to_numpy(), *map(float, printed.groups()), elapsed
    )
