"""Proofs under other objectives than the loss, and what a formula costs."""

from dataclasses import replace

import numpy as np
import pandapower.networks

import hybrid_recon as hr
from benchmarks.tools import Networks, Rows

_WITH_THE_LOSS = "loss/loss0 + 0.6*squared_deviation/squared_deviation0"
_TASKS = {
    "baran69": ("voltage_index", "sum_deviation"),
    "tpc84": ("max_deviation", _WITH_THE_LOSS),
    "zhang118": ("max_deviation", "sum_deviation", _WITH_THE_LOSS),
    "mantovani136": (
        "max_deviation",
        "max_loading",
        "load_balance",
        "ens",
        "loss/loss0 + saidi/saidi0",
        "sum_deviation",
        _WITH_THE_LOSS,
    ),
}


def _with_failures(network: hr.Network) -> hr.Network:
    rng = np.random.default_rng(0)
    branches = [
        replace(b, failures_per_year=rng.uniform(0.05, 0.3), repair_hours=rng.uniform(1, 5))
        for b in network.branches
    ]
    branches = [replace(branch, reliability_model="series") for branch in branches]
    return replace(network, branches=tuple(branches))


def proofs(networks: Networks) -> Rows:
    for name, source in networks.each(*_TASKS):
        network = _with_failures(hr.read_network(source))
        yield from (_proof(name, network, objective) for objective in _TASKS[name])
    yield _proof("mv_oberrhein", hr.read_network(pandapower.networks.mv_oberrhein()), "max_loading")


def hard_cases(_: Networks) -> Rows:
    """Sums with generation, and a packing of three feeders."""
    for name in ("das70", "zhang118", "mantovani136"):
        network = _with_generators(hr.read_network(name))
        for objective in (_WITH_THE_LOSS, "sum_deviation"):
            yield _proof(f"{name} with generators", network, objective)
    network = hr.read_network("zhang118")
    rated = replace(network, branches=tuple(replace(b, max_a=900.0) for b in network.branches))
    yield _proof("zhang118, all lines rated 900 A", rated, "max_loading")


def _with_generators(network: hr.Network) -> hr.Network:
    """Four, which give 15 % of the load."""
    loaded = [bus.id for bus in network.buses if bus.p_kw > 0]
    sites = {*np.random.default_rng(0).choice(loaded, 4, replace=False)}
    gen_kw = 0.15 * sum(bus.p_kw for bus in network.buses) / len(sites)
    buses = (replace(bus, gen_kw=gen_kw) if bus.id in sites else bus for bus in network.buses)
    return replace(network, buses=tuple(buses))


def _proof(name: str, network: hr.Network, objective: str) -> dict[str, str]:
    plan = hr.solve(network, objective=objective)
    return {
        "network": name,
        "objective": f"`{objective}`",
        "value": f"{plan.objective_value:.6g}",
        "gap %": f"{plan.gap_percent:.2f}",
        "s": f"{plan.seconds:.1f}",
    }


def cost_of_a_formula(_: Networks) -> Rows:
    formula = "loss/loss0 + squared_deviation/squared_deviation0 + inverse_vsi/inverse_vsi0"
    for objective in ("loss", formula):
        plan = hr.solve("mantovani136", "random", objective=objective, evaluations=100_000)
        yield {"objective": f"`{objective}`", "µs an evaluation": f"{10 * plan.seconds:.1f}"}
