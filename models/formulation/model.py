"""The MILP of one study, as matrices."""

import numpy as np

from hybrid_recon.engine.clock import Clock
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.measures import SHED
from hybrid_recon.engine.scoring import CAP_SLACK
from hybrid_recon.engine.study import Study
from hybrid_recon.models.formulation.chains import find_chains
from hybrid_recon.models.formulation.connection import Connection, new_connection
from hybrid_recon.models.formulation.linearise import GROUP
from hybrid_recon.models.formulation.matrix import CompiledModel
from hybrid_recon.models.formulation.milp import BY_GROUP, Formulation
from hybrid_recon.models.formulation.pieces import Physics, cut_into_pieces, power_base
from hybrid_recon.models.formulation.ranges import most_outputs


class Stopped(Exception):
    """The time ran out while a model was being built."""


class Model:
    """The Pyomo model, with the maps from its columns to states and pieces."""

    def __init__(self, study: Study, clock: Clock, physics: Physics = Physics.DISTFLOW) -> None:
        def pulse() -> None:
            if clock.stopped:
                raise Stopped

        self.objective = study.objective
        self.chains = find_chains(study.within_caps(), _may_stay_dark(study))
        pulse()
        self.layout = cut_into_pieces(self.chains, physics)
        pulse()
        self._formulation = Formulation(self.chains, self.layout, self.objective, pulse)
        self._compiled = CompiledModel(self._formulation.model, pulse)
        self.matrices = self._compiled.matrices()
        self.arcs = {arc: self.chains.arc_ends(arc) for arc in self._formulation.piece_of_arc}
        self._map_columns()
        self.extents = self._extents()

    def suits(self, circuit: Circuit) -> bool:
        """Whether the model is scaled for these loads. Its variables depend on the shunts."""
        own = self.chains.circuit.nodes
        if circuit.nodes["current_load"].any() or own["current_load"].any():
            return False
        same_shunts = (circuit.nodes["shunt"] == own["shunt"]).all()
        return same_shunts and 0.1 < power_base(circuit) / self.layout.base < 10

    def set_loads(self, study: Study) -> None:
        """Take new loads, and a new price for an operation. Nothing else may differ."""
        self.objective = self._formulation.objective = study.objective
        self._formulation.set_loads(study.within_caps())
        self.matrices = self._compiled.matrices()
        self.extents = self._extents()

    def connection(self) -> Connection:
        """The graph of the junctions, for one thread to find detached loops in."""
        arcs = np.array([(arc, *ends) for arc, ends in self.arcs.items()], int).reshape(-1, 3)
        return new_connection(arcs, self.fed_columns, self.chains.circuit.nodes["is_source"])

    def _extents(self) -> Array:
        """By column: the largest size that it has in any feasible configuration."""
        pieces, columns = self.layout.pieces, self.groups["column"]
        extents = np.append(self.matrices.upper, 0)  # The last takes what has no column.
        extents[pieces["drop"]] = extents[pieces["junction_drop"]] = pieces["top"]
        room = 2 * pieces["most_flow"] - pieces["least_flow"].real - pieces["least_flow"].imag
        extents[pieces["p"]] = extents[pieces["q"]] = room
        for output, most in most_outputs(self.layout).items():
            extents[columns[:, output]] = np.maximum.reduceat(most, self.groups["first"])
        for name, variable in self._formulation.beyond.items():
            beyond = [self._compiled.column(variable, arc) for arc in self.arcs]
            extents[beyond] = self.chains.circuit.nodes[name].sum()
        return extents[:-1]

    def _map_columns(self) -> None:
        m, column, pieces = self._formulation.model, self._compiled.column, self.layout.pieces
        places = list(zip(pieces["junction"].tolist(), pieces["state"].tolist(), strict=True))
        own = pieces["state"] < 0
        pieces["junction_drop"] = [column(m.drop, junction) for junction, _ in places]
        pieces["y"] = [column(m.fed, j) if s < 0 else column(m.y, s) for j, s in places]
        shares = [column(m.share, piece) for piece in range(len(pieces))]
        pieces["drop"] = np.where(own, pieces["junction_drop"], shares)
        pieces["p"] = [column(m.p, state) for _, state in places]
        pieces["q"] = [column(m.q, state) for _, state in places]
        self.fed_columns = {junction: column(m.fed, junction) for junction in self.chains.junctions}
        self.groups = np.zeros(len(self.layout.groups), GROUP)
        for index, group in enumerate(self.layout.groups):
            outputs = [column(variable, index) for variable in (m.loss, m.reactive, m.shunted)]
            outputs += [column(m.arriving, group.arc)]
            outputs += [column(m.component(measure.name), index) for measure in BY_GROUP]
            self.groups[index] = (group.pieces.start, group.pieces.stop, outputs)


def _may_stay_dark(study: Study) -> Array:
    """A node that is worth more than all that may be shed is fed in every plan that matters."""
    fits = study.circuit.nodes["worth_kw"] <= study.objective.cap(SHED) * CAP_SLACK
    return study.circuit.to_feed & fits & study.may_shed
