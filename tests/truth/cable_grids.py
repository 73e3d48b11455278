"""Seeded grids with what real owners have: two-ended cables, locks, couplers and dead buses."""

import os
from dataclasses import replace

import numpy as np

from hybrid_recon import Branch, Bus, Network
from tests.truth.every_switch import ENDS, every_state, is_free, switch_at

MOST_FREE_SWITCHES = 9
# For a trial against release 0.1, which has loads of constant power only.
VARIES_WITH_VOLTAGE = "HYBRID_RECON_TEST_CONSTANT_POWER" not in os.environ


def cable_grid(seed):
    rng = np.random.default_rng(seed)
    sources, size = int(rng.integers(1, 3)), int(rng.integers(4, 7))
    buses = [Bus(f"b{i}", "source", 10.0, v_set_pu=rng.uniform(1, 1.04)) for i in range(sources)]
    buses += [_load(rng, f"b{i}") for i in range(sources, size)]
    pairs = [(int(rng.integers(i)), i) for i in range(sources, size)]
    tree = len(pairs)
    pairs += [rng.choice(size, 2, replace=False) for _ in range(rng.integers(1, 3))]
    branches = [_branch(rng, n, pair, n < tree) for n, pair in enumerate(pairs)]
    if rng.random() < 0.3:
        buses.append(Bus("dead", "load", 10.0, 50.0, in_service=False))
        stub = _branch(rng, len(pairs), (rng.integers(size), 0), rng.random() < 0.7)
        branches.append(replace(stub, from_bus=f"b{rng.integers(size)}", to_bus="dead"))
    while (
        len({switch_at(b, e) for b in branches for e in ENDS if is_free(b, e)}) > MOST_FREE_SWITCHES
    ):
        number = rng.integers(len(branches))
        branches[number] = replace(branches[number], switchable=False)
    return _with_tight_limits(Network(buses, branches, f"cables{seed}"), rng)


def _load(rng, name):
    bus = Bus(
        name, "load", 10.0, v_min_pu=0.8, v_max_pu=1.2, priority=10.0 ** rng.choice([0, 0, 3, 7])
    )
    if rng.random() < 0.85:
        bus = replace(bus, p_kw=10 ** rng.uniform(0, 3.2), q_kvar=rng.uniform(0, 400))
    if rng.random() < 0.2:
        bus = replace(bus, gen_kw=rng.uniform(0, 2000))
    z_p, i_p, z_q, i_q = rng.uniform(0, 50, 4) * (rng.random(4) < 0.7)
    if rng.random() < 0.3 and VARIES_WITH_VOLTAGE:
        bus = replace(bus, const_z_p_percent=z_p, const_i_p_percent=i_p)
        bus = replace(bus, const_z_q_percent=z_q, const_i_q_percent=i_q)
    return bus


def _branch(rng, number, pair, closed):
    ends = [f"b{end}" for end in rng.permutation(pair)]
    rates = {"failures_per_year": rng.uniform(0.1, 1), "repair_hours": rng.uniform(1, 4)}
    rates["reliability_model"] = "series"
    if rng.random() < 0.2:
        switchable = not closed or rng.random() < 0.3
        rates = rates if rng.random() < 0.5 else {"reliability_model": "series"}
        return Branch(
            f"k{number}", *ends, 0.0, 0.0, closed, switchable=switchable, kind="coupler", **rates
        )
    r_ohm, x_ohm = rng.uniform(0.1, 2, 2)
    cable = Branch(
        f"e{number}",
        *ends,
        r_ohm,
        x_ohm,
        closed,
        b_us=rng.choice([0, 1, 1]) * rng.uniform(0, 4000),
        **rates,
    )
    fitted = [["from"], ["to"], ["from", "to"], []][rng.choice(4, p=[0.12, 0.12, 0.6, 0.16])]
    names = {f"{end}_switch": f"s{number}{end}" for end in fitted}
    both = ["both"] * (len(fitted) != 1)
    locked_end = str(rng.choice(fitted)) if len(fitted) == 2 and rng.random() < 0.35 else None
    return replace(cable, **names, open_end=str(rng.choice(fitted + both)), locked_end=locked_end)


def _with_tight_limits(network, rng):
    """Put a rating or a voltage limit just inside what the free optimum needs."""
    best = min(every_state(network), key=lambda state: state.loss_kw, default=None)
    if best is None or not best.amperes or rng.random() < 0.25:
        return network
    if rng.random() < 0.7:
        name = rng.choice(sorted(best.amperes))
        limit = best.amperes[name] * rng.uniform(0.7, 1.1) + 0.01
        return replace(
            network,
            branches=[replace(b, max_a=limit) if b.id == name else b for b in network.branches],
        )
    name = rng.choice(sorted(best.v_pu))
    limit = (
        {"v_min_pu": best.v_pu[name] + 1e-3}
        if rng.random() < 0.6
        else {"v_max_pu": best.v_pu[name] - 1e-3}
    )
    return replace(
        network, buses=[replace(b, **limit) if b.id == name else b for b in network.buses]
    )
