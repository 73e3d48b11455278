"""What is read from a solved state, by the owner's own buses, branches and limits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.circuit import BusTable, Circuit
from hybrid_recon.engine.circuit.topology import Topology
from hybrid_recon.engine.native.arrays import (
    ComplexRows,
    Flags,
    FloatRows,
    Floats,
    Integers,
    SwitchStates,
)
from hybrid_recon.engine.native.layout import LIMIT_SLACK
from hybrid_recon.network.switches import CLOSED


class ByPhase(NamedTuple):
    """What a three-phase power flow tells beyond a balanced one."""

    v_pu: FloatRows  # [bus, phase]
    amperes: FloatRows  # [branch, phase], at its from end
    unbalance: Floats  # by bus, if it has three phases
    # [edge, the end that it feeds]: 1 over the voltage stability index of its weakest phase
    inverse_vsi: FloatRows


@dataclass(frozen=True, eq=False)
class Reading:
    """The voltages, currents and powers of one power flow, and the limits that they break.

    What is not known, such as the voltage of a bus that is not fed, is NaN.
    """

    buses: BusTable  # the circuit's table, for its limits
    v_low: Floats  # by bus, in pu: of its lowest phase
    v_high: Floats  # and of its highest, which is the same in a balanced network
    angle_deg: Floats
    end_kva: ComplexRows  # [branch, end], flowing into the branch
    amperes: Floats  # by branch, at the end that carries more
    loading: Floats  # by branch, as a share of the owner's rating
    allowed_loading: Floats  # 1, unless the limit was moved
    transit_kw: Floats  # by edge: the active power that it delivers at its receiving end
    edge_amperes: Floats  # by edge, through its series impedance
    loss_kw: float
    load_kw: float  # what the loads draw at their voltages
    by_phase: ByPhase | None = None
    dead_phases: tuple[int, ...] = ()  # the fed buses on which a phase has lost its supply
    least_load_kw: float = 0.0  # If the loads draw less, their voltage has collapsed.

    @property
    def load_lost(self) -> float:
        """The share by which the load served falls short of `least_load_kw`, or 0."""
        if self.least_load_kw > 0:
            return max(1 - self.load_kw / self.least_load_kw, 0.0)
        return 0.0

    @property
    def undervoltage(self) -> Floats:
        """By bus: how far it is below its limit in pu, or 0. A source has no limits."""
        return self._except_at_sources(_beyond_slack(self.buses["v_min"] - self.v_low))

    @property
    def overvoltage(self) -> Floats:
        """By bus: how far it is above its limit in pu, or 0. A source has no limits."""
        return self._except_at_sources(_beyond_slack(self.v_high - self.buses["v_max"]))

    def _except_at_sources(self, by_bus: Floats) -> Floats:
        """Return the values with 0 at each source."""
        return np.where(self.buses["is_source"], 0.0, by_bus)

    @property
    def overload(self) -> Floats:
        """By branch: the share by which its current is above its limit, or 0."""
        return _beyond_slack(self.loading / self.allowed_loading - 1)

    def excess_transit(self, max_transit_kw: float) -> Floats:
        """Give for each edge the share by which the power that it delivers is above a cap, or 0."""
        return _beyond_slack(self.transit_kw / max_transit_kw - 1)

    def excesses(self, max_transit_kw: float = np.inf) -> list[Floats]:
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
        """Add up by how much all limits are broken. It is 0 if they all hold."""
        return float(sum(excess.sum() for excess in self.excesses(max_transit_kw)))


class ByCase(NamedTuple):
    """A state's figures in each load case. They are NaN where it diverges, or was not solved."""

    circuit: Circuit  # with the load cases
    totals: dict[str, Floats]  # by measure
    violation: Floats  # infinite where it diverges


class SingleOutages(NamedTuple):
    """What stays dark after each closed line fails, in the load case where that is most."""

    unserved_kw: float  # added up over the lines
    case: int
    lines: Integers  # as rows of the owner's branches. The other arrays are by these.
    dark_kw: Floats  # once the fault is isolated
    left_dark_kw: Floats  # after the best closing
    ties: Integers  # the branch that closes, or -1

    @classmethod
    def unknown(cls) -> "SingleOutages":
        """Give the outages of a state for which they cannot be worked out."""
        no_rows = np.zeros(0, dtype=np.int64)
        return cls(np.nan, 0, no_rows, np.zeros(0), np.zeros(0), no_rows)


class Solved(NamedTuple):
    """A state whose power flow has converged. Under a profile, that of the heaviest load case."""

    circuit: Circuit
    state: SwitchStates
    topology: Topology
    reading: Reading
    single_outages: Callable[[], SingleOutages]  # They take a power flow or more for each line.
    operations_before: int = 0  # that made the circuit's present state
    by_case: ByCase | None = None

    @property
    def voltages(self) -> Floats:
        """The voltage in pu of each fed bus, or on three phases of each of its phases."""
        by_phase = self.reading.by_phase
        v_pu = self.reading.v_low if by_phase is None else by_phase.v_pu
        return v_pu[~np.isnan(v_pu)]

    @property
    def live_edges(self) -> Flags:
        """By edge: whether it is closed and fed."""
        return (self.state == CLOSED) & self.topology.fed[self.circuit.edges["head"]]


def _beyond_slack(excess: Floats) -> Floats:
    """Keep the excesses over a limit that the power flow's own error cannot explain; else 0."""
    return np.where(excess > LIMIT_SLACK, excess, 0.0)
