"""The engine's buses and nodes, numbered once. Its own numbers change when a line is enabled."""

import math

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.formats.opendss.running.engine import DssCircuit, DssElement, complexes
from hybrid_recon.formats.opendss.solving import voltages_by_node
from hybrid_recon.network.phases import GROUND, Admittances, NodeVoltages

_STIFFEST_VA = 1e15


class Nodes:
    """Numbers each bus and each node when it is first seen."""

    def __init__(self, circuit: DssCircuit) -> None:
        self.bus_numbers: dict[str, int] = {}
        self.bus_names: list[str] = []
        self.base_kv: list[float] = []  # by bus, to ground; 0 if the engine has not seen the bus
        self.coordinates: dict[int, tuple[float, float]] = {}  # by bus
        self._node_numbers: dict[tuple[int, int], int] = {}  # by bus and conductor
        self._voltages = voltages_by_node(circuit)
        for bus in circuit.ActiveBus:
            number = self.bus(bus.Name)
            self.base_kv[number] = bus.kVBase
            if bus.Coorddefined:
                self.coordinates[number] = (bus.x, bus.y)

    def bus(self, connection: str) -> int:
        """Give the number of the bus in a connection such as "a.1.2"."""
        name = bus_name_in(connection)
        if name not in self.bus_numbers:
            self.bus_numbers[name] = len(self.bus_names)
            self.bus_names.append(name)
            self.base_kv.append(0.0)
        return self.bus_numbers[name]

    def of(self, element: DssElement) -> list[int]:
        """Give the node of each of an element's conductors, terminal after terminal."""
        buses = [self.bus(connection) for connection in element.BusNames]
        conductors = element.NodeOrder.tolist()
        per_terminal = len(conductors) // len(buses)
        return [
            self._node(buses[place // per_terminal], conductor)
            for place, conductor in enumerate(conductors)
        ]

    def _node(self, bus: int, conductor: int) -> int:
        if conductor == 0:
            return GROUND
        return self._node_numbers.setdefault((bus, conductor), len(self._node_numbers))

    def bus_of_node(self) -> NDArray[np.int64]:
        return np.array([bus for bus, _ in self._node_numbers], dtype=np.int64)

    def phase_of_node(self) -> NDArray[np.int64]:
        return np.array([conductor for _, conductor in self._node_numbers], dtype=np.int64)

    def names(self) -> list[str]:
        """Give the engine's name for each node, such as "a.1"."""
        return [f"{self.bus_names[bus]}.{conductor}" for bus, conductor in self._node_numbers]

    def present_v(self) -> NodeVoltages:
        return np.array([self._voltages.get(name, 0j) for name in self.names()])

    def line_kv(self, bus: int) -> float:
        """Give a bus's base voltage between phases, or 1 kV for a bus that has none."""
        return math.sqrt(3) * self.base_kv[bus] or 1.0


def bus_name_in(connection: str) -> str:
    """Give the bus in a connection such as "A.1.2"."""
    return connection.partition(".")[0].lower()


def admittances(element: DssElement) -> Admittances:
    """Read an element's admittance matrix, which the engine gives column by column."""
    values = complexes(element.Yprim)
    return values.reshape(math.isqrt(len(values)), -1).T


def softened(y: Admittances, line_kv: float) -> Admittances:
    """Make an element's admittances no larger than rounding can bear.

    A busbar of 1e-11 Ω would cost the power flow a kilowatt of precision. Softened, it adds a
    few watts of loss at most.
    """
    short_circuit_va = abs(y.item(0)) * (1000 * line_kv) ** 2
    return y * (_STIFFEST_VA / short_circuit_va) if short_circuit_va > _STIFFEST_VA else y
