"""Units over load cases, and a dispatch, against every tree, set of sites and size."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from hybrid_recon import InputError, place
from hybrid_recon.solving.running.engines import Use
from tests.effort import seeds
from tests.truth import sizes
from tests.truth.oracle import brute_force
from tests.truth.random_networks import random_network

# Each with whether it has a profile.
CHOICES = [
    ({"generators": 1, "max_kw": 2500}, True),
    ({"dispatch": True}, False),
    ({"generators": 2, "max_kw": 1200, "power_factor": 0.85}, True),
    ({"dispatch": True}, True),
    ({"generators": 1, "max_kw": 2500}, False),
    ({"generators": 1, "max_kw": 900, "power_factor": "free"}, True),
    ({"capacitors": 1, "max_kvar": 900}, True),
    (
        {"generators": 1, "max_kw": 2000, "power_factor": 0.9, "capacitors": 1, "max_kvar": 600},
        True,
    ),
    ({"dispatch": True, "generators": 1, "max_kw": 900, "power_factor": 0.9}, False),
    ({"dispatch": True, "capacitors": 1, "max_kvar": 600}, True),
    ({"generators": 1, "max_kw": 2000, "capacitors": 1, "max_kvar": 600}, True),
]


def random_study(seed, most_buses, most_loops):
    """A network with ranges at two buses, the rows of a profile, and the options of `place`."""
    rng = np.random.default_rng([seed, 11])
    choice, has_profile = CHOICES[seed % len(CHOICES)]
    network = random_network(seed, most_buses=most_buses, most_loops=most_loops)
    loads = [
        str(name) for name in rng.permutation([b.id for b in network.buses if b.kind == "load"])
    ]
    ranges = {
        loads[0]: {"gen_min_kw": rng.choice([0.0, 300.0, -200.0]), "gen_max_kw": 1500.0},
        loads[1]: {"gen_min_kvar": -400.0, "gen_max_kvar": 500.0},
    }
    if rng.random() < 0.5:
        ranges[loads[0]] |= {"gen_min_kvar": -200.0}
    current_percent = 60 * (rng.random() < 0.25)
    buses = [
        replace(bus, **ranges.get(bus.id, {}), const_i_p_percent=current_percent)
        for bus in network.buses
    ]
    if rng.random() < 0.35:  # Most of each load becomes an impedance, which the floors are for.
        buses = [
            replace(bus, p_kw=bus.p_kw / 5, shunt_kw=2 * bus.p_kw, shunt_kvar=bus.q_kvar)
            for bus in buses
        ]
    options = dict(choice)
    if len(choice) > 1:
        options["sites"] = loads[2:5] if "dispatch" in choice else loads[:3]
    rows = sizes.ONE_ROW
    if has_profile:
        hours = [1.0, rng.choice([0.3, 5.0]), rng.choice([0.0, 2.0])]
        generation = [rng.uniform(0.5, 1.2), rng.choice([0.0, 0.4]), 1.0]
        table = pd.DataFrame(
            {"hours": hours, "load": rng.uniform(0.2, 1.3, 3), "generation": generation}
        )
        rows = table.to_dict("records")
        options["profile"] = table.assign(case=["a", "b", "c"])
    return replace(network, buses=buses), rows, options


def flows_of(network, rows, found):
    injections = sizes.injections_of(network, found.to_dict()["placed"])
    return sizes.in_every_row(network, rows, set(found.open), injections)


def with_a_binding_limit(network, flows, kind):
    voltages = [v_pu for flow in flows for v_pu in flow.v_pu.values()]
    if kind == 1:
        return network.with_limits(min(voltages) + 0.002, 1.5)
    if kind == 2:
        return network.with_limits(0.5, max(voltages) - 0.001)
    amperes, name = max((amperes, name) for flow in flows for name, amperes in flow.amperes.items())
    limit = 0.9 * amperes + 1e-3
    branches = [replace(b, max_a=limit) if b.id == name else b for b in network.branches]
    return replace(network, branches=branches)


@pytest.mark.parametrize("seed", seeds(len(CHOICES)))
def test_bound_and_optimum(seed, engines):
    network, rows, options = random_study(seed, most_buses=7, most_loops=1)
    rng = np.random.default_rng([seed, 12])
    if rng.random() < 0.5:  # Whatever the scan then cuts off in error stays lost.
        engines(annealing=Use.NEVER)
    try:
        found = place(network, **options)
    except InputError as error:
        assert "radial" in str(error) or "loop" in str(error)
        pytest.skip("the locks leave no radial configuration")
    if (kind := rng.integers(4)) and found.status == "optimal":
        network = with_a_binding_limit(network, flows_of(network, rows, found)[1], kind)
        found = place(network, **options)
    true_kw = min(
        sizes.least_loss(network, rows, tree.open, chosen)
        for tree in brute_force(network)
        for chosen in sizes.sets_of_sizes(network, options, found.choice.max_generator_kvar)
    )
    if found.status == "infeasible":
        assert true_kw == math.inf
        return
    if "the network has no lo" in str(found.warnings):  # no load, or no loss
        assert (found.status, found.loss_kw <= true_kw + 1e-6) == ("feasible", True)
        return
    assert found.status == "optimal"
    assert found.lower_bound_kw <= true_kw + 1e-6
    assert found.loss_kw <= true_kw * (1 + 1e-4) + 1e-6
    loss_kw, flows = flows_of(network, rows, found)
    assert loss_kw == pytest.approx(found.loss_kw, rel=1e-5, abs=1e-5)
    assert min(sizes.margins(network, flow).min() for flow in flows) > -1e-6


@pytest.mark.parametrize("seed", seeds(len(CHOICES)))
def test_the_scan_alone_loses_nothing_on_larger_networks(seed, engines):
    network, _, options = random_study(1000 + seed, most_buses=16, most_loops=3)
    options.pop("sites", None)
    options["time_limit"] = 3
    try:
        searched = place(network, **options, seed=seed)
    except InputError:
        pytest.skip("the locks leave no radial configuration")
    engines(annealing=Use.NEVER)
    scanned = place(network, **options)
    for one, other in ((scanned, searched), (searched, scanned)):
        if other.status in ("optimal", "feasible"):
            assert one.status != "infeasible"
            assert (one.lower_bound_kw or 0) <= other.loss_kw + 1e-6


@pytest.mark.parametrize("seed", seeds(3))
def test_no_set_of_sites_that_the_scan_skips_is_better(seed, engines):
    """Three or four units, against each set of sites by itself, where none can be skipped."""
    network = random_network(2000 + seed, most_buses=9, most_loops=1, plant=False)
    network = network.with_loads(generation=seed % 2)
    choice = [
        {"generators": 3, "power_factor": "free"},
        {"generators": 2, "power_factor": "free", "capacitors": 1, "max_kvar": 300},
        {"generators": 2, "max_kw": 700, "capacitors": 2},
    ][seed % 3]
    options = choice | {"keep_switches": True, "time_limit": 3}
    sites = [bus.id for bus in network.buses if bus.kind == "load"][-5:]
    count = min(choice["generators"] + choice.get("capacitors", 0), len(sites))
    each = [place(network, sites=some, **options) for some in itertools.combinations(sites, count)]
    engines(annealing=Use.NEVER)
    scanned = place(network, sites=sites, **options)
    assert (scanned.lower_bound_kw or 0) <= min(found.loss_kw for found in each) + 1e-6
