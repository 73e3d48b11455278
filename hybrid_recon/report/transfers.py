"""Which load changes its supply between two states of a network."""

from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.build import LOAD_PARTS
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.report.drawing import closed_branches
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import detail_of

SAME, MOVED, RESTORED, DARK = range(4)
CHANGES = ("unchanged", "moved", "restored", "dark")


class Transfer(NamedTuple):
    """Buses that hang together in both states, and change alike."""

    change: int
    buses: Array
    load_kw: float


def loads_kw(flow: Flow) -> Array:
    """By bus, at 1 pu."""
    buses = circuit_of(flow).buses
    return KW_PER_UNIT * np.sum([buses[part].real for part in LOAD_PARTS], axis=0)


def _is_fed(flow: Flow) -> Array:
    return detail_of(flow).topology.fed[circuit_of(flow).node_of_bus]


def _groups(before: Flow, after: Flow) -> Array:
    """By bus, as the branches that are closed in both states join them."""
    sections, kept = circuit_of(after).sections, closed_branches(before) & closed_branches(after)
    return joined_groups(
        len(circuit_of(after).buses), sections.from_bus[kept], sections.to_bus[kept]
    )


def changes(before: Flow, after: Flow, in_service: Array) -> Array:
    """By bus. It has moved if none of its ways to a source is left.

    After an outage, what cannot be fed is out of service, so that is told apart beforehand.
    """
    groups, buses = _groups(before, after), circuit_of(after).buses
    has_moved = ~np.isin(groups, groups[buses["is_source"]])
    cases = ~in_service, ~_is_fed(after), ~_is_fed(before), has_moved
    return np.select(cases, (SAME, DARK, RESTORED, MOVED), SAME)


def transfers(before: Flow, after: Flow, in_service: Array) -> list[Transfer]:
    """The largest first."""
    change, load_kw = changes(before, after, in_service), loads_kw(after)
    changed = np.flatnonzero(change)
    groups = _groups(before, after)[changed]
    found = [changed[groups == group] for group in np.unique(groups)]
    listed = (Transfer(int(change[own[0]]), own, float(load_kw[own].sum())) for own in found)
    return sorted(listed, key=lambda transfer: -transfer.load_kw)
