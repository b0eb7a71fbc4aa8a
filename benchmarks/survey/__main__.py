"""Count the wrong gradients among seeded random systems. The reference takes nearly all of the time."""

import argparse
from concurrent.futures import ProcessPoolExecutor

import torch

from benchmarks.measure import print_machine, print_table
from benchmarks.survey.comparison import RIGHT_GRADIENT, RIGHT_VALUE, Result, compare
from benchmarks.survey.reference import reference_for
from benchmarks.survey.systems import System, draw

HEADER = (
    *("Systems", "Out of steps", f"Value within {RIGHT_VALUE}", "Warned"),
    *(
        f"Gradient off by over {RIGHT_GRADIENT}",
        "Its largest error",
        f"An entry off by over {RIGHT_GRADIENT}",
    ),
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.survey", description=__doc__)
    parser.add_argument("--systems", type=int, default=5000, help="how many to draw")
    parser.add_argument("--first", type=int, default=20_000, help="the seed of the first")
    parser.add_argument("--python", action="store_true", help="use the Python engine, which takes hours")
    parser.add_argument("--control_gradient", action="store_true", help="measure every step's derivative")
    options = parser.parse_args()

    torch.set_num_threads(1)
    print_machine()
    systems = [draw(seed) for seed in range(options.first, options.first + options.systems)]
    with ProcessPoolExecutor() as pool:
        references = list(pool.map(reference_for, systems, chunksize=16))
    results = [
        (
            system,
            compare(system, reference, compile=not options.python, control_gradient=options.control_gradient),
        )
        for system, reference in zip(systems, references, strict=True)
        if reference is not None and not reference.is_chaotic
    ]
    unsolved = sum(reference is None for reference in references)
    print(
        f"Left out: {len(systems) - len(results) - unsolved} as chaotic, {unsolved} that SciPy cannot solve."
    )
    print("Errors are in tolerances.")
    for key in ("kind", "method"):
        print_table(f"### By {key}", ("", *HEADER), _rows(results, key))
    print()
    for system, result in results:
        if result.is_silently_wrong:
            print(f"{system}: value {result.value_error:.1f}, gradient {result.gradient_error:.3g}")


def _rows(results: list[tuple[System, Result]], key: str) -> list[tuple[object, ...]]:
    groups: dict[str, list[Result]] = {}
    for system, result in results:
        groups.setdefault(getattr(system, key), []).append(result)
    groups["all"] = [result for _, result in results]
    return [(name, *_counts(group)) for name, group in groups.items()]


def _counts(results: list[Result]) -> tuple[object, ...]:
    silent = [result for result in results if result.has_right_value and not result.warned]
    return (
        len(results),
        sum(not result.engine for result in results),
        sum(result.has_right_value for result in results),
        sum(result.warned for result in results),
        sum(result.is_silently_wrong for result in silent),
        f"{max((result.gradient_error for result in silent), default=0):.3g}",
        sum(not result.entry_error <= RIGHT_GRADIENT for result in silent),
    )


if __name__ == "__main__":
    main()
