"""What the protection does at a fault, before anybody has switched.

A fault's *zone* is all that is joined to it without passing a device. Each device around the zone
through which a source feeds it trips. Buses and branches are the vertices of one graph here.
"""

from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.native.arrays import Flags, IntegerRows, Integers
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.network.protection import device_id, end_buses, protected_ends
from hybrid_recon.network.switches import OPEN_FROM, OPEN_TO

_END_BITS = np.array([[OPEN_FROM], [OPEN_TO]])  # as a column, by end


class Trip(NamedTuple):
    """The devices that open at a fault, and the buses that have no supply then."""

    devices: tuple[str, ...]
    ends: dict[int, int]  # by branch: the bits of its ends that have tripped
    dark_buses: set[str]


def trip_at(network: Network, failed_branches: list[int], failed_buses: list[str]) -> Trip:
    """Find what trips when the branches in these rows, and the buses with these ids, fail."""
    index = index_of(network)
    bus_count = len(network.buses)
    buses = end_buses(index, network.branches)  # [end, branch], as are the flags below
    in_service = np.array([bus.in_service for bus in network.buses])
    is_closed = ((np.array(index.states) & _END_BITS) == 0) & in_service[buses]
    has_device = (protected_ends(network) & _END_BITS) != 0

    zone = _joined(bus_count, buses, is_closed & ~has_device)
    faults = [bus_count + row for row in failed_branches] + [index.bus[bus] for bus in failed_buses]
    is_faulted = np.isin(zone, zone[faults])
    is_bus_faulted = is_faulted[buses]
    is_branch_faulted = is_faulted[bus_count:]
    is_border = is_closed & (is_bus_faulted != is_branch_faulted)

    area = _joined(bus_count, buses, is_closed & ~is_border)
    is_source = np.array([bus.kind == "source" for bus in network.buses]) & in_service
    is_fed = np.isin(area, area[:bus_count][is_source]) & ~is_faulted
    has_tripped = is_border & (is_fed[buses] | is_fed[bus_count:])
    tripped_ends = (has_tripped * _END_BITS).sum(axis=0)
    rows, ends = np.nonzero(has_tripped.T)
    devices = [
        device_id(network.branches[row], int(_END_BITS[end, 0]))
        for row, end in zip(rows, ends, strict=True)
    ]
    return Trip(
        devices=tuple(dict.fromkeys(devices)),
        ends={row: int(tripped_ends[row]) for row in rows.tolist()},
        dark_buses={network.buses[row].id for row in np.flatnonzero(~is_fed[:bus_count])},
    )


def _joined(bus_count: int, buses: IntegerRows, is_joined: Flags) -> Integers:
    """Label the buses, and after them the branches, alike where the flagged ends join them."""
    _, branches = np.nonzero(is_joined)
    vertex_count = bus_count + buses.shape[1]
    return joined_groups(vertex_count, buses[is_joined], bus_count + branches)
