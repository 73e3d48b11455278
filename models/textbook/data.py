"""The numbers of the textbook model, in per unit on 1 MVA and under the owner's ids."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit, apparent_loads, only_consumes
from hybrid_recon.engine.circuit.topology import can_close
from hybrid_recon.models.formulation.ranges import highest_voltages, most_currents, voltage_limits
from hybrid_recon.network.groups import joined_groups

_WAYS = ("closed", "from", "to", "both")  # by an edge's state: the ends at which it is open
_SMALLEST_CURRENT = 0.08  # × √accuracy × a feeder's: below that, a branch's loss is left out


@dataclass
class BranchData:
    id: str
    buses: tuple[str, str]
    z: complex
    burden: complex  # what a unit of squared current draws: z, or 0 in the lossless form
    gain: float  # 1 / ratio²
    can_close: bool
    ways: dict[str, int]  # in which it can be open, each with the edge's state
    operations: dict[str, int]
    shunts: dict[tuple[int, str], complex]  # by end and way
    idle_loadings: dict[tuple[int, str], float]
    half_shunt: complex
    end_ratings: dict[int, float]  # by end of a cable: its most current, behind the ratio
    most_current: float
    most_power: float


@dataclass
class BusData:
    is_source: bool
    low: float  # its squared voltage
    high: float
    load: complex
    per_v: complex  # what it draws for each unit of squared voltage
    ends: list[tuple[BranchData, int]] = field(default_factory=list)


class Data:
    """Of a circuit that has a node for each bus and an edge for each branch in service."""

    def __init__(self, circuit: Circuit, is_lossless: bool) -> None:
        self._circuit, self.is_lossless, nodes = circuit, is_lossless, circuit.nodes
        self._low, self._high = voltage_limits(circuit)[0], highest_voltages(circuit)
        self._high = np.maximum(self._low, self._high)
        self._ids = [bus.id for bus in circuit.network.buses]
        self.buses = {
            self._ids[node]: self._bus(node)
            for node in np.flatnonzero(nodes["in_service"]).tolist()
        }
        self.loaded = {name: bus for name, bus in self.buses.items() if not bus.is_source}
        most = most_currents(circuit, {}).tolist()
        self.branches = [self._branch(edge, most[edge]) for edge in range(len(circuit.edges))]
        for branch in self.branches:
            for end in (end for end in (0, 1) if branch.buses[end] in self.buses):
                self.buses[branch.buses[end]].ends.append((branch, end))
        feeders = int(np.count_nonzero(circuit.links["feeder"] >= 0)) or 1
        self._usual_current = float(apparent_loads(circuit).sum()) / feeders

    def _bus(self, node: int) -> BusData:
        own, limits = self._circuit.nodes[node], (self._low[node] ** 2, self._high[node] ** 2)
        draws = complex(own["load"]), complex(own["shunt"]).conjugate()
        return BusData(bool(own["is_source"]), float(limits[0]), float(limits[1]), *draws)

    def _branch(self, index: int, most_current: float) -> BranchData:
        edge, shunts = self._circuit.edges[index], self._circuit.shunts[index]
        states = {_WAYS[state]: state for state in np.flatnonzero(edge["allowed"]).tolist()}
        drawing = {(end, way): s for way, s in states.items() for end in (0, 1) if shunts[end, s]}
        idle = {
            key: float(edge["idle_loading"][s] / edge["allowed_loading"])
            for key, s in drawing.items()
        }
        return BranchData(
            id=self._circuit.branch(index).id,
            buses=(self._ids[edge["tail"]], self._ids[edge["head"]]),
            z=complex(edge["z"]),
            burden=0j if self.is_lossless else complex(edge["z"]),
            gain=float(edge["ratio"]) ** -2,
            can_close="closed" in states,
            ways={way: state for way, state in states.items() if state},
            operations={way: int(edge["operations"][state]) for way, state in states.items()},
            shunts={key: complex(shunts[key[0], state]) for key, state in drawing.items()},
            idle_loadings={key: loading for key, loading in idle.items() if loading},
            half_shunt=complex(shunts[1, 0]),
            end_ratings=self._end_ratings(index) if (1, "closed") in drawing else {},
            most_current=most_current,
            most_power=most_current * float(self._high[edge["tail"]] / edge["ratio"]),
        )

    def _end_ratings(self, index: int) -> dict[int, float]:
        edge = self._circuit.edges[index]
        ratings = self._circuit.sections.limit[self._circuit.branch_of_edge[index]]
        allowed = ratings * edge["allowed_loading"] * [edge["ratio"], 1]
        return {end: float(allowed[end]) for end in (0, 1) if math.isfinite(allowed[end])}

    @cached_property
    def most_injected(self) -> tuple[float, float]:
        """Active and reactive power, by all buses and shunts. A negative impedance injects too."""
        circuit, top = (
            self._circuit,
            float(self._high[self._circuit.nodes["in_service"]].max()) ** 2,
        )
        nodes, totals = circuit.nodes[circuit.to_feed], []
        for of in (np.real, np.imag):
            draws = of(nodes["load"]), top * of(nodes["shunt"].conj())
            of_branches = top * of(circuit.shunts.conj()).min(axis=2).ravel()
            injected = -np.minimum(np.concatenate([*draws, of_branches]), 0).sum()
            totals.append(math.inf if (of(circuit.edges["z"]) < 0).any() else float(injected))
        return totals[0], totals[1]

    @property
    def loop_can_feed_itself(self) -> bool:
        """If all buses only draw power, a loop with any load on it needs a source."""
        circuit = self._circuit
        edges, is_idle = circuit.edges[can_close(circuit)], circuit.nodes["load"].real <= 0
        idle = edges[(is_idle & circuit.to_feed)[[edges["tail"], edges["head"]]].all(axis=0)]
        groups = len(np.unique(joined_groups(len(is_idle), idle["tail"], idle["head"])))
        return not only_consumes(circuit) or len(idle) + groups > len(is_idle)

    def slopes(self, branch: BranchData, accuracy: float) -> list[float]:
        """List the currents at which a branch gets tangents.

        If each is ρ times the next, a tangent falls short by at most ((ρ − 1) / (ρ + 1))².
        """
        error = math.sqrt(accuracy / 100)
        factor = (1 + error) / (1 - error)
        least = (
            _SMALLEST_CURRENT * math.sqrt(accuracy) * min(self._usual_current, branch.most_current)
        )
        most = min(branch.most_current, 1e3 * self._usual_current)
        count = math.ceil(math.log(most / least, factor)) if 0 < least < most else 0
        return [most / factor**step for step in range(count + 1) if most > 0]
