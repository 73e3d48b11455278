"""Which buses become one node, and which branches one edge, and why that loses nothing.

A branch is fixed if it is closed and cannot open. A coupler is ideal if it has no impedance,
shunt, ratio or phase shift. See docs/bound.md, "The owner's network, not ours".
"""

import numpy as np

from hybrid_recon.engine.circuit.circuit import BusTable
from hybrid_recon.engine.circuit.sections import Sections, column
from hybrid_recon.engine.native.arrays import Flags, Integers, SwitchStates
from hybrid_recon.errors import InputError, listed
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.network import Network
from hybrid_recon.network.protection import isolating_ends
from hybrid_recon.network.records import Branch
from hybrid_recon.network.switches import CLOSED, OPEN_BOTH, movable_ends

Group = list[int]  # the branches of one edge
_SHIFT_TOLERANCE_RADIANS = 1e-9


def is_fixed(branch: Branch) -> bool:
    """Tell whether a branch is closed, and has no switch that may open it."""
    return branch.closed and not movable_ends(branch)


def with_sources_as_one(is_source: Flags) -> Integers:
    """Give each bus or node its own number, but every source that of the first source.

    In that graph a path between two sources is a loop like any other.
    """
    return np.where(is_source, np.argmax(is_source), np.arange(len(is_source)))


def couplers_to_merge(
    network: Network, sections: Sections, buses: BusTable, *, isolates: bool
) -> Flags:
    """Flag the branches that are fixed, ideal couplers, and whose two buses can be one node.

    A node has one voltage, keeps the tightest of its buses' limits, and has no current inside
    it. So a coupler stays an edge if its current, failures or length count, or if the node
    would hide a limit behind a source. With `isolates`, so does one that can open at a fault.
    The exception is a coupler on a fixed loop, as between parallel transformers, which no tree
    can hold. Leaving its rating out can only lower a bound, and the final audit checks it on
    every answer.
    """
    from_bus = sections.from_bus
    to_bus = sections.to_bus
    fixed = np.array([is_fixed(branch) for branch in network.branches], dtype=bool)
    fixed &= buses["in_service"][from_bus] & buses["in_service"][to_bus]
    can_merge = fixed & _is_ideal_coupler(network, sections)
    if not can_merge.any():
        return can_merge
    node_of_bus = joined_groups(len(buses), from_bus[can_merge], to_bus[can_merge])
    needs_an_edge = (
        sections.is_rated
        | (column(network.branches, "failures_per_year", missing=0) > 0)
        | (column(network.branches, "length_km", missing=0) > 0)
        | _hides_a_limit(buses, node_of_bus)[node_of_bus[from_bus]]
    )
    if isolates:
        needs_an_edge |= isolating_ends(network) != 0
    for coupler in np.flatnonzero(can_merge & needs_an_edge).tolist():
        can_merge[coupler] = _is_on_a_fixed_loop(coupler, fixed, sections, buses)
    return can_merge


def _is_ideal_coupler(network: Network, sections: Sections) -> Flags:
    """Flag the couplers whose two buses have exactly the same voltage while they are closed."""
    is_coupler = np.array([branch.kind == "coupler" for branch in network.branches], dtype=bool)
    is_lossless = (sections.z == 0) & (sections.half_shunt == 0)
    return is_coupler & is_lossless & (sections.ratio == 1) & (sections.shift == 0)


def _hides_a_limit(buses: BusTable, node_of_bus: Integers) -> Flags:
    """Flag the nodes whose source would hold another of their buses outside its voltage limits."""
    is_source = buses["is_source"]
    held_pu_by_node = np.full(len(buses), np.nan)
    held_pu_by_node[node_of_bus[is_source]] = buses["v_set"][is_source]
    held_pu = held_pu_by_node[node_of_bus]
    is_outside = (held_pu < buses["v_min"]) | (held_pu > buses["v_max"])
    hides_a_limit = np.zeros(len(buses), dtype=bool)
    hides_a_limit[node_of_bus[is_outside & ~is_source]] = True
    return hides_a_limit


def _is_on_a_fixed_loop(branch: int, fixed: Flags, sections: Sections, buses: BusTable) -> bool:
    """Tell whether the other `fixed` branches join this one's two buses, or each to a source."""
    others = fixed.copy()
    others[branch] = False
    vertex = with_sources_as_one(buses["is_source"])
    from_vertex = vertex[sections.from_bus]
    to_vertex = vertex[sections.to_bus]
    label = joined_groups(len(buses), from_vertex[others], to_vertex[others])
    return bool(label[from_vertex[branch]] == label[to_vertex[branch]])


def edge_groups(
    network: Network, tail: Integers, head: Integers, forced_open: SwitchStates, is_merged: Flags
) -> list[Group]:
    """List the branches of each edge: one, or fixed transformers in parallel, either way round.

    Those act exactly like one section, and each keeps its own current limits. The arrays are by
    branch: its two nodes, its ends at buses out of service, and whether it lies inside a node.
    """
    groups: dict[object, Group] = {}
    for number in np.flatnonzero(~is_merged & (forced_open != OPEN_BOTH)).tolist():
        branch = network.branches[number]
        is_real_transformer = branch.kind == "transformer" and (branch.r_ohm or branch.x_ohm)
        key: object = number
        if is_real_transformer and is_fixed(branch) and forced_open[number] == CLOSED:
            key = frozenset((tail[number], head[number]))
        groups.setdefault(key, []).append(number)
    return list(groups.values())


def check_parallel(network: Network, sections: Sections, group: Group) -> None:
    """Refuse parallel transformers whose phase shifts differ, since no one edge acts like them."""
    rotation = np.exp(1j * sections.shift[group])
    if not np.allclose(rotation, rotation[0], rtol=0, atol=_SHIFT_TOLERANCE_RADIANS):
        names = listed(network.branches[number].id for number in group)
        raise InputError(f"the parallel transformers {names} differ in phase shift")
