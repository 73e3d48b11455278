"""Which load changes its supply between two states of a network."""

from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.build import LOAD_PARTS
from hybrid_recon.engine.native.arrays import Flags, Floats, Integers
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.report.grid.feeders import closed_branches
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import detail_of

# What can become of a bus's supply. Each is an index of CHANGE_NAMES.
UNCHANGED, MOVED, RESTORED, DARK = range(4)
CHANGE_NAMES = ("unchanged", "moved", "restored", "dark")


class Transfer(NamedTuple):
    """Buses that are connected to each other in both states, and whose supply changes alike."""

    change: int
    buses: Integers
    load_kw: float


def loads_kw(flow: Flow) -> Floats:
    """Give each bus's active load at a voltage of 1 pu."""
    buses = circuit_of(flow).buses
    return KW_PER_UNIT * np.sum([buses[kind].real for kind in LOAD_PARTS], axis=0)


def _lasting_groups(before: Flow, after: Flow) -> Integers:
    """Give each bus the number of its group, as the branches closed in both states join them."""
    circuit = circuit_of(after)
    stays_closed = closed_branches(before) & closed_branches(after)
    from_buses = circuit.sections.from_bus[stays_closed]
    to_buses = circuit.sections.to_bus[stays_closed]
    return joined_groups(len(circuit.buses), from_buses, to_buses)


def supply_changes(before: Flow, after: Flow, in_service: Flags) -> Integers:
    """Say, by bus, what becomes of its supply. It has MOVED if none of its old paths is left.

    `in_service` is by bus, in the owner's network. The flows cannot tell that, since after an
    outage they also take out of service what cannot be fed.
    """
    groups = _lasting_groups(before, after)
    groups_of_sources = groups[circuit_of(after).buses["is_source"]]
    # Each line overrules those above it.
    changes = np.where(np.isin(groups, groups_of_sources), UNCHANGED, MOVED)
    changes[~detail_of(before).is_fed] = RESTORED
    changes[~detail_of(after).is_fed] = DARK
    changes[~in_service] = UNCHANGED
    return changes


def transfers_between(before: Flow, after: Flow, in_service: Flags) -> list[Transfer]:
    """List the groups of buses whose supply changes, the one with the most load first."""
    changes = supply_changes(before, after, in_service)
    load_kw = loads_kw(after)
    changed_buses = np.flatnonzero(changes != UNCHANGED)
    groups = _lasting_groups(before, after)[changed_buses]
    transfers = []
    for group in np.unique(groups):
        buses = changed_buses[groups == group]
        transfers.append(Transfer(int(changes[buses[0]]), buses, float(load_kw[buses].sum())))
    return sorted(transfers, key=lambda transfer: -transfer.load_kw)
