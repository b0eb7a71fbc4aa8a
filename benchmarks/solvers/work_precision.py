"""Time against the gradient's error on the stiff workload, over a range of tolerances."""

from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.measure import median_seconds
from benchmarks.solvers.comparison import ALL, reference_gradient, relative_error
from benchmarks.solvers.workloads import build

_LABELS = {
    "nodeflow, compiled": "nodeflow rodas5p, compile=True",
    "nodeflow": "nodeflow rodas5p, in Python",
    "diffrax": "diffrax Kvaerno5",
    "CVODES": "CVODES",
}
_RTOLS = [10.0**-digits for digits in range(3, 10)]


def draw(names: list[str], seconds_each: float, path: Path) -> None:
    workload, figure = build("robertson"), Figure(figsize=(6.5, 4.2), layout="constrained")
    variants = [replace(workload, rtol=rtol, atol=1e-4 * rtol) for rtol in _RTOLS]
    reference, axes = reference_gradient(replace(workload, rtol=1e-8, atol=1e-12)), figure.subplots()
    jobs = {
        (name, i): ALL[name](each).run for name in _LABELS if name in names for i, each in enumerate(variants)
    }
    errors = {key: relative_error(job(), reference) for key, job in jobs.items()}
    seconds = median_seconds(jobs, seconds_each)
    for name in filter(names.__contains__, _LABELS):
        points = [(errors[name, i], 1e3 * seconds[name, i]) for i in range(len(variants))]
        axes.loglog(*zip(*points, strict=True), "o-", label=_LABELS[name])
    axes.set(xlabel="relative error of the gradient", ylabel="milliseconds for a solve and its gradient")
    axes.set_title(f"Robertson's reactions, rtol from {_RTOLS[0]:g} to {_RTOLS[-1]:g}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    print(f"\nDrew {path}")
