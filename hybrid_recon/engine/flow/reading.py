"""What is read from a solved state, by the owner's own buses, branches and limits."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import Topology
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import LIMIT_SLACK


class ByPhase(NamedTuple):
    v_pu: Array  # [bus, phase]
    amperes: Array  # [branch, phase], at its from end
    unbalance: Array  # by bus, if it has three phases
    inverse_vsi: Array  # [edge, the end that it feeds], of its weakest phase


@dataclass(frozen=True, eq=False)
class Reading:
    """What is not known, such as the voltage of a dark bus, is NaN."""

    buses: Array  # the circuit's table, for its limits
    v_low: Array  # by bus, in pu
    v_high: Array
    angle_deg: Array
    end_kva: Array  # [branch, end], flowing into the branch
    amperes: Array  # by branch, at the end that carries more
    loading: Array  # by branch, as a share of the owner's rating
    allowed_loading: Array  # 1, unless the limit was moved
    transit_kw: Array  # by edge, at its receiving end
    edge_amperes: Array  # by edge, through its series impedance
    loss_kw: float
    load_kw: float  # what the loads draw at their voltages
    by_phase: ByPhase | None = None
    dead_phases: tuple[int, ...] = ()  # the fed buses on which a phase has lost its supply
    least_load_kw: float = 0.0  # If the loads draw less, their voltage has collapsed.

    @property
    def load_lost(self) -> float:
        """The share by which the load served falls short of its least."""
        return max(1 - self.load_kw / self.least_load_kw, 0.0) if self.least_load_kw > 0 else 0.0

    @property
    def undervoltage(self) -> Array:
        """By bus: how far it is below its limit, or 0."""
        return _beyond(self.buses["v_min"] - self.v_low) * ~self.buses["is_source"]

    @property
    def overvoltage(self) -> Array:
        return _beyond(self.v_high - self.buses["v_max"]) * ~self.buses["is_source"]

    @property
    def overload(self) -> Array:
        """By branch: the share by which its current is above its limit, or 0."""
        return _beyond(self.loading / self.allowed_loading - 1)

    def excess_transit(self, max_transit_kw: float) -> Array:
        return _beyond(self.transit_kw / max_transit_kw - 1)

    def excesses(self, max_transit_kw: float = np.inf) -> list[Array]:
        """Say by how much each limit is broken, in an array for each kind of limit."""
        is_phase_dead = np.zeros(len(self.buses))
        is_phase_dead[list(self.dead_phases)] = 1.0
        return [
            self.undervoltage,
            self.overvoltage,
            self.overload,
            self.excess_transit(max_transit_kw),
            is_phase_dead,
            np.array([self.load_lost]),
        ]

    def violation(self, max_transit_kw: float = np.inf) -> float:
        return float(sum(excess.sum() for excess in self.excesses(max_transit_kw)))


class ByCase(NamedTuple):
    """A state's figures in each load case. They are NaN where it diverges, or was not solved."""

    circuit: Circuit  # with the cases
    totals: dict[str, Array]  # by measure
    violation: Array  # infinite where it diverges


class Solved(NamedTuple):
    """A state whose power flow has converged. Under a profile, this is the heaviest case's."""

    circuit: Circuit
    state: Array
    topology: Topology
    reading: Reading
    operations_before: int = 0  # that made the circuit's present state
    by_case: ByCase | None = None

    @property
    def voltages(self) -> Array:
        """In pu: of each fed bus, or on three phases of each of its phases."""
        by_phase = self.reading.by_phase
        v_pu = self.reading.v_low if by_phase is None else by_phase.v_pu
        return v_pu[~np.isnan(v_pu)]

    @property
    def live_edges(self) -> Array:
        return (self.state == 0) & self.topology.fed[self.circuit.edges["head"]]


def _beyond(excess: Array) -> Array:
    return np.where(excess > LIMIT_SLACK, excess, 0.0)
