"""Seeded small networks with everything that can make a bound false."""

from dataclasses import replace

import numpy as np

from hybrid_recon import Branch, Bus, Network
from tests.truth.oracle import brute_force


def random_network(seed, most_buses=12, most_loops=3, plant=None, generation=None):
    """`plant` adds what pandapower has: taps, shunts, charging, and switches at line ends.

    `generation` is the share of the buses that generate.
    """
    rng = np.random.default_rng(seed)
    plant = rng.random() < 0.5 if plant is None else plant
    sources, size = int(rng.integers(1, 3)), int(rng.integers(5, most_buses + 1))
    usual_generation = rng.choice([0, 0.2, 0.6])
    generation = usual_generation if generation is None else generation
    buses = [Bus(f"b{i}", "source", 10.0, v_set_pu=rng.uniform(0.98, 1.04)) for i in range(sources)]
    buses += [_load(rng, i, generation, plant) for i in range(sources, size)]
    chainy = rng.random()  # long chains, or many dead ends
    pairs = [
        (i - 1 if rng.random() < chainy else int(rng.integers(i)), i) for i in range(sources, size)
    ]
    tree = len(pairs)
    for _ in range(rng.integers(1, most_loops + 1)):
        parallel = rng.random() < 0.2
        pairs.append(pairs[rng.integers(tree)] if parallel else rng.choice(size, 2, replace=False))
    branches = [_branch(rng, n, pair, n < tree, plant) for n, pair in enumerate(pairs)]
    if plant and rng.random() < 0.4:
        first = replace(branches[0], kind="transformer", switchable=False, r_ohm=0.2, x_ohm=2.0)
        branches[0] = first = replace(first, from_switch=None, to_switch=None, length_km=None)
        branches.insert(1, replace(first, id="twin", x_ohm=3.0, ratio=first.ratio * 1.01))
    return Network(buses, branches, f"random{seed}")


def _load(rng, index, generation, plant):
    bus = Bus(
        f"b{index}", "load", 10.0, v_min_pu=0.7, v_max_pu=1.3, priority=rng.choice([1, 1, 3.0])
    )
    if rng.random() < 0.75:
        bus = replace(bus, p_kw=rng.uniform(50, 900), q_kvar=rng.uniform(0, 400))
    if rng.random() < generation:
        bus = replace(bus, gen_kw=rng.uniform(0, 2500))
    if rng.random() < generation:
        bus = replace(bus, gen_kvar=rng.uniform(0, 900))
    if plant and rng.random() < 0.2:
        bus = replace(bus, shunt_kw=rng.choice([0, 30.0]), shunt_kvar=rng.uniform(-600, 300))
    return bus


def _branch(rng, number, pair, closed, plant):
    ends = [f"b{end}" for end in rng.permutation(pair)]
    r_ohm = rng.uniform(0.1, 1.5) * (rng.random() > 0.07)
    x_ohm = rng.uniform(0.1, 1.5) * rng.choice([1, 0, -0.5], p=[0.9, 0.06, 0.04])
    branch = Branch(
        *(f"e{number}", *ends, r_ohm, x_ohm, closed),
        switchable=rng.random() > 0.12,
        length_km=rng.uniform(0.2, 3),
        reliability_model="series",
        failures_per_year=rng.uniform(0, 1),
        repair_hours=rng.uniform(1, 4),
    )
    if not plant or not (r_ohm or x_ohm):
        return branch
    if rng.random() < 0.2:
        ratio = rng.uniform(0.95, 1.05)
        return replace(branch, ratio=ratio, g_us=rng.uniform(0, 50), b_us=-rng.uniform(0, 200))
    branch = replace(branch, b_us=rng.uniform(0, 2000))
    fitted = [["from"], ["to"], ["from", "to"], []][rng.choice(4, p=[0.2, 0.2, 0.2, 0.4])]
    names = {f"{end}_switch": f"s{number}{end}" for end in fitted}
    return replace(branch, **names, open_end=str(rng.choice(fitted or ["both"])))


def with_binding_limits(network, seed):
    """The network with a limit set to cut off its free optimum. Nothing may be left feasible."""
    rng = np.random.default_rng([seed, 1])
    best = min(brute_force(network), key=lambda case: case.loss_kw, default=None)
    if best is None:
        return network
    kind, depth = rng.integers(4), rng.choice([1e-4, 1e-3, 1e-2])
    if kind == 0:
        return network.with_limits(v_min_pu=min(best.v_pu.values()) + depth, v_max_pu=1.5)
    if kind == 1:
        return network.with_limits(v_min_pu=0.5, v_max_pu=max(best.v_pu.values()) - depth)
    if kind == 2:
        name = rng.choice(sorted(best.amperes, key=best.amperes.get)[-3:])
        limit = best.amperes[name] * (1 - 10 * depth) + 1e-3
        branches = [replace(b, max_a=limit) if b.id == name else b for b in network.branches]
        return replace(network, branches=branches)
    return network
