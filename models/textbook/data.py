"""The numbers of the textbook model, in per unit on 1 MVA and under the owner's ids.

A branch's *ends* are 0, at its from bus, and 1, at its to bus. Its *state* is "closed", or names
the ends at which it is open. The circuit has a number for each state, its *code*.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit, apparent_loads, only_consumes
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.engine.native.arrays import Complexes, Floats
from hybrid_recon.models.formulation.ranges import highest_voltages, most_currents, voltage_limits
from hybrid_recon.network.groups import joined_groups

_STATE_OF_CODE = ("closed", "from", "to", "both")
_SMALLEST_CURRENT = 0.08  # × √accuracy × a feeder's: below that, a branch's loss is left out
_LARGEST_CURRENT = 1e3  # × a feeder's: above that, a branch gets no more tangents


@dataclass
class BranchData:
    """What the constraints need of one branch."""

    id: str
    buses: tuple[str, str]
    z: complex
    burden: complex  # what a unit of squared current draws: z, or 0 in the lossless form
    gain: float  # 1 / ratio²
    can_close: bool
    open_states: dict[str, int]  # that its locks allow, each with its code
    operations: dict[str, int]  # by state: how many it takes to get there
    shunts: dict[tuple[int, str], complex]  # by end and state
    idle_loadings: dict[tuple[int, str], float]  # likewise: by its charging alone, at 1 pu
    half_shunt: complex
    end_ratings: dict[int, float]  # by end of a cable: its most current, behind the ratio
    most_current: float
    most_power: float


@dataclass
class BusData:
    """What the constraints need of one bus."""

    is_source: bool
    low: float  # the range of its squared voltage
    high: float
    load: complex
    per_v: complex  # what it draws for each unit of squared voltage
    ends: list[tuple[BranchData, int]] = field(default_factory=list)  # of the branches at it


class TextbookData:
    """The buses and branches of a circuit with a node for each bus and an edge for each branch."""

    def __init__(self, circuit: Circuit, is_lossless: bool) -> None:
        self._circuit = circuit
        self.is_lossless = is_lossless
        self._low, _ = voltage_limits(circuit)
        self._high = np.maximum(self._low, highest_voltages(circuit))
        self._ids = [bus.id for bus in circuit.network.buses]
        in_service = np.flatnonzero(circuit.nodes["in_service"]).tolist()
        self.buses = {self._ids[node]: self._bus(node) for node in in_service}
        self.load_buses = {name: bus for name, bus in self.buses.items() if not bus.is_source}
        currents = most_currents(circuit, {}).tolist()
        self.branches = [self._branch(edge, most) for edge, most in enumerate(currents)]
        self.closable_branches = [branch for branch in self.branches if branch.can_close]
        for branch in self.branches:
            for end, bus_id in enumerate(branch.buses):
                if bus_id in self.buses:
                    self.buses[bus_id].ends.append((branch, end))
        feeders = int(np.count_nonzero(circuit.links["feeder"] >= 0)) or 1
        self._feeder_current = float(apparent_loads(circuit).sum()) / feeders

    def _bus(self, index: int) -> BusData:
        """Collect the numbers of the bus at this node."""
        node = self._circuit.nodes[index]
        return BusData(
            is_source=bool(node["is_source"]),
            low=float(self._low[index] ** 2),
            high=float(self._high[index] ** 2),
            load=complex(node["load"]),
            per_v=complex(node["shunt"]).conjugate(),
        )

    def _branch(self, index: int, most_current: float) -> BranchData:
        """Collect the numbers of the branch at this edge."""
        edge = self._circuit.edges[index]
        admittances = self._circuit.shunts[index]  # by end and code
        codes = {_STATE_OF_CODE[code]: code for code in np.flatnonzero(edge["allowed"]).tolist()}
        shunts = {}
        idle_loadings = {}
        for state, code in codes.items():
            for end in (0, 1):
                if not admittances[end, code]:
                    continue
                shunts[end, state] = complex(admittances[end, code])
                loading = float(edge["idle_loading"][code] / edge["allowed_loading"])
                if loading:
                    idle_loadings[end, state] = loading
        return BranchData(
            id=self._circuit.branch(index).id,
            buses=(self._ids[edge["tail"]], self._ids[edge["head"]]),
            z=complex(edge["z"]),
            burden=0j if self.is_lossless else complex(edge["z"]),
            gain=float(edge["ratio"]) ** -2,
            can_close="closed" in codes,
            open_states={state: code for state, code in codes.items() if state != "closed"},
            operations={state: int(edge["operations"][code]) for state, code in codes.items()},
            shunts=shunts,
            idle_loadings=idle_loadings,
            half_shunt=complex(admittances[1, 0]),
            end_ratings=self._end_ratings(index) if (1, "closed") in shunts else {},
            most_current=most_current,
            most_power=most_current * float(self._high[edge["tail"]] / edge["ratio"]),
        )

    def _end_ratings(self, index: int) -> dict[int, float]:
        """Return the most current at each rated end of an edge, on its impedance's side."""
        edge = self._circuit.edges[index]
        ratings = self._circuit.sections.limit[self._circuit.branch_of_edge[index]]
        allowed = ratings * edge["allowed_loading"] * [edge["ratio"], 1]
        return {end: float(allowed[end]) for end in (0, 1) if math.isfinite(allowed[end])}

    @cached_property
    def most_injected(self) -> tuple[float, float]:
        """Return the most active and the most reactive power that all buses and shunts inject."""
        return self._most_injected(np.real), self._most_injected(np.imag)

    def _most_injected(self, component: Callable[[Complexes], Floats]) -> float:
        """Add up all negative draws of active (np.real) or of reactive (np.imag) power."""
        circuit = self._circuit
        if (component(circuit.edges["z"]) < 0).any():  # A negative impedance injects too.
            return math.inf
        top = float(self._high[circuit.nodes["in_service"]].max()) ** 2
        nodes = circuit.nodes[circuit.to_feed]
        by_loads = component(nodes["load"])
        by_bus_shunts = top * component(nodes["shunt"].conj())
        by_branch_shunts = top * component(circuit.shunts.conj()).min(axis=2).ravel()
        draws = np.concatenate([by_loads, by_bus_shunts, by_branch_shunts])
        return float(-np.minimum(draws, 0).sum())

    @property
    def loop_can_feed_itself(self) -> bool:
        """Say whether the power balance would allow a loop that no source feeds.

        If all buses only draw power, that takes a loop of buses without any load.
        """
        circuit = self._circuit
        if not only_consumes(circuit):
            return True
        node_count = len(circuit.nodes)
        is_unloaded = (circuit.nodes["load"].real <= 0) & circuit.to_feed
        edges = circuit.edges[can_close(circuit)]
        edges = edges[is_unloaded[edges["tail"]] & is_unloaded[edges["head"]]]
        groups = len(np.unique(joined_groups(node_count, edges["tail"], edges["head"])))
        return len(edges) > node_count - groups  # A forest has just that many.

    def slopes(self, branch: BranchData, accuracy: float) -> list[float]:
        """List the currents at which a branch gets tangents, for an `accuracy` in percent.

        If each is ρ times the next, a tangent falls short by at most ((ρ − 1) / (ρ + 1))².
        """
        most = min(branch.most_current, _LARGEST_CURRENT * self._feeder_current)
        if not most > 0:
            return []
        usual = min(self._feeder_current, branch.most_current)
        least = _SMALLEST_CURRENT * math.sqrt(accuracy) * usual
        root_of_error = math.sqrt(accuracy / 100)
        rho = (1 + root_of_error) / (1 - root_of_error)
        steps = math.ceil(math.log(most / least, rho)) if 0 < least < most else 0
        return [most / rho**step for step in range(steps + 1)]
