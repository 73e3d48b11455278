"""The network just after an outage, with the fault isolated.

A failed branch opens at each end that has a switch. At any other end the fault takes the bus with
it, and every bus that no switch can part from that one. Those buses are the fault's zone. A
branch's state has a bit for each end at which it is open.
"""

from collections import defaultdict
from dataclasses import dataclass, replace

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.topology import reachable
from hybrid_recon.errors import InputError
from hybrid_recon.network.network import Network, index_of, unchecked_copy
from hybrid_recon.network.records import Branch, Bus, without_supply
from hybrid_recon.network.switches import (
    CLOSED,
    END_BITS,
    OPEN_FROM,
    OPEN_TO,
    fitted_ends,
    in_state,
    is_own_switch,
    movable_ends,
    state_of,
    switches_of,
)


@dataclass(frozen=True)
class Isolation:
    """Buses that the fault takes with it, or that nothing can reach, are out of service."""

    network: Network
    before: dict[int, int]  # the branches at the edge of the fault's zone, and their states then
    failed_sources: list[Bus]  # those named, and those that no switch can part from the fault
    failed_branches: list[str]
    zone: set[str]  # the buses that no switch can part from the fault

    @property
    def operations(self) -> int:
        """How many branches were opened around the zone. The failed ones do not count."""
        return sum(state == CLOSED for state in self.before.values())


def isolate(network: Network, outage: list[str]) -> Isolation:
    """Take the named branches and sources out, and open the nearest switches around the fault."""
    if not outage:
        raise InputError("--outage needs the id of a branch or a source")
    buses = list(network.buses)
    branches = list(network.branches)
    faulted: list[str] = []
    failed: set[int] = set()
    failed_sources: list[Bus] = []
    for name in outage:
        is_branch, index = _find(network, name)
        if is_branch:
            branches[index], stranded = _failed(branches[index])
            faulted += stranded
            failed.add(index)
        else:
            buses[index] = without_supply(buses[index])
            failed_sources.append(network.buses[index])
    zone = _faulted_zone(branches, faulted)
    before = _open_around(zone, branches, failed)
    for row, bus in enumerate(buses):
        if bus.id not in zone:
            continue
        if bus.kind == "source" and bus.in_service:  # It would go on feeding the fault.
            failed_sources.append(bus)
            bus = without_supply(bus)
        buses[row] = replace(bus, in_service=False)
    isolated = _without_unreachable_buses(unchecked_copy(network, buses=buses, branches=branches))
    failed_branches = [network.branches[row].id for row in sorted(failed)]
    return Isolation(isolated, before, failed_sources, failed_branches, zone)


def _without_unreachable_buses(network: Network) -> Network:
    """Take the buses out of service that no source can reach, however the switches are set."""
    circuit = build_circuit(network)
    is_reachable = reachable(circuit)[circuit.node_of_bus]
    buses = [
        bus if can_be_reached else replace(bus, in_service=False)
        for bus, can_be_reached in zip(network.buses, is_reachable, strict=True)
    ]
    return unchecked_copy(network, buses=buses)


def _find(network: Network, name: str) -> tuple[bool, int]:
    """Say whether a name is a branch's rather than a source's, and return its row in that table.

    A switch stands for its branch. Where 1 is both a branch and a source, the source is "bus:1".
    """
    index = index_of(network)
    names_a_branch = name in index.branch or f"line:{name}" in index.branch or name in index.switch
    if not names_a_branch:
        for spelling in (name, name.removeprefix("bus:"), name.removeprefix("source:")):
            row = index.bus.get(spelling)
            if row is not None and network.buses[row].kind == "source":
                return False, row
    row = index.find_branch(name)
    if row is None:
        raise InputError(f"--outage: {network.name} has no branch or source {name!r}")
    return True, row


def _openable(branch: Branch) -> int:
    """Return the bits of the ends that are open, or can be opened to isolate a fault.

    The breakers of transformers, and of couplers that a reader holds, trip unless they are locked.
    """
    has_breakers = branch.kind == "transformer" or (branch.held and branch.kind == "coupler")
    if has_breakers and not is_own_switch(branch):
        return state_of(branch) | fitted_ends(branch) & ~END_BITS[branch.locked_end]
    return state_of(branch) | movable_ends(branch)


def _failed(branch: Branch) -> tuple[Branch, list[str]]:
    """Return a failed branch with its switches open, and the buses that it stays joined to."""
    state = _openable(branch)
    ends = ((branch.from_bus, OPEN_FROM), (branch.to_bus, OPEN_TO))
    stranded = [bus for bus, bit in ends if not state & bit]
    return replace(in_state(branch, state), switchable=False), stranded


def _faulted_zone(branches: list[Branch], faulted: list[str]) -> set[str]:
    """Return the `faulted` buses, and all that no switch can part from them."""
    neighbours: dict[str, list[str]] = defaultdict(list)
    for branch in branches:
        if not _openable(branch):
            neighbours[branch.from_bus].append(branch.to_bus)
            neighbours[branch.to_bus].append(branch.from_bus)
    zone = set(faulted)
    waiting = list(faulted)
    while waiting:
        reached = set(neighbours[waiting.pop()]) - zone
        zone |= reached
        waiting += reached
    return zone


def _open_around(zone: set[str], branches: list[Branch], failed: set[int]) -> dict[int, int]:
    """Open the branches that leave the zone, and return the state that each had.

    The near end opens here. The search may open the far end instead, so nothing is locked.
    """
    before = {}
    for number, branch in enumerate(branches):
        if number in failed or (branch.from_bus in zone) == (branch.to_bus in zone):
            continue
        before[number] = state_of(branch)
        if branch.closed:
            near = OPEN_FROM if branch.from_bus in zone else OPEN_TO
            usable = [bits for bits in switches_of(branch).values() if bits & _openable(branch)]
            branches[number] = in_state(branch, max(usable, key=lambda bits: bits & near))
    return before
