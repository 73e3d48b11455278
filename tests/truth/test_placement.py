"""`place` against every tree and every set of sites, each sized by SciPy on the oracle's flow."""

import itertools
import math
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pytest
from scipy.optimize import minimize

from hybrid_recon import InputError, place
from hybrid_recon.solving.running.engines import Use
from tests.effort import EFFORT
from tests.truth.oracle import brute_force, judge, operations
from tests.truth.random_networks import random_network
from tests.truth.sizes import margins

CHOICES = [
    {"generators": 2, "max_kw": 1500},
    {"generators": 2, "max_kw": 400, "max_total_kw": 600},
    {"generators": 2, "max_kw": 1200, "power_factor": 0.85},
    {"generators": 1, "max_kw": 900, "power_factor": "free"},
    {"capacitors": 2, "max_kvar": 700},
    {"capacitors": 2, "max_kvar": 900, "step_kvar": 300},
    {"generators": 1, "max_kw": 2000, "capacitors": 1, "max_kvar": 600},
    {"generators": 1, "max_kw": 2000, "power_factor": 0.9, "capacitors": 1, "max_kvar": 600},
]


def equipped(network, injections):
    added = {bus: complex(0) for bus, _ in injections}
    for bus, kva in injections:
        added[bus] += kva
    buses = [
        replace(b, gen_kw=b.gen_kw + added[b.id].real, gen_kvar=b.gen_kvar + added[b.id].imag)
        if b.id in added
        else b
        for b in network.buses
    ]
    return type("Records", (), {"buses": buses, "branches": network.branches})


def variables(choice, sites, most_free_kvar):
    """For each: its bus, what 1 MW or Mvar of it injects, and its range."""
    factor, found = choice.get("power_factor", 1), []
    for bus in sites[: choice.get("generators", 0)]:
        ratio = 0 if factor == "free" else math.tan(math.acos(factor))
        found.append((bus, complex(1000, 1000 * ratio), (0, choice["max_kw"] / 1000)))
        if factor == "free":
            found.append((bus, 1000j, (-most_free_kvar / 1000, most_free_kvar / 1000)))
    capacitors = sites[choice.get("generators", 0) :]
    return found + [(bus, 1000j, (0, choice["max_kvar"] / 1000)) for bus in capacitors]


def least_loss(network, tree, choice, sites, most_free_kvar):
    """The least among all feasible points that the optimiser tries."""
    buses, directions, ranges = zip(*variables(choice, sites, most_free_kvar), strict=True)
    spare_mw, feasible = choice.get("max_total_kw", 1e6) / 1000, [math.inf]

    @lru_cache
    def flow(sizes):
        injections = list(zip(buses, np.multiply(directions, sizes), strict=True))
        case = judge(equipped(network, injections), tree.open, tree.fed)
        if case is None:
            return 1e6, np.append(-abs(margins(network, tree)), 0)
        if case.feasible and sum(sizes) <= spare_mw:
            feasible.append(case.loss_kw)
        return case.loss_kw, np.append(margins(network, case), spare_mw - sum(sizes))

    if step := choice.get("step_kvar"):
        levels = np.arange(0, choice["max_kvar"] + 1, step) / 1000
        for sizes in itertools.product(levels, repeat=len(sites)):
            flow(sizes)
        return min(feasible)
    low, high = np.array(ranges).T
    minimize(
        lambda x: flow(tuple(np.clip(x, low, high)))[0] / 10,
        np.maximum(low, 0) + 0.1,
        method="SLSQP",
        bounds=ranges,
        constraints={"type": "ineq", "fun": lambda x: flow(tuple(np.clip(x, low, high)))[1] - 1e-7},
        options={"ftol": 1e-9, "maxiter": 25, "eps": 1e-6},
    )
    return min(feasible)


def site_sets(choice, sites):
    for generators in itertools.combinations(sites, choice.get("generators", 0)):
        rest = [site for site in sites if site not in generators]
        for capacitors in itertools.combinations(rest, choice.get("capacitors", 0)):
            yield generators + capacitors


def with_a_binding_limit(network, free, kind):
    """A limit that cuts off the optimum that was found without it."""
    placed = [(unit.bus, complex(unit.p_kw, unit.q_kvar)) for unit in free.placed]
    case = judge(equipped(network, placed), set(free.open), {bus.id for bus in network.buses})
    if kind == 1:
        return network.with_limits(min(case.v_pu.values()) + 0.002, 1.5)
    if kind == 2:
        return network.with_limits(0.5, max(case.v_pu.values()) - 0.001)
    name = max(case.amperes, key=case.amperes.get)
    limit = 0.9 * case.amperes[name] + 1e-3
    return replace(
        network, branches=[replace(b, max_a=limit) if b.id == name else b for b in network.branches]
    )


@pytest.mark.parametrize("seed", range(40 * EFFORT))
def test_bound_and_optimum(seed):
    rng, choice = np.random.default_rng([seed, 7]), CHOICES[seed % len(CHOICES)]
    network = random_network(seed, most_buses=8, most_loops=2)
    if rng.random() < 0.25:
        network = replace(network, buses=[replace(b, const_i_p_percent=60) for b in network.buses])
    loads = [bus.id for bus in network.buses if bus.kind == "load"]
    sites = [str(site) for site in rng.permutation(loads)[:3]]
    cap = rng.choice([None, None, 2])
    options = choice | {"sites": sites, "max_operations": cap}
    try:
        found = place(network, **options)
    except InputError:
        pytest.skip("the locks leave no radial configuration")
    if (kind := rng.integers(4)) and found.status == "optimal":
        network = with_a_binding_limit(network, found, kind)
        found = place(network, **options)
    trees = [t for t in brute_force(network) if operations(t.open, network.open) <= (cap or 99)]
    true_kw = min(
        least_loss(network, tree, choice, chosen, found.choice.max_generator_kvar)
        for tree in trees
        for chosen in site_sets(choice, sites)
    )
    if found.status == "infeasible":
        assert true_kw == math.inf
        return
    if "the network has no lo" in str(found.warnings):  # no load, or no loss
        assert (found.status, true_kw) == ("feasible", pytest.approx(0, abs=1e-6))
        return
    assert found.status == "optimal"
    assert found.lower_bound_kw <= true_kw + 1e-6
    assert found.loss_kw <= true_kw * (1 + 1e-4) + 1e-6
    placed = [(unit.bus, complex(unit.p_kw, unit.q_kvar)) for unit in found.placed]
    case = judge(equipped(network, placed), set(found.open), trees[0].fed)
    assert case.loss_kw == pytest.approx(found.loss_kw, rel=1e-5, abs=1e-5)
    assert margins(network, case).min() > -1e-6
    assert {bus for bus, _ in placed} <= set(sites)


@pytest.mark.parametrize("seed", range(24 * EFFORT))
def test_the_sieves_alone_lose_nothing(seed, engines):
    """Without the search, whatever the sieves cut off in error would stay lost."""
    choice = CHOICES[seed % len(CHOICES)]
    network = random_network(1000 + seed, most_buses=16)
    try:
        searched = place(network, **choice, seed=seed)
    except InputError:
        pytest.skip("the locks leave no radial configuration")
    engines(annealing=Use.NEVER)
    scanned = place(network, **choice)
    assert scanned.status == searched.status
    if searched.status == "optimal":
        assert scanned.loss_kw == pytest.approx(searched.loss_kw, rel=1e-4)
