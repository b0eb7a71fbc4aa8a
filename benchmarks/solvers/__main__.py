"""Time nodeflow beside other ODE libraries. Leave the machine otherwise idle."""

import argparse
from pathlib import Path

from benchmarks.measure import print_machine
from benchmarks.solvers import first_call, fixed_steps, scaling, work_precision
from benchmarks.solvers.comparison import ALL, compare
from benchmarks.solvers.workloads import WORKLOADS, build


def main() -> None:
    parts = [*WORKLOADS, "fixed-steps", "first-call", "work-precision", "growth", "memory"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.solvers", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    parser.add_argument(
        "--skip", nargs="+", default=[], help="leave out contenders whose name holds one of these"
    )
    parser.add_argument("--seconds", type=float, default=2, help="how long to time each contender")
    parser.add_argument("--figure", type=Path, default=Path("runs/work_precision.png"))
    options = parser.parse_args()

    print_machine()
    names = [name for name in ALL if not any(word in name for word in options.skip)]
    for part in options.only:
        if part == "growth":
            scaling.growth(options.seconds / 3)
        elif part == "fixed-steps":
            fixed_steps.measure(options.seconds)
        elif part == "first-call":
            first_call.measure()
        elif part == "work-precision":
            work_precision.draw(names, options.seconds / 4, options.figure)
        elif part == "memory":
            scaling.memory_per_step()
        else:
            compare(build(part), names, options.seconds)


if __name__ == "__main__":
    main()
