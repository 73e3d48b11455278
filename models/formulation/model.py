"""One study as chains and pieces, which is all that prices need, and its MILP on demand."""

import threading
from dataclasses import replace
from functools import cached_property

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import each_circuit, lossiest_circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.scoring import SUM_ROUNDING
from hybrid_recon.engine.native.arrays import Flags, Floats
from hybrid_recon.engine.study.measures import KM, LOAD_BALANCE, OPERATIONS, SHED
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.formulation.chains import dangling_chains, find_chains
from hybrid_recon.models.formulation.compiled import Milp, milp_of, stacked
from hybrid_recon.models.formulation.connection import Connection, new_connection
from hybrid_recon.models.formulation.incidence import Incidence, find_incidence
from hybrid_recon.models.formulation.pieces import (
    Physics,
    Pieces,
    cut_into_pieces,
    least_load_balance,
    power_base,
)
from hybrid_recon.models.formulation.ranges import with_loads_of
from hybrid_recon.models.formulation.tap_sources import with_taps_as_sources


class Stopped(Exception):
    """The time ran out while a model was being built."""


class Model:
    """A study's chains and their states, which all load cases share, and each one's pieces."""

    def __init__(self, study: Study, clock: Clock, physics: Physics = Physics.DISTFLOW) -> None:
        self.study = study
        self._clock = clock
        self._building = threading.Lock()
        circuit = self.as_modelled(lossiest_circuit(study.circuit))
        self.chains = find_chains(circuit, _may_stay_dark(study, circuit))
        self.raise_if_stopped()
        self.unloaded = cut_into_pieces(self.chains, physics)
        # By state that feeds through: the sending and the receiving junction.
        self.arcs = {
            group.arc: self.chains.arc_ends(group.arc)
            for group in self.unloaded.groups
            if group.arc is not None
        }
        self.set_loads(study, clock)

    def raise_if_stopped(self) -> None:
        """Raise `Stopped` if the time has run out. Long work on the model calls this often."""
        if self._clock.stopped:
            raise Stopped

    def suits(self, circuit: Circuit) -> bool:
        """Say whether the model's unit of power is within a factor of ten of this circuit's."""
        return 0.1 < power_base(circuit) / self.unloaded.base < 10

    def set_loads(self, study: Study, clock: Clock) -> None:
        """Take new loads, limits, weights and a new present state, for the same `structure_of`."""
        self.study = study
        self.objective = study.objective
        self._clock = clock
        lossiest = self.as_modelled(lossiest_circuit(study.circuit))
        self.chains = replace(self.chains, circuit=lossiest)
        self.shares: list[float] = []  # by load case: its share of the time
        self.layouts: list[Pieces] = []  # by load case
        self._milp: Milp | None = None
        for share, circuit in each_circuit(study.circuit):
            self.raise_if_stopped()
            self.shares.append(share)
            self.layouts.append(self.layout_of(self.as_modelled(circuit)))

    def layout_of(self, circuit: Circuit) -> Pieces:
        """Give the pieces the loads and ranges of one load case that has the model's graph."""
        return with_loads_of(circuit, self.chains, self.unloaded)

    def as_modelled(self, circuit: Circuit) -> Circuit:
        """Give one load case with the study's caps on maxima as limits, and its taps as sources."""
        return with_taps_as_sources(replace(self.study, circuit=circuit).within_caps())

    @property
    def layout(self) -> Pieces:
        """Return the first load case's pieces. All have the same, but for loads and ranges."""
        return self.layouts[0]

    @cached_property
    def incidence(self) -> Incidence:
        """List what meets at each junction, which no load changes."""
        return find_incidence(self.chains, self.unloaded)

    @property
    def milp(self) -> Milp:
        """Return the MILP for the present loads. The first thread that asks builds it."""
        with self._building:
            if self._milp is None:
                self._milp = self._build_milp()
            return self._milp

    def _build_milp(self) -> Milp:
        """Build each load case's MILP, and put them side by side."""
        milps = []
        circuits = each_circuit(self.study.circuit)
        for (_, circuit), layout in zip(circuits, self.layouts, strict=True):
            chains = replace(self.chains, circuit=self.as_modelled(circuit))
            milps.append(milp_of(chains, layout, self.objective, self.raise_if_stopped))
        return stacked(milps, self.shares) if len(milps) > 1 else milps[0]

    def fixed_costs(self) -> Floats:
        """Return the objective's terms that no load changes: those for operations and length.

        There is one entry for each state, and a last one that every configuration pays.
        """
        state_count = len(self.chains.states)
        with_all_closed, by_state = self.chains.operations()
        operations = np.append(by_state, with_all_closed)
        state_of_piece = self.layout.pieces["state"]
        entry_of_piece = np.where(state_of_piece >= 0, state_of_piece, state_count)
        km_of_piece = self.layout.totals(self.layout.segments["km"])
        km = np.bincount(entry_of_piece, km_of_piece, state_count + 1)
        return self.objective.weight(OPERATIONS) * operations + self.objective.weight(KM) * km

    def connection(self, fed_columns: dict[int, int]) -> Connection:
        """Build a graph of the junctions, in which one thread can find detached loops.

        `fed_columns` says for each junction where a solution holds whether it is fed.
        """
        arcs = np.array([(arc, *ends) for arc, ends in self.arcs.items()], int).reshape(-1, 3)
        return new_connection(arcs, fed_columns, self.chains.circuit.nodes["is_source"])


def structure_of(study: Study) -> tuple[bytes, ...]:
    """Return all that a model takes from its study once, and not again in `set_loads`."""
    circuit = study.circuit
    arrays = [circuit.branch_of_edge, circuit.node_of_bus, circuit.shunts, dangling_chains(circuit)]
    arrays += [circuit.edges[name] for name in ("tail", "head", "z", "ratio", "allowed")]
    if LOAD_BALANCE in study.objective.measures:
        arrays.append(least_load_balance(circuit))
    return tuple(array.tobytes() for array in arrays)


def _may_stay_dark(study: Study, circuit: Circuit) -> Flags:
    """Mark the nodes that may be left unfed: each is worth no more than all that may be shed."""
    fits = circuit.nodes["worth_kw"] <= study.objective.cap(SHED) * SUM_ROUNDING
    return circuit.to_feed & fits & study.may_shed
