"""The branches that a script leaves open, in any of the ways in which scripts say so."""

import numpy as np

from hybrid_recon.formats.opendss.reading.nodes import Nodes, admittances, bus_name_in
from hybrid_recon.formats.opendss.running.engine import DssCircuit, DssElement
from hybrid_recon.formats.opendss.script import Opening, class_of
from hybrid_recon.network.phases import Admittances

_OPEN_END = "_open"  # the ending of a bus that stands for the open end of a line


def openings_of(circuit: DssCircuit, nodes: Nodes) -> dict[str, Opening]:
    """Find how each open branch is open, by its id."""
    openings = {}
    element = circuit.ActiveCktElement
    for name in map(str.lower, circuit.AllElementNames):
        if class_of(name) not in ("line", "transformer", "reactor", "capacitor"):
            continue
        circuit.SetActiveElement(name)
        terminals = _open_terminals(element)
        if class_of(name) == "line":
            opening = Opening(terminals, not element.Enabled, *_rewiring(element.BusNames, nodes))
            if opening != Opening():
                openings[name.removeprefix("line.")] = opening
        elif terminals and element.Enabled and _parts_two_buses(element.BusNames, terminals):
            openings[name] = Opening(terminals, open_y=admittances(element))
    return openings


def _open_terminals(element: DssElement) -> tuple[int, ...]:
    """List those of the first two terminals at which every phase is open."""
    phases = range(1, element.NumPhases + 1)
    return tuple(
        terminal for terminal in (1, 2) if all(element.IsOpen(terminal, phase) for phase in phases)
    )


def _parts_two_buses(connections: list[str], open_terminals: tuple[int, ...]) -> bool:
    """Say whether open terminals cut an element off. A third winding may still carry power."""
    buses = [bus_name_in(connection) for connection in connections]
    return len(set(buses)) == 2 and (len(buses) == 2 or 1 in open_terminals)


def _rewiring(connections: list[str], nodes: Nodes) -> tuple[int, str]:
    """Find the terminal of a line that ends at a bus such as "a_open", and its true connection."""
    for terminal, connection in enumerate(connections, start=1):
        bus, dot, conductors = connection.lower().partition(".")
        true_bus = bus.removesuffix(_OPEN_END)
        if true_bus != bus and true_bus in nodes.bus_numbers:
            return terminal, true_bus + dot + conductors
    return 0, ""


def admittances_when_open(closed_y: Admittances, opening: Opening | None) -> Admittances | None:
    """Give the admittances of an open branch that stays live from one end, and otherwise None."""
    if opening is None or opening.is_disabled:
        return None
    if opening.open_y is not None:
        return opening.open_y
    open_terminals = {*opening.terminals, opening.rewired_terminal}
    if open_terminals >= {1, 2}:
        return None
    first, second = np.split(np.arange(len(closed_y)), 2)
    live, loose = (first, second) if 2 in open_terminals else (second, first)
    # No current leaves the loose end, so Kron's reduction eliminates its nodes.
    loose_v = np.linalg.solve(closed_y[np.ix_(loose, loose)], closed_y[np.ix_(loose, live)])
    open_y = np.zeros_like(closed_y)
    open_y[np.ix_(live, live)] = (
        closed_y[np.ix_(live, live)] - closed_y[np.ix_(live, loose)] @ loose_v
    )
    return open_y
