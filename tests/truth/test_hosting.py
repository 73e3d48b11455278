"""Hosting capacity, held against every tree, every tap position and a scan of the amounts."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import hybrid_recon as hr
from hybrid_recon.network.network import unchecked_copy
from tests.effort import EFFORT
from tests.truth.oracle import brute_force, fed_buses, judge
from tests.truth.random_networks import random_network
from tests.truth.tapped_grids import at_positions, tapped_grid

ROWS = ((1.0, 0.0), (0.3, 1.0))  # the factors on the load and on the generation
PROFILE = "case,hours,load,generation\npeak,3,1,0\nsunny,1,0.3,1\n"


def seeds(first, count):
    return pytest.mark.parametrize("seed", range(first, first + count * EFFORT))


def rated_grid(seed):
    rng = np.random.default_rng([seed, 3])
    network = random_network(seed, most_buses=8, most_loops=2).with_limits(0.88, 1.08)
    branches = [
        replace(b, max_a=rng.choice([None, rng.uniform(150, 400)])) for b in network.branches
    ]
    return replace(network, branches=branches)


def grown(network, row, what, capacity):
    load, generation = row
    if what == "load":
        return network.with_loads(load * capacity, generation)
    if what == "generation":
        return network.with_loads(load, generation * capacity)
    loaded = network.with_loads(load, generation)
    added = capacity * generation
    buses = [replace(b, gen_kw=b.gen_kw + added) if b.id == what else b for b in loaded.buses]
    return unchecked_copy(loaded, buses=buses)


def keeps_limits(network, tree, rows, what, capacity, taps=()):
    """Whether some positions of the taps keep the limits in each row."""

    def holds(loaded, positions):
        tapped = at_positions(loaded, dict(zip(taps, positions, strict=True)))
        case = judge(tapped, tree, fed_buses(network, tree))
        return case is not None and case.feasible

    positions = list(itertools.product(range(-2, 3), repeat=len(taps)))
    loads = [grown(network, row, what, capacity) for row in rows]
    return all(any(holds(loaded, each) for each in positions) for loaded in loads)


def assert_is_the_most(found, network, rows, what, trees, taps=()):
    nothing = 1.0 if what in ("load", "generation") else 0.0
    trees = [tree for tree in trees if keeps_limits(network, tree, rows, what, nothing, taps)]
    if not trees:
        assert (found.status, found.capacity) == ("infeasible", 0)
        return
    if found.status == "unbounded":
        return
    is_near_collapse = found.limited_by.kind == "diverged" or found.first_limit_at is not None
    assert found.status == "optimal" or is_near_collapse
    assert frozenset(found.open) in trees
    # The oracle's own power flow gives up a little sooner.
    surely = found.capacity * (0.98 if found.limited_by.kind == "diverged" else 1 - 1e-6)
    assert keeps_limits(network, set(found.open), rows, what, surely, taps)
    assert (found.capacity_bound <= found.capacity * 1.001 + 0.1) == (found.status == "optimal")
    above = found.capacity_bound * np.array([1.00001, 1.01, 1.2, 2, 5])
    for tree, capacity in itertools.product(trees, above):
        assert not keeps_limits(network, tree, rows, what, capacity, taps)


def last_load_bus(network):
    return [bus.id for bus in network.buses if bus.kind == "load"][-1]


@seeds(0, 24)
def test_no_tree_hosts_more_than_the_bound(seed, write):
    network = rated_grid(seed)
    trees = [case.open for case in brute_force(network.with_loads(0, 0))]
    rows, profile = (ROWS, write("rows.csv", PROFILE)) if seed % 2 else ([(1, 1)], None)
    bus = last_load_bus(network)
    assert_is_the_most(hr.hosting(network, bus, profile=profile), network, rows, bus, trees)
    has_load = any(bus.p_kw for bus in network.buses)
    is_sunny = seed % 3 == 0 and any(bus.gen_kw for bus in network.buses)
    scale = "load" if has_load and not is_sunny else "generation"
    if has_load or is_sunny:
        found = hr.hosting(network, scale=scale, profile=profile)
        assert_is_the_most(found, network, rows, scale, trees)


@seeds(100, 5)
def test_the_present_switches_and_a_cap_on_operations(seed):
    network = rated_grid(seed)
    bus = last_load_bus(network)
    now = frozenset(network.open)
    kept = hr.hosting(network, bus, keep_switches=True)
    assert_is_the_most(kept, network, [(1, 1)], bus, [now])
    near = [
        case.open for case in brute_force(network.with_loads(0, 0)) if len(case.open ^ now) <= 2
    ]
    capped = hr.hosting(network, bus, max_operations=2)
    assert_is_the_most(capped, network, [(1, 1)], bus, near)
    assert capped.initial_capacity == kept.capacity


@seeds(200, 6)
def test_no_tap_position_hosts_more_than_the_bound(seed):
    network = tapped_grid(seed)
    taps = [b.id for b in network.branches if b.tap_step_percent and b.id != "twin"]
    trees = [case.open for case in brute_force(network.with_loads(0, 0))]
    bus = last_load_bus(network)
    found = hr.hosting(network, bus, free_taps="all")
    assert_is_the_most(found, network, [(1, 1)], bus, trees, taps)


def test_more_generation_can_keep_a_limit_that_less_breaks():
    """Behind a large reactance the voltage rises at first, and then falls again."""
    buses = [hr.Bus("s", "source", 10.0), hr.Bus("a", "load", 10.0, 100, v_max_pu=1.02)]
    network = hr.Network(buses, [hr.Branch("1", "s", "a", 2.0, 8.0)])
    found = hr.hosting(network, "a")
    assert not keeps_limits(network, set(), [(1, 1)], "a", 3000)
    assert found.first_limit_at < 3000 < 6000 < found.capacity
    assert "On the way there" in found.summary()
    assert found.limited_by.kind == "v_min"
    assert_is_the_most(found, network, [(1, 1)], "a", [frozenset()])
