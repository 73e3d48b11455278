"""The least mean loss over every tree, set of sites and size, by the oracle's power flow."""

import itertools
import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from tests.truth.every_switch import Records
from tests.truth.oracle import judge

ONE_ROW = [{"hours": 1.0, "load": 1.0, "generation": 1.0}]
_POINTS_ON_THE_GRID = 16  # about, and at least both ends of each range


class Size(NamedTuple):
    """One number to choose. It adds `direction` times itself to a bus's generation."""

    bus: str
    direction: complex
    least: float
    most: float
    follows: bool  # the factor on generation


def in_row(network, row, injections):
    """The network in one row of a profile, with injections (bus, kVA, whether it follows)."""
    buses = []
    for bus in network.buses:
        factor = row["generation"]
        kva = complex(bus.gen_kw, bus.gen_kvar) * (factor if bus.gen_kw else 1)
        kva += sum(
            added * (factor if follows else 1) for at, added, follows in injections if at == bus.id
        )
        load = {"p_kw": bus.p_kw * row["load"], "q_kvar": bus.q_kvar * row["load"]}
        buses.append(replace(bus, **load, gen_kw=kva.real, gen_kvar=kva.imag))
    return Records(buses, network.branches)


def margins(network, case):
    buses = [bus for bus in network.buses if bus.id in case.v_pu]
    rated = [b for b in network.branches if b.max_a and b.id in case.amperes]
    return np.array(
        [case.v_pu[bus.id] - bus.v_min_pu for bus in buses]
        + [bus.v_max_pu - case.v_pu[bus.id] for bus in buses]
        + [1 - case.amperes[branch.id] / branch.max_a for branch in rated]
    )


def in_every_row(network, rows, opened, injections):
    """The mean loss and each row's flow, or None if one diverges."""
    fed = frozenset(bus.id for bus in network.buses)
    flows = [judge(in_row(network, row, injections), opened, fed) for row in rows]
    if None in flows:
        return None
    hours = [row["hours"] for row in rows]
    return np.average([flow.loss_kw for flow in flows], weights=hours), flows


def injections_of(network, placed):
    """What a result's units and setpoints add to the network's generation."""
    injections = []
    for unit in placed:
        bus = next(bus for bus in network.buses if bus.id == unit["bus"])
        kva = complex(unit["p_kw"], unit["q_kvar"])
        if unit.get("dispatched"):
            change = kva - complex(bus.gen_kw, bus.gen_kvar)
            injections.append((bus.id, change, bool(bus.gen_kw or bus.gen_max_kw)))
        else:
            injections.append((bus.id, kva, bool(unit["p_kw"])))
    return injections


def dispatched_sizes(network):
    sizes = []
    for bus in network.buses:
        for direction, present, stated in (
            (1, bus.gen_kw, (bus.gen_min_kw, bus.gen_max_kw)),
            (1j, bus.gen_kvar, (bus.gen_min_kvar, bus.gen_max_kvar)),
        ):
            if stated != (None, None):
                least, most = (0.0 if bound is None else bound - present for bound in stated)
                sizes.append(
                    Size(bus.id, direction, least, most, bool(bus.gen_kw or bus.gen_max_kw))
                )
    return sizes


def sets_of_sizes(network, choice, most_free_kvar=0.0):
    """The sizes to choose, for each set of sites that the options of `place` allow."""
    dispatched = dispatched_sizes(network) if choice.get("dispatch") else []
    sites = [site for site in choice.get("sites", ()) if site not in {s.bus for s in dispatched}]
    factor = choice.get("power_factor", 1)
    ratio = 0 if factor == "free" else math.tan(math.acos(factor))
    for generators in itertools.combinations(sites, choice.get("generators", 0)):
        sizes = [Size(bus, complex(1, ratio), 0, choice["max_kw"], True) for bus in generators]
        if factor == "free":
            sizes += [Size(bus, 1j, -most_free_kvar, most_free_kvar, True) for bus in generators]
        rest = [site for site in sites if site not in generators]
        for capacitors in itertools.combinations(rest, choice.get("capacitors", 0)):
            of_capacitors = [Size(bus, 1j, 0, choice["max_kvar"], False) for bus in capacitors]
            yield dispatched + sizes + of_capacitors


def least_loss(network, rows, opened, sizes):
    """The least among all feasible points of a grid, and of a descent from the grid's best."""
    feasible = [math.inf]

    @cache
    def at(megawatts):
        injections = [
            (size.bus, 1000 * mw * size.direction, size.follows)
            for size, mw in zip(sizes, megawatts, strict=True)
        ]
        solved = in_every_row(network, rows, opened, injections)
        if solved is None:
            return None
        loss_kw, flows = solved
        if all(flow.feasible for flow in flows):
            feasible.append(loss_kw)
        return loss_kw, np.concatenate([margins(network, flow) for flow in flows])

    low, high = np.array([(size.least, size.most) for size in sizes]).T / 1000
    levels = max(round(_POINTS_ON_THE_GRID ** (1 / len(sizes)) / 2), 2)
    grid = [point for point in itertools.product(*np.linspace(low, high, levels).T) if at(point)]
    if not grid:
        return math.inf
    start = min(grid, key=lambda point: (-min(at(point)[1].min(), 0), at(point)[0]))
    diverged = (1e6, -np.ones_like(at(start)[1]))

    def near(point):
        return at(tuple(np.clip(point, low, high))) or diverged

    minimize(
        lambda point: near(point)[0] / 10,
        start,
        method="SLSQP",
        bounds=list(zip(low, high, strict=True)),
        constraints={"type": "ineq", "fun": lambda point: near(point)[1] - 1e-7},
        options={"ftol": 1e-8, "maxiter": 20, "eps": 1e-6},
    )
    return min(feasible)
