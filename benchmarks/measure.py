"""Timing, peak memory and tables, for the solver benchmarks."""

import ctypes
import gc
import math
import os
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch


def median_seconds(jobs: Mapping[str, Callable[[], object]], seconds_each: float) -> dict[str, float]:
    """Run the jobs in turn, so that drift in the machine hits all alike, until each has had its time."""
    samples: dict[str, list[float]] = {name: [] for name in jobs}
    while due := [n for n, s in samples.items() if not _enough(s, seconds_each)]:
        for name in due:
            # A short job runs several times in a row, as it would in training.
            turn_ends = time.perf_counter() + seconds_each / 10
            while (began := time.perf_counter()) < turn_ends:
                jobs[name]()
                samples[name].append(time.perf_counter() - began)
    return {name: statistics.median(times) for name, times in samples.items()}


def _enough(samples: list[float], seconds: float) -> bool:
    """A job gets its time and three runs, unless it is so slow that fewer take five times as long."""
    return sum(samples) >= seconds * (1 if len(samples) >= 3 else 5)


def peak_mb(job: Callable[[], object]) -> float:
    """How far the process's resident memory rises during `job`, in MiB. NaN except on Linux."""
    if platform.libc_ver()[0] != "glibc":
        return math.nan
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = _status_mb("VmRSS")
    job()
    return max(_status_mb("VmHWM") - before, 0.0)


def _status_mb(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def print_machine() -> None:
    threads = torch.get_num_threads()
    print(f"{platform.machine()}, {os.cpu_count()} cores, {threads} threads, torch {torch.__version__}")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, aligned so that it reads well in a terminal too."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)
