"""One study as chains and pieces, which is all that prices need, and its MILP on demand."""

import threading
from dataclasses import replace
from functools import cached_property

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import each_circuit, heaviest_circuit
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.evaluation.scoring import SUM_ROUNDING
from hybrid_recon.engine.native.arrays import Array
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


class Stopped(Exception):
    """The time ran out while a model was being built."""


class Model:
    """The load cases share the chains and their states. Each has pieces of its own."""

    def __init__(self, study: Study, clock: Clock, physics: Physics = Physics.DISTFLOW) -> None:
        self._clock, self._building = clock, threading.Lock()
        circuit = replace(study, circuit=heaviest_circuit(study.circuit)).within_caps()
        self.chains = find_chains(circuit, _may_stay_dark(study))
        self.pulse()
        self._bare = cut_into_pieces(self.chains, physics)
        arcs = (group.arc for group in self._bare.groups if group.arc is not None)
        self.arcs = {arc: self.chains.arc_ends(arc) for arc in arcs}
        self.set_loads(study, clock)

    def pulse(self) -> None:
        """For long work on it to call now and then."""
        if self._clock.stopped:
            raise Stopped

    def suits(self, circuit: Circuit) -> bool:
        """Whether it is scaled for these loads."""
        return 0.1 < power_base(circuit) / self._bare.base < 10

    def set_loads(self, study: Study, clock: Clock) -> None:
        """Take new loads, limits, weights and a new present state, for the same `structure_of`."""
        self.study, self.objective, self._clock = study, study.objective, clock
        self.chains = replace(self.chains, circuit=self._capped(heaviest_circuit(study.circuit)))
        self.shares: list[float] = []  # of the time
        self.layouts: list[Pieces] = []
        self._milp: Milp | None = None
        for share, circuit in each_circuit(study.circuit):
            self.pulse()
            self.shares.append(share)
            self.layouts.append(with_loads_of(self._capped(circuit), self.chains, self._bare))

    def _capped(self, circuit: Circuit) -> Circuit:
        return replace(self.study, circuit=circuit).within_caps()

    @property
    def layout(self) -> Pieces:
        """Of the only case, or for what all have in common."""
        return self.layouts[0]

    @cached_property
    def incidence(self) -> Incidence:
        return find_incidence(self.chains, self._bare)

    @property
    def milp(self) -> Milp:
        with self._building:
            if self._milp is None:
                circuits = (self._capped(own) for _, own in each_circuit(self.study.circuit))
                cases = [
                    milp_of(replace(self.chains, circuit=own), layout, self.objective, self.pulse)
                    for own, layout in zip(circuits, self.layouts, strict=True)
                ]
                self._milp = stacked(cases, self.shares) if len(cases) > 1 else cases[0]
            return self._milp

    def fixed_costs(self) -> Array:
        """What no load changes in the objective: of each state, and last of every configuration."""
        layout, weight, count = self.layout, self.objective.weight, len(self.chains.states)
        fewest, extra = self.chains.operations()
        owners = layout.pieces["state"] % (count + 1)
        km = np.bincount(owners, layout.totals(layout.segments["km"]), count + 1)
        return weight(OPERATIONS) * np.append(extra, fewest) + weight(KM) * km

    def connection(self, fed_columns: dict[int, int]) -> Connection:
        """The graph of the junctions, for one thread to find detached loops in."""
        arcs = np.array([(arc, *ends) for arc, ends in self.arcs.items()], int).reshape(-1, 3)
        return new_connection(arcs, fed_columns, self.chains.circuit.nodes["is_source"])


def structure_of(study: Study) -> tuple[bytes, ...]:
    """All that a model takes from its study once, and not again in `set_loads`."""
    circuit = study.circuit
    arrays = [circuit.branch_of_edge, circuit.node_of_bus, circuit.shunts, dangling_chains(circuit)]
    arrays += [circuit.edges[name] for name in ("tail", "head", "z", "ratio", "allowed")]
    if LOAD_BALANCE in study.objective.measures:
        arrays.append(least_load_balance(circuit))
    return tuple(array.tobytes() for array in arrays)


def _may_stay_dark(study: Study) -> Array:
    """A node that is worth more than all that may be shed is fed in every plan that matters."""
    fits = study.circuit.nodes["worth_kw"] <= study.objective.cap(SHED) * SUM_ROUNDING
    return study.circuit.to_feed & fits & study.may_shed
