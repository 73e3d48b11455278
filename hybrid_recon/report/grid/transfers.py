"""Which load changes its supply between two states of a network."""

from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.native.arrays import Flags, Integers
from hybrid_recon.network.groups import joined_groups
from hybrid_recon.network.network import Network
from hybrid_recon.report.grid.feeders import closed_branches, feeder_heads, feeder_name
from hybrid_recon.results.describing.description import Scene
from hybrid_recon.results.flow import Flow, circuit_of
from hybrid_recon.results.result import Row, detail_of

# What can become of a bus's supply. Each is an index of CHANGE_NAMES.
UNCHANGED, REROUTED, CHANGES_FEEDER, RESTORED, DARK, SWITCHED_OFF = range(6)
CHANGE_NAMES = ("unchanged", "rerouted", "changes feeder", "restored", "dark", "switched off")
TRANSFERS_TITLE = "Load that changes its supply"


class Transfer(NamedTuple):
    """The buses whose supply changes alike, from one feeder to one feeder."""

    change: int
    head_before: int  # of their feeder, as `feeder_heads` gives it
    head_after: int
    buses: Integers
    load_kw: float


class SupplyChanges(NamedTuple):
    """What becomes of each bus's supply in a scene. All three are by bus."""

    change: Integers
    heads_before: Integers
    heads_after: Integers


def supply_changes(scene: Scene, intact: Circuit) -> SupplyChanges:
    """Compare a scene with its earlier state. Without one, only its dark buses count as changed.

    A bus that has none of its old paths left either changes feeder or is rerouted within its own.
    `intact` is the owner's circuit. It tells which buses need supply, as the flows cannot: after an
    outage they also take out of service what cannot be fed.
    """
    after = scene.flow()
    before = scene.compared_with() if scene.compared_with else after
    heads_after = feeder_heads(after)
    heads_before = heads_after if before is after else feeder_heads(before)
    was_fed = detail_of(before).is_fed
    is_fed = detail_of(after).is_fed
    # Each line overrules those above it.
    change = np.where(heads_before == heads_after, REROUTED, CHANGES_FEEDER)
    change[_keeps_its_path(before, after)] = UNCHANGED
    change[~was_fed] = RESTORED
    change[~is_fed] = DARK
    if not scene.follows_a_fault:
        change[was_fed & ~is_fed] = SWITCHED_OFF
    change[~_needs_supply(intact)] = UNCHANGED
    return SupplyChanges(change, heads_before, heads_after)


def _needs_supply(circuit: Circuit) -> Flags:
    """Say, by bus, whether it is in service, and is not a source without any load of its own."""
    is_bare_source = [bus.kind == "source" and not bus.p_kw for bus in circuit.network.buses]
    return circuit.buses["in_service"] & ~np.array(is_bare_source)


def _keeps_its_path(before: Flow, after: Flow) -> Flags:
    """Say, by bus, whether branches that are closed in both states join it to a source."""
    circuit = circuit_of(after)
    stays_closed = closed_branches(before) & closed_branches(after)
    from_buses = circuit.sections.from_bus[stays_closed]
    to_buses = circuit.sections.to_bus[stays_closed]
    groups = joined_groups(len(circuit.buses), from_buses, to_buses)
    return np.isin(groups, groups[circuit.buses["is_source"]])


def transfers_of(changes: SupplyChanges, after: Flow) -> list[Transfer]:
    """Gather the buses whose supply changes alike: the gravest change first, and then most load."""
    load_kw = detail_of(after).loads_kw
    changed_buses = np.flatnonzero(changes.change != UNCHANGED)
    kind_by_bus = np.column_stack(changes)[changed_buses]
    kinds, number_of_kind = np.unique(kind_by_bus, axis=0, return_inverse=True)
    transfers = []
    for number, (change, head_before, head_after) in enumerate(kinds.tolist()):
        buses = changed_buses[number_of_kind.ravel() == number]
        total_kw = float(load_kw[buses].sum())
        transfers.append(Transfer(change, head_before, head_after, buses, total_kw))
    return sorted(transfers, key=lambda transfer: (-transfer.change, -transfer.load_kw))


def transfer_row(transfer: Transfer, network: Network) -> Row:
    """Give a transfer's row of a table, without the list of its buses."""
    return {
        "change": CHANGE_NAMES[transfer.change],
        "from feeder": feeder_name(network, transfer.head_before),
        "to feeder": feeder_name(network, transfer.head_after),
        "load kW": round(transfer.load_kw, 1),
        "buses": len(transfer.buses),
    }
