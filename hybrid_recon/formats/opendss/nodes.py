"""The engine's buses and nodes, numbered once. Its own numbers change when a line is enabled."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hybrid_recon.formats.opendss.state import complexes, voltages_by_node
from hybrid_recon.network.phases import GROUND

_STIFFEST_VA = 1e15


class Nodes:
    def __init__(self, circuit: Any) -> None:
        self.buses: dict[str, int] = {}
        self._names: list[str] = []
        self.base_kv: list[float] = []  # to ground; 0 for a bus that the engine has not seen
        self.places: list[tuple[float, float] | None] = []
        for bus in circuit.ActiveBus:
            self.bus(bus.Name)
            self.base_kv[-1], self.places[-1] = (
                bus.kVBase,
                (bus.x, bus.y) if bus.Coorddefined else None,
            )
        self._voltages = voltages_by_node(circuit)
        self._numbers: dict[tuple[int, int], int] = {}

    def bus(self, connection: str) -> int:
        """The number of the bus in a connection such as "a.1.2"."""
        name = connection.partition(".")[0].lower()
        if name not in self.buses:
            self.buses[name] = len(self.buses)
            self._names.append(name)
            self.base_kv.append(0.0)
            self.places.append(None)
        return self.buses[name]

    def name_of(self, bus: int) -> str:
        return self._names[bus]

    def of(self, element: Any) -> list[int]:
        """The node of each of the active element's conductors."""
        buses, phases = list(map(self.bus, element.BusNames)), element.NodeOrder.tolist()
        size, numbers = len(phases) // len(buses), self._numbers
        return [
            numbers.setdefault((buses[place // size], phase), len(numbers)) if phase else GROUND
            for place, phase in enumerate(phases)
        ]

    def table(self) -> NDArray[np.int64]:
        """[node, (bus, phase)]"""
        return np.array(list(self._numbers), dtype=np.int64).reshape(-1, 2)

    def names(self) -> list[str]:
        return [f"{self._names[bus]}.{phase}" for bus, phase in self._numbers]

    def present_v(self) -> NDArray[np.complex128]:
        return np.array([self._voltages.get(name, 0j) for name in self.names()])

    def line_kv(self, bus: int) -> float:
        return math.sqrt(3) * self.base_kv[bus] or 1.0


def admittances(element: Any) -> NDArray[np.complex128]:
    """The active element's matrix. The engine gives it column by column."""
    values = complexes(element.Yprim)
    return values.reshape(math.isqrt(len(values)), -1).T


def softening(y: NDArray[np.complex128], line_kv: float) -> float:
    """The factor that makes an element's admittance no larger than rounding can bear.

    A busbar of 1e-11 Ω would cost the power flow a kilowatt of precision. Softened, it adds a
    few watts of loss at most.
    """
    short_circuit_va = abs(y.item(0)) * (1000 * line_kv) ** 2
    return min(1.0, _STIFFEST_VA / short_circuit_va) if short_circuit_va else 1.0
