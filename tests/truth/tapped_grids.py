"""Seeded small grids with tap changers, and every tree at every position of their taps."""

import itertools
from dataclasses import replace

import numpy as np

from hybrid_recon import Branch, Bus
from hybrid_recon.network.network import unchecked_copy
from tests.truth.oracle import brute_force
from tests.truth.random_networks import random_network


def tapped_grid(seed, kind="source"):
    """The tap is on the winding at a source, on its other winding, or on a line down a feeder."""
    rng = np.random.default_rng([seed, 2])
    network = random_network(seed, most_buses=9, most_loops=2, plant=False)
    limits = {"v_min_pu": rng.uniform(0.93, 0.98), "v_max_pu": rng.uniform(1.02, 1.06)}
    buses = [replace(bus, **limits) for bus in network.buses]
    branches = [replace(branch, b_us=rng.uniform(0, 800)) for branch in network.branches]
    branches = [replace(b, r_ohm=b.r_ohm + 0.05) for b in branches]
    tap = {"tap_pos": float(rng.integers(-1, 2)), "tap_min": -2.0, "tap_max": 2.0}
    tap["tap_step_percent"] = float(rng.choice([1.25, 2.0, -1.5]))
    if kind == "regulator":
        number = int(rng.integers(len(branches)))
        branches[number] = replace(branches[number], **tap)
        return replace(network, buses=buses, branches=branches)

    sources = [number for number, bus in enumerate(buses) if bus.kind == "source"]
    high_side = Bus("hv", "source", 10.0, v_set_pu=buses[0].v_set_pu)
    # The second busbar hangs on the same source, with a tap of its own or without, or stays one.
    for number in sources if rng.random() < 0.7 else sources[:1]:
        buses[number] = replace(buses[number], kind="load")
        transformer = Branch(
            *(f"t{number}", "hv", buses[number].id, 0.1, rng.uniform(0.4, 1.5)),
            kind="transformer",
            switchable=False,
            g_us=rng.choice([0, 30, 400]),
            b_us=-20.0,
            ratio=rng.uniform(0.98, 1.02),
            max_a=rng.choice([None, rng.uniform(120, 300)]),
            tap_end="to" if kind == "low side" else None,
            **(tap if number == 0 or rng.random() < 0.6 else {}),
        )
        branches.append(transformer)
        if number == 0 and rng.random() < 0.3:
            branches.append(replace(transformer, id="twin", x_ohm=2.0))
    return replace(network, buses=[*buses, high_side], branches=branches)


def at_positions(network, positions):
    """The network with other positions, by the definition in the manual. Twins move together."""
    branches = []
    for branch in network.branches:
        position = positions.get("t0" if branch.id == "twin" else branch.id)
        if position is not None:
            step = branch.tap_step_percent / 100
            k = (1 + position * step) / (1 + branch.tap_pos * step)
            branch = replace(branch, ratio=branch.ratio * k)
            if branch.tap_end == "to":
                ohms = {"r_ohm": branch.r_ohm * k**2, "x_ohm": branch.x_ohm * k**2}
                shunt = {"g_us": branch.g_us / k**2, "b_us": branch.b_us / k**2}
                branch = replace(branch, ratio=branch.ratio / k**2, **ohms, **shunt)
        branches.append(branch)
    return unchecked_copy(network, branches=branches)


def every_tree_and_position(network, may_shed=False):
    """Yield the positions and the judged tree, of all that keep the limits."""
    names = [b.id for b in network.branches if b.tap_step_percent and b.id != "twin"]
    for combination in itertools.product(range(-2, 3), repeat=len(names)):
        positions = dict(zip(names, combination, strict=True))
        for case in brute_force(at_positions(network, positions), may_shed):
            if case.feasible:
                yield positions, case


def least_by_tree(network, value_of=lambda case: case.loss_kw):
    """The least value over all positions, by the open switches."""
    least = {}
    for _, case in every_tree_and_position(network):
        least[case.open] = min(least.get(case.open, np.inf), value_of(case))
    return least
