"""Which buses become one node, and which branches one edge, and why that loses nothing."""

import numpy as np

from hybrid_recon.engine.circuit.sections import Sections, column
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.network import Network
from hybrid_recon.network.records import Branch
from hybrid_recon.network.switches import OPEN_BOTH, movable_ends


def is_fixed(branch: Branch) -> bool:
    return branch.closed and not movable_ends(branch)


def couplers_to_merge(network: Network, sections: Sections, buses: Array) -> Array:
    """The fixed, ideal couplers whose two buses can be one node.

    A node has one voltage, keeps the tightest of its buses' limits, and has no current inside
    it. So a coupler stays an edge if its current, failures or length count, or if the node
    would hide a limit behind a source. The exception is a coupler on a fixed loop, as between
    parallel transformers, which no tree can hold. Leaving its rating out can only lower a
    bound, and the final audit checks it on every answer.
    """
    one, other = sections.from_bus, sections.to_bus
    fixed = np.array([is_fixed(branch) for branch in network.branches], dtype=bool)
    fixed &= buses["in_service"][one] & buses["in_service"][other]
    ideal = fixed & np.array([b.kind == "coupler" for b in network.branches], dtype=bool)
    ideal &= (sections.z == 0) & (sections.half_shunt == 0)
    ideal &= (sections.ratio == 1) & (sections.shift == 0)
    if not ideal.any():
        return ideal
    counts = np.isfinite(sections.limit).any(axis=1)
    for name in ("failures_per_year", "length_km"):
        counts |= column(network.branches, name, 0) > 0
    group = joined_groups(len(buses), one[ideal], other[ideal])
    counts |= _hides_a_limit(buses, group)[group[one]]
    for coupler in np.flatnonzero(ideal & counts).tolist():
        ideal[coupler] = _is_on_a_fixed_loop(coupler, fixed, sections, buses)
    return ideal


def _hides_a_limit(buses: Array, group: Array) -> Array:
    """By group: whether its source holds one of its other buses outside their limits."""
    held_pu = np.full(len(buses), np.nan)
    held_pu[group[buses["is_source"]]] = buses["v_set"][buses["is_source"]]
    outside = (held_pu[group] < buses["v_min"]) | (held_pu[group] > buses["v_max"])
    return np.bincount(group, outside & ~buses["is_source"], len(buses)) > 0


def _is_on_a_fixed_loop(branch: int, fixed: Array, sections: Sections, buses: Array) -> bool:
    others = fixed.copy()
    others[branch] = False
    # All sources count as one bus.
    place = np.where(buses["is_source"], np.argmax(buses["is_source"]), np.arange(len(buses)))
    one, other = place[sections.from_bus], place[sections.to_bus]
    group = joined_groups(len(buses), one[others], other[others])
    return bool(group[one[branch]] == group[other[branch]])


def edge_groups(
    network: Network, tail: Array, head: Array, forced: Array, merged: Array
) -> list[list[int]]:
    """The branches of each edge: one, or fixed transformers in parallel, either way round.

    Those act exactly like one section, and each keeps its own current limits.
    """
    groups: dict[object, list[int]] = {}
    for number in np.flatnonzero(~merged & (forced != OPEN_BOTH)).tolist():
        branch = network.branches[number]
        key: object = number
        is_plant = branch.kind == "transformer" and (branch.r_ohm or branch.x_ohm)
        if is_plant and is_fixed(branch) and not forced[number]:
            key = frozenset((tail[number], head[number]))
        groups.setdefault(key, []).append(number)
    return list(groups.values())


def check_parallel(network: Network, sections: Sections, group: list[int]) -> None:
    turn = np.exp(1j * sections.shift[group])
    if not np.allclose(turn, turn[0], rtol=0, atol=1e-9):
        names = listed(network.branches[number].id for number in group)
        raise InputError(f"the parallel transformers {names} differ in phase shift")
