"""Brute force with a power flow of its own. It shares nothing with the package but the records."""

import itertools
from dataclasses import dataclass

import networkx as nx
import numpy as np


@dataclass
class Judged:
    open: frozenset
    fed: frozenset
    loss_kw: float
    v_pu: dict
    amperes: dict  # of closed branches, at the end that is nearer its limit
    amp_km: float
    km: float
    feasible: bool


def switches_of(branch):
    return [s for s in (branch.from_switch, branch.to_switch) if s is not None] or [branch.id]


def open_ends(branch, opened):
    if branch.id in switches_of(branch):
        return (branch.id in opened,) * 2
    return branch.from_switch in opened, branch.to_switch in opened


def fed_buses(network, opened):
    """The buses with supply, or None if they have a loop. Fixed parallel transformers are none."""
    sources = [bus.id for bus in network.buses if bus.kind == "source"]
    graph = nx.MultiGraph([("grid", source) for source in sources])
    for branch in network.branches:
        twin = branch.kind == "transformer" and graph.has_edge(branch.from_bus, branch.to_bus)
        if not any(open_ends(branch, opened)) and not (twin and not branch.switchable):
            graph.add_edge(branch.from_bus, branch.to_bus)
    if not sources:
        return frozenset()
    live = graph.subgraph(nx.node_connected_component(graph, "grid"))
    return frozenset(live) - {"grid"} if live.number_of_edges() < len(live) else None


def two_port(branch, base_kv):
    series = base_kv**2 / (complex(branch.r_ohm, branch.x_ohm) or 1e-6j)
    half = complex(branch.g_us, branch.b_us) * base_kv**2 / 2e6
    t = branch.ratio
    return np.array([[(series + half) / t**2, -series / t], [-series / t, series + half]])


def judge(network, opened, fed):
    """Solve by fixed-point iteration on the admittance matrix. None if it does not converge."""
    buses = [bus for bus in network.buses if bus.id in fed]
    index = {bus.id: i for i, bus in enumerate(buses)}
    kv = {bus.id: bus.base_kv for bus in network.buses}
    lines = np.zeros((len(buses), len(buses)), complex)
    closed, idle = [], []
    for branch in network.branches:
        y, ends = two_port(branch, kv[branch.to_bus]), (branch.from_bus, branch.to_bus)
        live = [k for k in (0, 1) if not open_ends(branch, opened)[k] and ends[k] in fed]
        if len(live) == 2:
            both = [index[end] for end in ends]
            lines[np.ix_(both, both)] += y
            closed.append((branch, y, both))
        elif live:
            k = live[0]
            charging = y[k, k] - y[0, 1] * y[1, 0] / y[1 - k, 1 - k]
            lines[index[ends[k]], index[ends[k]]] += charging
            idle.append((branch, charging * 1000 / 3**0.5 / kv[ends[k]], index[ends[k]]))
    v = voltages(buses, lines)
    if v is None:
        return None
    v_pu = {bus.id: abs(v[index[bus.id]]) for bus in buses if bus.kind != "source"}
    amperes, amp_km = {}, 0.0
    for branch, y, both in closed:
        base_a = 1000 / 3**0.5 / kv[branch.to_bus]
        amperes[branch.id] = abs(y @ v[both]).max() * base_a
        series = -y[0, 1] * (v[both[0]] - branch.ratio * v[both[1]])
        amp_km += abs(series) * base_a * (branch.length_km or 0)
    feasible = all(b.v_min_pu <= v_pu[b.id] <= b.v_max_pu for b in buses if b.id in v_pu)
    feasible &= all(amperes[b.id] <= (b.max_a or np.inf) for b, _, _ in closed)
    feasible &= all(abs(per_volt * v[at]) <= (b.max_a or np.inf) for b, per_volt, at in idle)
    loss_kw = 1000 * (v * (lines @ v).conj()).real.sum()
    km = sum(branch.length_km or 0 for branch, _, _ in closed)
    return Judged(frozenset(opened), fed, loss_kw, v_pu, amperes, amp_km, km, feasible)


def voltages(buses, lines):
    admittance = lines + np.diag([complex(b.shunt_kw, -b.shunt_kvar) / 1000 for b in buses])
    free = np.array([bus.kind != "source" for bus in buses], dtype=bool)
    v = np.array([bus.v_set_pu for bus in buses], complex)
    if not free.any():
        return v
    power = np.array([complex(b.gen_kw - b.p_kw, b.gen_kvar - b.q_kvar) / 1000 for b in buses])
    impedance = np.linalg.inv(admittance[np.ix_(free, free)])
    from_sources = admittance[np.ix_(free, ~free)] @ v[~free]
    current = np.array([b.p_kw * b.const_i_p_percent / 1e5 for b in buses])
    for _ in range(300):
        injected = power + current * (1 - abs(v))
        new = impedance @ ((injected[free] / v[free]).conj() - from_sources)
        change, v[free] = abs(new - v[free]).max(), new
        if change < 1e-11:
            return v
    return None


def ways_to_open(branch):
    names = switches_of(branch)
    return [{name} for name in names] + [set(names)] * (len(names) > 1)


def brute_force(network, may_shed=False):
    """Every configuration without a live loop that converges, feasible or not."""
    movable = [branch for branch in network.branches if branch.switchable]
    fixed = set(network.open).difference(*map(switches_of, movable))
    loops = len(network.branches) - sum(bus.kind != "source" for bus in network.buses)
    found = []
    for size in range((len(movable) if may_shed else loops) + 1):
        for chosen in itertools.combinations(movable, size):
            fed = fed_buses(network, fixed.union(*map(switches_of, chosen)))
            if fed is not None and (may_shed or len(fed) == len(network.buses)):
                ways = itertools.product(*map(ways_to_open, chosen))
                found += [judge(network, fixed.union(*way), fed) for way in ways]
    return [case for case in found if case is not None]


def operations(one, other):
    return len(set(one) ^ set(other))
