"""The network just after an outage: what the protection has tripped, and the fault isolated.

A failed branch opens at each end that has a switch or a protective device. At any other end the
fault takes the bus with it, and every bus that nothing can part from that one. Those buses are the
fault's section. A branch's state has a bit for each end at which it is open.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import reachable
from hybrid_recon.errors import InputError
from hybrid_recon.network.network import Network, index_of, unchecked_copy
from hybrid_recon.network.protection import isolating_ends, operable_ends, with_devices_open
from hybrid_recon.network.records import Branch, Bus, without_supply
from hybrid_recon.network.switches import (
    CLOSED,
    OPEN_FROM,
    OPEN_TO,
    in_state,
    state_of,
    switches_of,
)
from hybrid_recon.solving.preparing.tripping import Trip, trip_at


@dataclass(frozen=True)
class Isolation:
    """Buses that the fault takes with it, or that nothing can reach, are out of service."""

    network: Network
    # The branches at the edge of the fault's section, and their states then. A device that has
    # tripped and is no switch is left out.
    before: dict[int, int]
    failed_sources: list[Bus]  # those named, and those that nothing can part from the fault
    failed_branches: list[str]
    failed_buses: list[str]  # the busbars that were named
    section: set[str]  # the buses that nothing can part from the fault
    trip: Trip

    @property
    def operations(self) -> int:
        """How many branches were opened around the section. The failed ones do not count."""
        return sum(state == CLOSED for state in self.before.values())


def isolate(network: Network, outage: list[str]) -> Isolation:
    """Take the named branches, busbars and sources out, and open what is next to the fault."""
    failed_rows, bus_rows = _failed_rows(network, outage)
    source_rows = [row for row in bus_rows if network.buses[row].kind == "source"]
    busbars = [network.buses[row].id for row in bus_rows if row not in source_rows]
    buses = list(network.buses)
    for row in source_rows:
        buses[row] = without_supply(buses[row])
    trip = trip_at(unchecked_copy(network, buses=buses), failed_rows, busbars)

    branches = list(network.branches)
    parting = _parting_ends(network)
    faulted = list(busbars)
    for row in failed_rows:
        branches[row], stranded = _failed(branches[row], parting[row])
        faulted += stranded
    section = _section_of(faulted, branches, parting)
    before = _open_around(section, branches, parting, failed_rows, trip)

    failed_sources = [network.buses[row] for row in source_rows]
    for row, bus in enumerate(buses):
        if bus.id not in section:
            continue
        if bus.kind == "source" and bus.in_service:  # It would go on feeding the fault.
            failed_sources.append(bus)
            bus = without_supply(bus)
        buses[row] = replace(bus, in_service=False)
    isolated = _without_unreachable_buses(unchecked_copy(network, buses=buses, branches=branches))
    return Isolation(
        network=_with_idle_devices_closed(isolated, network, before),
        before=before,
        failed_sources=failed_sources,
        failed_branches=[network.branches[row].id for row in failed_rows],
        failed_buses=busbars,
        section=section,
        trip=trip,
    )


def _failed_rows(network: Network, outage: list[str]) -> tuple[list[int], list[int]]:
    """Find the rows of the branches, and those of the buses, that an outage names."""
    if not outage:
        raise InputError("--outage needs the id of a branch, or bus:ID for a busbar or a source")
    branch_rows = set()
    bus_rows = set()
    for name in outage:
        if (row := _find_bus(network, name)) is not None:
            bus_rows.add(row)
        elif (row := index_of(network).find_branch(name)) is not None:
            branch_rows.add(row)
        else:
            hint = f"; the bus is bus:{name}" if name in index_of(network).bus else ""
            raise InputError(f"--outage: {network.name} has no branch or source {name!r}{hint}")
    return sorted(branch_rows), sorted(bus_rows)


def _find_bus(network: Network, name: str) -> int | None:
    """Return the row of the bus that a name stands for, or None if it stands for none.

    A switch stands for its branch. A bus goes by "bus:ID", and a source by its bare id too.
    """
    index = index_of(network)
    if name in index.branch or f"line:{name}" in index.branch or name in index.switch:
        return None
    for spelling in (name, name.removeprefix("source:")):
        row = index.bus.get(spelling)
        if row is not None and network.buses[row].kind == "source":
            return row
    return index.bus.get(name.removeprefix("bus:")) if name.startswith("bus:") else None


def _parting_ends(network: Network) -> list[int]:
    """Give the ends of each branch that are open, or where a switch or a device can open it."""
    pairs = zip(network.branches, isolating_ends(network).tolist(), strict=True)
    return [state_of(branch) | ends for branch, ends in pairs]


def _failed(branch: Branch, parting_ends: int) -> tuple[Branch, list[str]]:
    """Return a failed branch with all open that can be, and the buses that it stays joined to."""
    ends = ((branch.from_bus, OPEN_FROM), (branch.to_bus, OPEN_TO))
    stranded = [bus for bus, bit in ends if not parting_ends & bit]
    if parting_ends == state_of(branch):
        return replace(branch, switchable=False), stranded
    return with_devices_open(branch, parting_ends), stranded


def _section_of(faulted: list[str], branches: list[Branch], parting: list[int]) -> set[str]:
    """Return the `faulted` buses, and all that no switch or device can part from them."""
    neighbours: dict[str, list[str]] = defaultdict(list)
    for branch, ends in zip(branches, parting, strict=True):
        if not ends:
            neighbours[branch.from_bus].append(branch.to_bus)
            neighbours[branch.to_bus].append(branch.from_bus)
    section = set(faulted)
    waiting = list(faulted)
    while waiting:
        reached = set(neighbours[waiting.pop()]) - section
        section |= reached
        waiting += reached
    return section


def _open_around(
    section: set[str], branches: list[Branch], parting: list[int], failed: list[int], trip: Trip
) -> dict[int, int]:
    """Open the branches that leave the section, and return the state that each had.

    One without a switch whose device has tripped stays open, and is not returned. Of any other the
    near end opens. The search may open the far end instead, so nothing is locked.
    """
    before = {}
    for number, branch in enumerate(branches):
        if number in failed or (branch.from_bus in section) == (branch.to_bus in section):
            continue
        if number in trip.ends and not operable_ends(branch):
            branches[number] = with_devices_open(branch, trip.ends[number])
            continue
        before[number] = state_of(branch)
        if not branch.closed:
            continue
        near = OPEN_FROM if branch.from_bus in section else OPEN_TO
        usable = [bits for bits in switches_of(branch).values() if bits & operable_ends(branch)]
        if usable:
            branches[number] = in_state(branch, max(usable, key=lambda bits: bits & near))
        else:
            branches[number] = with_devices_open(branch, parting[number] & near or parting[number])
    return before


def _without_unreachable_buses(network: Network) -> Network:
    """Take the buses out of service that no source can reach, however the switches are set."""
    circuit = build_circuit(network)
    is_reachable = reachable(circuit)[circuit.node_of_bus]
    buses = [
        bus if can_be_reached else replace(bus, in_service=False)
        for bus, can_be_reached in zip(network.buses, is_reachable, strict=True)
    ]
    return unchecked_copy(network, buses=buses)


def _with_idle_devices_closed(
    isolated: Network, intact: Network, before: dict[int, int]
) -> Network:
    """Leave each device around the section as it was, if nothing behind it can be fed anyway.

    Nobody would pull the fuse of a dead lateral. Those branches are taken out of `before`.
    """
    in_service = {bus.id for bus in isolated.buses if bus.in_service}
    branches = list(isolated.branches)
    for number in list(before):
        branch = intact.branches[number]
        if not operable_ends(branch) and in_service.isdisjoint((branch.from_bus, branch.to_bus)):
            branches[number] = branch
            del before[number]
    return unchecked_copy(isolated, branches=branches)
