"""What happens at a fault: which devices trip, and which switches can then part it from the rest.

A *device* is a breaker, a recloser or a fuse, at one end of a branch. The ends of a branch are
given as bits, as in its state. See docs/reliability.md.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.index import Index
from hybrid_recon.network.network import Network, index_of, phases_of, with_owners_locks
from hybrid_recon.network.records import SECTIONS, Branch
from hybrid_recon.network.switches import (
    END_BITS,
    OPEN_BOTH,
    OPEN_FROM,
    OPEN_TO,
    fitted_ends,
    is_own_switch,
    movable_ends,
    state_of,
)

EndBits = NDArray[np.int8]  # by branch: a bit for each of its ends that is meant


def reliability_model_of(network: Network) -> str:
    """Name the model by which a network's reliability is worked out."""
    return index_of(network).reliability_model or SECTIONS


def fails_by_sections(network: Network) -> bool:
    """Tell whether a network has failure rates, and its reliability is that of sections."""
    return index_of(network).has_failures and reliability_model_of(network) == SECTIONS


def operable_ends(branch: Branch) -> int:
    """Give the ends of a branch whose switches can be operated after a fault.

    The breakers of transformers, and of couplers that a reader holds, can unless they are locked.
    """
    has_breakers = branch.kind == "transformer" or (branch.held and branch.kind == "coupler")
    if has_breakers and not is_own_switch(branch):
        return fitted_ends(branch) & ~END_BITS[branch.locked_end]
    return movable_ends(branch)


def all_operable_ends(network: Network) -> EndBits:
    """Give the `operable_ends` of each branch. A switch that a study only keeps is operable."""
    branches = with_owners_locks(network).branches
    return np.array([operable_ends(branch) for branch in branches], dtype=np.int8)


def isolating_ends(network: Network) -> EndBits:
    """Give the ends of each branch where a switch or a device can open it at a fault."""
    return all_operable_ends(network) | protected_ends(network)


def protected_ends(network: Network) -> EndBits:
    """Give the ends of each branch that have a device.

    Beside those that are stated, a branch has one where it leaves a source, and a line where it
    leaves a transformer's busbar.
    """
    index = index_of(network)
    branches = network.branches
    is_source = np.array([bus.kind == "source" for bus in network.buses])
    is_busbar = _busbars_of(network, _fed_by_transformers(network)) >= 0
    is_line = np.array([branch.kind == "line" for branch in branches], dtype=bool)
    protected = np.array([END_BITS[branch.protected_end] for branch in branches], dtype=np.int8)
    for bit, buses in zip((OPEN_FROM, OPEN_TO), end_buses(index, branches), strict=True):
        protected[is_source[buses] | (is_line & is_busbar[buses])] |= bit
    return protected


def end_buses(index: Index, branches: Sequence[Branch]) -> NDArray[np.int64]:
    """Give the rows of the buses of some branches, as an array [end, branch]."""
    from_buses = [index.bus[branch.from_bus] for branch in branches]
    to_buses = [index.bus[branch.to_bus] for branch in branches]
    return np.array([from_buses, to_buses], dtype=np.int64)


def _fed_by_transformers(network: Network) -> NDArray[np.bool_]:
    """Flag each transformer's busbar: its end of lower voltage, unless that is a source."""
    index = index_of(network)
    is_busbar = np.zeros(len(network.buses), dtype=bool)
    for branch in network.branches:
        if branch.kind != "transformer":
            continue
        from_bus = network.buses[index.bus[branch.from_bus]]
        to_bus = network.buses[index.bus[branch.to_bus]]
        if phases_of(network) and from_bus.base_kv == to_bus.base_kv:
            continue  # It is a script's regulator or series reactor.
        low, high = sorted((to_bus, from_bus), key=lambda bus: bus.base_kv)
        busbar = high if low.kind == "source" else low
        is_busbar[index.bus[busbar.id]] = True
    return is_busbar


def substation_busbars(network: Network) -> NDArray[np.int64]:
    """Give each bus on the busbar of a source or a transformer that bus's row, and others -1."""
    is_source = np.array([bus.kind == "source" for bus in network.buses])
    return _busbars_of(network, is_source | _fed_by_transformers(network))


def _busbars_of(network: Network, is_flagged: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Give each bus the row of the first flagged bus on its busbar, or -1 if that has none.

    Closed couplers that may not move join the buses of one busbar.
    """
    couplers = [
        branch
        for branch in with_owners_locks(network).branches
        if branch.kind == "coupler" and branch.closed and not movable_ends(branch)
    ]
    group = joined_groups(len(network.buses), *end_buses(index_of(network), couplers))
    rows = np.flatnonzero(is_flagged)[::-1]
    busbar_of_group = np.full(len(network.buses), -1)
    busbar_of_group[group[rows]] = rows
    return busbar_of_group[group]


def with_devices_open(branch: Branch, ends: int) -> Branch:
    """Open a branch at these ends too, and let no plan move it.

    A device that is no switch becomes one, so that the branch's state can say that it is open. A
    branch that is its own switch opens at both ends.
    """
    state = OPEN_BOTH if is_own_switch(branch) else state_of(branch) | ends
    if ends & ~fitted_ends(branch) & OPEN_FROM:
        branch = replace(branch, from_switch=device_id(branch, OPEN_FROM))
    elif ends & ~fitted_ends(branch) & OPEN_TO:
        branch = replace(branch, to_switch=device_id(branch, OPEN_TO))
    end = {OPEN_FROM: "from", OPEN_TO: "to"}.get(state, "both")
    return replace(branch, closed=False, open_end=end, switchable=False, held=False)


def device_id(branch: Branch, end: int) -> str:
    """Name the device at one end of a branch: by the switch there, or else by the branch."""
    switch = branch.from_switch if end == OPEN_FROM else branch.to_switch
    if switch is not None:
        return switch
    if branch.id in (branch.from_switch, branch.to_switch):  # That names its other end.
        return f"{branch.id}:{'from' if end == OPEN_FROM else 'to'}"
    return branch.id


def with_device(branch: Branch, end: str) -> Branch:
    """Return the branch with a device at this end, "from" or "to", beside any that it has."""
    has_other = branch.protected_end not in (None, end)
    return replace(branch, protected_end="both" if has_other else end)
