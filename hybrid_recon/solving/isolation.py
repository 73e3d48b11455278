"""The network just after an outage, with the fault isolated."""

from collections import defaultdict
from dataclasses import dataclass, replace

from hybrid_recon.engine.graph.circuit import build_circuit
from hybrid_recon.engine.graph.topology import reachable
from hybrid_recon.errors import InputError
from hybrid_recon.network.network import END_BITS, OPEN_FROM, OPEN_TO, Branch, Bus, Network


@dataclass(frozen=True)
class Isolation:
    """Buses that the fault takes with it, or that nothing can reach, are out of service."""

    network: Network
    opened: tuple[str, ...]  # the isolating switches, beside the failed branches' own


def isolate(network: Network, outage: list[str]) -> Isolation:
    if not outage:
        raise InputError("--outage needs the id of a branch or a source")
    buses, branches = list(network.buses), list(network.branches)
    faulted: list[str] = []
    for name in outage:
        is_branch, index = _find(network, name)
        if is_branch:
            branches[index], stranded = _failed(branches[index])
            faulted += stranded
        else:
            buses[index] = _without_supply(buses[index])
    zone, opened = _spread(branches, faulted)
    buses = [replace(bus, in_service=False) if bus.id in zone else bus for bus in buses]
    circuit = build_circuit(network._with(buses=buses, branches=branches))
    within_reach = reachable(circuit)[circuit.node_of_bus]
    buses = [
        bus if reached else replace(bus, in_service=False)
        for bus, reached in zip(buses, within_reach, strict=True)
    ]
    return Isolation(network._with(buses=buses, branches=branches), tuple(opened))


def _find(network: Network, name: str) -> tuple[bool, int]:
    """A branch, a switch's branch, or a source. "bus:1" is the source where 1 is a branch too."""
    for spelling in (name, f"line:{name}"):
        if spelling in network._branch_index:
            return True, network._branch_index[spelling]
    if name in network._switch_index:
        return True, network._switch_index[name][0]
    for spelling in (name, name.removeprefix("bus:"), name.removeprefix("source:")):
        index = network._bus_index.get(spelling)
        if index is not None and network.buses[index].kind == "source":
            return False, index
    raise InputError(f"--outage: {network.name} has no branch or source {name!r}")


def _without_supply(source: Bus) -> Bus:
    """The busbar stays, and can be fed from elsewhere. A source's own limits mean nothing."""
    usual = Bus("", "load", 1.0)
    if source.v_min_pu == source.v_max_pu:
        source = replace(source, v_min_pu=usual.v_min_pu, v_max_pu=usual.v_max_pu)
    return replace(source, kind="load")


def _openable(branch: Branch) -> int:
    """The ends that can be opened to isolate a fault. Locked breakers of plant still trip."""
    fitted = sum(branch._switches.values())
    if branch.switchable or (branch.kind != "line" and branch.id not in branch._switches):
        return branch._state | fitted & ~END_BITS.get(branch.locked_end or "", 0)
    return branch._state


def _failed(branch: Branch) -> tuple[Branch, list[str]]:
    """The branch with its switches open, and the buses that it stays joined to."""
    state = _openable(branch)
    ends = ((branch.from_bus, OPEN_FROM), (branch.to_bus, OPEN_TO))
    stranded = [bus for bus, bit in ends if not state & bit]
    return replace(branch._in_state(state), switchable=False), stranded


def _spread(branches: list[Branch], faulted: list[str]) -> tuple[set[str], list[str]]:
    """Grow the faulted zone to the nearest switches, and open and lock those in `branches`."""
    at_bus: dict[str, list[int]] = defaultdict(list)
    for index, branch in enumerate(branches):
        at_bus[branch.from_bus].append(index)
        at_bus[branch.to_bus].append(index)
    zone, waiting = set(faulted), list(faulted)
    while waiting:
        for branch in (branches[index] for index in at_bus[waiting.pop()]):
            if not _openable(branch):
                waiting += {branch.from_bus, branch.to_bus} - zone
                zone.update(waiting)
    opened = []
    for index in sorted({index for bus in zone for index in at_bus[bus]}):
        branch = branches[index]
        if branch.closed and not {branch.from_bus, branch.to_bus} <= zone:
            near = OPEN_FROM if branch.from_bus in zone else OPEN_TO
            usable = [pair for pair in branch._switches.items() if pair[1] & _openable(branch)]
            name, bits = max(usable, key=lambda pair: pair[1] & near)
            branch = branch._in_state(bits)
            opened.append(name)
        branches[index] = replace(branch, switchable=False)
    return zone, opened
