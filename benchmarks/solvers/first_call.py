"""The native engine's first solve and backward pass in a new process, with an empty cache and a full one."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.measure import print_table
from benchmarks.solvers import contenders
from benchmarks.solvers.workloads import build

NATIVE = ("predator", "orbit", "small", "ensemble", "robertson")


def measure() -> None:
    rows = []
    for name in NATIVE:
        with tempfile.TemporaryDirectory() as cache:
            command, env = [sys.executable, "-m", __name__, name], os.environ | {"NODEFLOW_CACHE": cache}
            rows.append(
                [name, *(subprocess.check_output(command, env=env, text=True).strip() for _ in range(2))]
            )
    print_table("### First call with compile=True", ["", "seconds, nothing cached", "from the cache"], rows)


if __name__ == "__main__":
    workload = build(sys.argv[1])
    began = time.perf_counter()
    contender = contenders.nodeflow(workload, compile=True)
    contender.run()
    assert contender.engine() == "native"
    print(f"{time.perf_counter() - began:.2f}")
