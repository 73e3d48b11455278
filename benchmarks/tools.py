"""What the benchmarks share."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hybrid_recon.instances.catalogue import catalogue

Rows = Iterator[dict[str, Any]]

# A process inherits the peak memory of its parent, so a small one in between does the measuring.
_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stderr=subprocess.DEVNULL)
seconds = time.perf_counter() - started
print(seconds, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr)
"""


@dataclass(frozen=True)
class Networks:
    data: Path | None
    against: str | None = None  # a Python with an earlier release

    def each(self, *names: str) -> Iterator[tuple[str, str]]:
        """Each name that is bundled or in the data folder, with what to pass to `solve`."""
        for name in names:
            if name in catalogue():
                yield name, name
            elif self.data and (self.data / name).exists():
                yield name, str(self.data / name)
            else:
                print(f"skipped {name}: give --data DIR with DIR/{name}", file=sys.stderr)


def print_table(rows: Rows) -> None:
    for number, row in enumerate(rows):
        if not number:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)


def seconds_of(action: Callable[[], object], repeats: int = 1) -> float:
    """The quickest of some runs."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)


def run_python(*arguments: str, **environment: str) -> tuple[str, float, float]:
    """A fresh process's output, its wall-clock seconds, and its peak memory in MB."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, *arguments]
    run = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    )
    seconds, kilobytes = map(float, run.stderr.split())
    return run.stdout, seconds, kilobytes / 1024


def solve_by_command(source: str, time_limit: float, *options: str) -> dict[str, Any]:
    """`solve` with its defaults but for a time limit and these options."""
    command = ("-m", "hybrid_recon", "solve", source, "--json", "--time-limit", str(time_limit))
    output, _, megabytes = run_python(*command, *options)
    return json.loads(output) | {"megabytes": megabytes}
