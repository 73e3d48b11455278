"""The slow cases: reverse flow, outages, a year of loads, and very large tables.

Each runs in a process of its own, through the public interface alone, so that the same task can
be given to an earlier release: `--against` names the Python that has it installed.
"""

import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hybrid_recon as hr

if TYPE_CHECKING:
    from benchmarks.tools import Networks


def _pandapower(name: str, *arguments: Any, **options: Any) -> Any:
    import pandapower.networks
    import simbench

    if name.startswith("1-"):
        return simbench.get_simbench_net(name)
    return getattr(pandapower.networks, name)(*arguments, **options)


def _solve(source: Any, time_limit: float, **reading: Any) -> str:
    plan = hr.solve(hr.read_network(source, **reading), time_limit=time_limit)
    gap = (
        "" if plan.gap_percent is None else f", {plan.loss_kw:.3f} kW, gap {plan.gap_percent:.2f} %"
    )
    return f"{plan.status}{gap}, {plan.seconds:.0f} s"


def _outages(source: Any) -> str:
    network = hr.read_network(source)
    lines = [branch.id for branch in network.branches if branch.closed and branch.kind == "line"]
    plans = [hr.restore(network, line, time_limit=2) for line in lines]
    proven = sum(plan.status == "optimal" for plan in plans)
    found = sum(plan.status in ("optimal", "feasible") for plan in plans)
    longest = max(plan.seconds for plan in plans)
    return f"of {len(plans)}: {found} plans, {proven} proven; {longest:.1f} s at most"


def _year(source: Any, rows: int) -> str:
    lines = ["time,load"]
    for row in range(rows):
        hour = row * 8760 / rows
        load = 0.65 + 0.2 * math.sin(hour * math.pi / 12) + 0.15 * math.cos(hour * math.pi / 4380)
        lines.append(f"{datetime(2025, 1, 1) + timedelta(hours=hour):%Y-%m-%d %H:%M},{load:.5f}")
    with tempfile.TemporaryDirectory() as folder:
        (profile := Path(folder) / "year.csv").write_text("\n".join(lines))
        result = hr.schedule(source, profile, switch_cost_kwh=2, time_limit=60)
    return f"gap {result.gap_percent:.2f} %, {result.operations} operations, {result.seconds:.0f} s"


def _read(size: int) -> str:
    from hybrid_recon.instances.synthetic import town

    with tempfile.TemporaryDirectory() as folder:
        hr.write_network(town(size), folder)
        started = time.perf_counter()
        hr.read_network(folder)
        return f"{time.perf_counter() - started:.1f} s"


def _tasks(data: Path) -> dict[str, Callable[[], str]]:
    generation = partial(_pandapower, "mv_oberrhein", "generation", include_substations=True)
    return {
        "mv_oberrhein, generation": lambda: _solve(generation(), 60),
        "lv_schutterwald, 0.85 pu": lambda: _solve(_pandapower("lv_schutterwald"), 60, v_min=0.85),
        "1-MV-rural--2-sw": lambda: _solve(_pandapower("1-MV-rural--2-sw"), 30),
        "reds10476": lambda: _solve(data / "reds10476", 60),
        "restore mantovani136": lambda: _outages("mantovani136"),
        "restore mv_oberrhein": lambda: _outages(_pandapower("mv_oberrhein")),
        "schedule tpc84, 8,760 rows": lambda: _year(data / "tpc84", 8760),
        "schedule tpc84, 35,040 rows": lambda: _year(data / "tpc84", 35_040),
        "read 100,000 buses": lambda: _read(100_000),
    }


def slow_cases(networks: "Networks") -> Iterator[dict[str, str]]:
    pythons = {"now": sys.executable} | ({"before": networks.against} if networks.against else {})
    for task in _tasks(Path()):
        yield {"task": task} | {
            label: _in_a_process(python, task, networks.data) for label, python in pythons.items()
        }


def _in_a_process(python: str, task: str, data: Path | None) -> str:
    command = [python, "-P", __file__, task, str(data)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=200, check=False)
    except subprocess.TimeoutExpired:
        return "no answer in 200 s"
    return done.stdout.strip() or f"failed: {done.stderr.strip().splitlines()[-1]}"


if __name__ == "__main__":
    print(_tasks(Path(sys.argv[2]))[sys.argv[1]]())
