"""Every command on a generated town of 200 buses and on one of 2,000, to see how each grows."""

import os
import shlex
import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

from typer.testing import CliRunner

import hybrid_recon as hr
from benchmarks.tools import Networks, Rows, run_python
from hybrid_recon.cli.commands import app
from hybrid_recon.instances.synthetic import town

_SIZES = (200, 2000)
_SEED = 77  # Nothing was tuned on these towns.
_PROFILE = "time,load\n0,0.5\n6,0.8\n12,1\n18,0.9\n"
_LINES = (
    "flow town",
    "flow town --profile day.csv",
    "convert town out.xlsx",
    "convert town out.m",
    "convert town out.json",
    "flow out.xlsx",
    "flow out.m",
    "flow out.json",
    "solve town",
    "solve town --profile day.csv",
    "solve town --objective ens",
    "solve town --report out.html",
    "solve town --report report.xlsx",
    "solve town --report out.geojson",
    "solve town --certificate proof.json",
    "check town proof.json",
    "verify town --claimed-kw 100",
    "operations town --max-operations 4",
    "restore town --outage {line}",
    "schedule town --profile day.csv",
    "hosting town --at {bus}",
    "hosting town --each-bus --keep-switches",
    "place town --generators 1 --keep-switches",
    "pareto town --evaluations 5000",
    "compare town --methods abc --runs 2 --evaluations 5000 --jobs 1 --out campaign{run}",
    "export town out.lp",
)
_WITH_A_TIME_LIMIT = ("solve", "verify", "operations", "restore", "schedule", "hosting", "place")
_TIME_LIMIT_S = 20


def every_command(_: Networks) -> Rows:
    """Time each line as a whole command, and within a Python that has loaded its modules."""
    by_size = [list(_timed(size)) for size in _SIZES]
    for line, *figures in zip(_LINES, *by_size, strict=True):
        (small_s, small_in_python_s, small_mb), (large_s, large_in_python_s, large_mb) = figures
        yield {
            "command": f"`{line.split(' --out c')[0].format(line='LINE', bus='BUS')}`",
            "command, s": f"{small_s:.1f}, {large_s:.1f}",
            "in Python, s": f"{small_in_python_s:.2f}, {large_in_python_s:.2f}",
            "ratio": f"{large_in_python_s / small_in_python_s:.0f}",
            "MB": f"{small_mb:.0f}, {large_mb:.0f}",
        }


def _timed(size: int) -> Iterator[tuple[float, float, float]]:
    """Yield for each line its seconds as a command and in this process, and the command's MB."""
    network = _town_with_failures(size)
    names = {"line": network.branches[size // 20].id, "bus": network.buses[size // 2 + 5].id}
    python_path = os.path.abspath(os.environ.get("PYTHONPATH", "."))
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        hr.write_network(network, "town")
        Path("day.csv").write_text(_PROFILE)
        for line in _LINES:
            if line.startswith(_WITH_A_TIME_LIMIT):
                line += f" --time-limit {_TIME_LIMIT_S}"
            arguments = shlex.split(line.format(**names, run=0))
            _, seconds, megabytes = run_python(
                "-m", "hybrid_recon", *arguments, PYTHONPATH=python_path
            )
            runs = (1, 2) if size == _SIZES[0] else (1,)  # The first loads what the line needs.
            in_python_s = [_seconds_here(line.format(**names, run=run)) for run in runs][-1]
            yield seconds, in_python_s, megabytes


def _seconds_here(line: str) -> float:
    started = time.perf_counter()
    result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    assert result.exit_code in (0, 1), result.stderr
    return time.perf_counter() - started


def _town_with_failures(size: int) -> hr.Network:
    network = town(size, _SEED)
    branches = [
        replace(each, failures_per_year=0.02, repair_hours=4.0) for each in network.branches
    ]
    return replace(network, branches=tuple(branches))
