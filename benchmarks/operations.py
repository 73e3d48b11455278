"""Schedules and warm solves."""

import math
import statistics
import tempfile
from pathlib import Path

import numpy as np

import hybrid_recon
from benchmarks.tools import Networks, Rows


def targets(networks: Networks) -> Rows:
    for name, source in networks.each("tpc84"):
        for periods, cost in ((24, 0), (24, 2), (96, 2)):
            yield from _schedule(name, hybrid_recon.read_network(source), periods, cost)


def warm_solves(networks: Networks) -> Rows:
    for name, source in networks.each("tpc84", "mantovani136", "kraftringen533"):
        for follows in (False, True):
            yield from _warm(name, hybrid_recon.read_network(source), follows=follows)


def _schedule(name: str, network: hybrid_recon.Network, periods: int, cost: float) -> Rows:
    """Half of the buses peak at noon and half in the evening, so the best configuration moves."""
    peaks = np.random.default_rng(0).choice([12, 19], len(network.buses))
    lines = ["time," + ",".join(bus.id for bus in network.buses)]
    for hour in np.arange(periods) * 24 / periods:
        factors = 0.7 + 0.3 * np.cos((hour - peaks) * math.pi / 12)
        lines.append(",".join(f"{value:.4f}" for value in (hour, *factors)))
    with tempfile.TemporaryDirectory() as folder:
        (profile := Path(folder) / "day.csv").write_text("\n".join(lines))
        result = hybrid_recon.schedule(network, profile, switch_cost_kwh=cost)
    yield {
        "task": f"`schedule` {name}, {periods} periods, {cost:g} kWh an operation",
        "result": f"{result.seconds:.1f} s, gap {result.gap_percent:.3f} %, "
        f"{result.operations} operations",
    }


def _warm(name: str, network: hybrid_recon.Network, *, follows: bool) -> Rows:
    """If the grid `follows`, each plan is carried out. Otherwise every solve orders all steps."""
    solver, rng = hybrid_recon.Solver(network), np.random.default_rng(0)
    plan, cold, warm = solver.solve(), [], []
    for _ in range(15):
        load = {bus.id: rng.uniform(0.95, 1.05) for bus in network.buses}
        present = plan.open if follows else network.open
        cold.append(hybrid_recon.solve(network.with_loads(load).with_open(present)).seconds)
        warm.append((plan := solver.solve(load, present=present)).seconds)
    cold_s, warm_s = statistics.median(cold), statistics.median(warm)
    yield {
        "task": f"`Solver` {name}, from {'its last plan' if follows else 'the state as built'}",
        "result": f"cold {cold_s:.3f} s, warm {warm_s:.3f} s, ratio {cold_s / warm_s:.1f}",
    }
