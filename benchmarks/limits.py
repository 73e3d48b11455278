"""Limits that bind, and grids of independent parts."""

from dataclasses import replace

import numpy as np

import hybrid_recon as hr
from benchmarks.tools import Networks, Rows
from hybrid_recon.instances.synthetic import side_by_side


def _row(task: str, plan: hr.Plan) -> dict[str, object]:
    loss = f"{plan.loss_kw:.3f}" if plan.status in ("optimal", "feasible") else "–"
    return {"task": task, "status": plan.status, "loss kW": loss, "s": f"{plan.seconds:.2f}"}


def _rated(network: hr.Network, share: float) -> hr.Network:
    """The branch that carries most in the best plan may carry only a share of that."""
    top = max(hr.solve(network).flow.branches, key=lambda row: row["current_a"] or 0)
    most_a = share * top["current_a"]
    branches = (replace(b, max_a=most_a) if b.id == top["branch"] else b for b in network.branches)
    return replace(network, branches=tuple(branches))


def binding(_: Networks) -> Rows:
    for name, reachable, beyond in (("zhang118", 0.9328, 0.93296), ("mantovani136", 0.9665, 0.968)):
        network = hr.read_network(name)
        for task, variant in (
            ("as it is", network),
            (f"{reachable} pu", network.with_limits(reachable)),
            (f"{beyond} pu", network.with_limits(beyond)),
            ("rated at 90 %", _rated(network, 0.9)),
            ("rated at 75 %", _rated(network, 0.75)),
        ):
            yield _row(f"{name}, {task}", hr.solve(variant, time_limit=15))


def _ring(rng: np.random.Generator) -> hr.Network:
    """Eight loads on the source of `baran33`. Its first line's rating may bind."""
    loads = [hr.Bus(f"r{i}", "load", 12.66, rng.uniform(50, 300), 40) for i in range(8)]
    names = ["1", *(bus.id for bus in loads), "1"]
    lines = [
        hr.Branch(str(i), names[i], names[i + 1], rng.uniform(0.3, 1.5), 0.5, closed=i != 2)
        for i in range(9)
    ]
    lines[0] = replace(lines[0], max_a=rng.uniform(20, 60))
    return hr.Network((hr.Bus("1", "source", 12.66), *loads), tuple(lines))


def parts(_: Networks) -> Rows:
    small, large, rng = (
        hr.read_network("baran33"),
        hr.read_network("mantovani136"),
        np.random.default_rng(0),
    )
    blocks = [small.with_limits(0.94), small.with_loads(0.9).with_limits(0.945)]
    for task, networks, cap in (
        ("baran33", [small], None),
        ("100 copies", [small] * 100, None),
        ("10 copies, at most 20 operations", [small] * 10, 20),
        ("mantovani136", [large], None),
        ("10 copies", [large] * 10, None),
        ("95 rings and two meshed blocks", [*(_ring(rng) for _ in range(95)), *blocks], None),
    ):
        yield _row(task, hr.solve(side_by_side(networks), max_operations=cap, time_limit=40))
    placed = hr.place("zhang118", generators=7, max_kw=5000, keep_switches=True)
    yield _row("zhang118, 7 generators of up to 5,000 kW, switches kept", placed)
