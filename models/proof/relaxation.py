"""The MILP of one circuit and goal, and its LP relaxation as one thread holds it."""

import numpy as np

from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.layout import KW_PER_UNIT
from hybrid_recon.engine.progress import Progress
from hybrid_recon.models.formulation import linearise
from hybrid_recon.models.formulation.chains import find_chains
from hybrid_recon.models.formulation.matrix import CompiledModel
from hybrid_recon.models.formulation.milp import Formulation
from hybrid_recon.models.formulation.pieces import MARGIN, Physics, cut_into_pieces, power_base
from hybrid_recon.models.formulation.ranges import most_outputs
from hybrid_recon.models.highs import Outcome, Program
from hybrid_recon.models.proof.connection import Connection, new_connection, separate_detached
from hybrid_recon.models.proof.cuts import (
    GROUP,
    RECIPE,
    SETTINGS,
    SHARE_ROWS,
    Separator,
    recut,
    separate,
)

_CUT_LIFETIME = 60  # in LP solves without binding


class Stopped(Exception):
    """The time ran out while a model was being built."""


class Model:
    """The Pyomo model, with the maps from its columns to states and pieces."""

    def __init__(
        self,
        circuit: Circuit,
        goal: Goal,
        progress: Progress,
        *,
        optional: Array | None = None,
        physics: Physics = Physics.DISTFLOW,
    ) -> None:
        def pulse() -> None:
            if progress.stopped:
                raise Stopped

        self.goal = goal
        self.chains = find_chains(circuit, optional)
        pulse()
        self.layout = cut_into_pieces(self.chains, physics)
        pulse()
        self._formulation = Formulation(self.chains, self.layout, goal, pulse)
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

    def set_loads(self, circuit: Circuit, goal: Goal) -> None:
        """Take new loads, and a new price for an operation. Nothing else may differ."""
        self.goal = self._formulation.goal = goal
        self._formulation.set_loads(circuit)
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
        extents[pieces["sag"]] = extents[pieces["junction_sag"]] = pieces["top"]
        room = 2 * pieces["most_flow"] - pieces["least_flow"].real - pieces["least_flow"].imag
        extents[pieces["p"]] = extents[pieces["q"]] = room
        for output, most in most_outputs(self.layout).items():
            extents[columns[:, output]] = np.maximum.reduceat(most, self.groups["first"])
        if hasattr(model := self._formulation.model, "beyond_mw"):
            beyond = [self._compiled.column(model.beyond_mw, arc) for arc in self.arcs]
            extents[beyond] = self.chains.circuit.nodes["demand_mw"].sum()
        return extents[:-1]

    def _map_columns(self) -> None:
        m, column, pieces = self._formulation.model, self._compiled.column, self.layout.pieces
        places = list(zip(pieces["junction"].tolist(), pieces["state"].tolist(), strict=True))
        own = pieces["state"] < 0
        pieces["junction_sag"] = [column(m.sag, junction) for junction, _ in places]
        pieces["y"] = [column(m.fed, j) if s < 0 else column(m.y, s) for j, s in places]
        shares = [column(m.share, piece) for piece in range(len(pieces))]
        pieces["sag"] = np.where(own, pieces["junction_sag"], shares)
        pieces["p"] = [column(m.p, state) for _, state in places]
        pieces["q"] = [column(m.q, state) for _, state in places]
        self.fed_columns = {junction: column(m.fed, junction) for junction in self.chains.junctions}
        self.groups = np.zeros(len(self.layout.groups), GROUP)
        for index, group in enumerate(self.layout.groups):
            outputs = [column(variable, index) for variable in (m.loss, m.reactive, m.shunted)]
            outputs += [column(m.arriving, group.arc), column(m.amp_km, index)]
            self.groups[index] = (group.pieces.start, group.pieces.stop, outputs)


class Relaxation:
    """The model's LP, with the cuts found so far and some states ruled out."""

    def __init__(self, model: Model, size: float, progress: Progress) -> None:
        """`size` is about the objective's value: tolerances are shares of it."""
        self.model, self.size, self._progress = model, size, progress
        self.program = Program(model.matrices, model.extents, 1000 / size)
        self.allowed = np.ones(len(model.chains.states), dtype=bool)
        self.x = np.zeros(len(model.matrices.cost))
        self._static_rows = len(model.matrices.row_lower)
        self._last_bound = np.zeros(0, dtype=np.int64)  # for each cut, the solve at which it did
        self._recipes = np.zeros(0, RECIPE)
        self._solves = 0
        self._separator = _separator(model, size)
        self._connection = model.connection()

    def allow(self, allowed: Array) -> None:
        """Rule out every state that is not allowed. The states are the first columns."""
        changed = np.flatnonzero(allowed != self.allowed)
        self.program.set_bounds(changed, np.zeros(len(changed)), allowed[changed].astype(float))
        self.allowed = allowed

    def retire(self, allowed: Array) -> None:
        """Leave the states that are never allowed again out of future cuts."""
        pieces = self._separator.pieces
        pieces["retired"] = ~np.append(allowed, True)[pieces["state"]]

    def solve(self, cutoff: float) -> Outcome:
        outcome = self.program.solve(cutoff, self._progress.seconds_left)
        if outcome is Outcome.SOLVED:
            self.x = self.program.point
            self._solves += 1
            binding = self.program.multipliers[self._static_rows :] != 0
            self._last_bound[binding] = self._solves
        return outcome

    def reduced_costs(self) -> Array:
        """Of the states: how much the bound rises at least, if one at zero is chosen."""
        return self.program.reduced_costs[: len(self.allowed)]

    def add_cuts(self, tolerance: float, x: Array | None = None) -> float:
        """Cut the solution off. Returns about how much of the objective the cuts stand for."""
        data = self._separator
        data.settings["tolerance"] = tolerance * self.size
        count = separate(data, self.x if x is None else x)
        self._add_separated(count)
        return float(data.settings["worth"][0])

    def recut(self, recipes: Array) -> None:
        """Make the cuts of an earlier solve again, at the same points, for the present loads."""
        data = self._separator
        while len(recipes):
            recipes = recipes[recut(data, recipes) :]
            self._add_separated(int(data.settings["rows"][0]))

    def recipes(self) -> Array:
        """How each cut that the LP holds was made."""
        return self._recipes[self._recipes["group"] >= 0]

    def _add_separated(self, count: int) -> None:
        data = self._separator
        if count:
            self._add(data.starts, data.columns, data.values, np.zeros(count), data.recipes[:count])

    def cut_detached_loops(self, x: Array | None = None) -> bool:
        """Forbid the loops that feed themselves in the solution. Returns whether it has any."""
        graph = self._connection
        if count := separate_detached(graph, self.x if x is None else x):
            recipes = np.full(count, -1, RECIPE)
            self._add(graph.starts, graph.columns, graph.values, np.zeros(count), recipes)
        return count > 0

    def _add(
        self, starts: Array, columns: Array, values: Array, lower: Array, recipes: Array
    ) -> None:
        self._recipes = np.concatenate([self._recipes, recipes])
        self.program.add_rows(starts, columns, values, lower, np.full(len(lower), np.inf))
        self._last_bound = np.append(self._last_bound, np.full(len(lower), self._solves))

    def drop_idle_cuts(self, lifetime: float = _CUT_LIFETIME) -> None:
        """They slow every solve, and separation finds them again when they matter."""
        idle = self._last_bound < self._solves - lifetime
        # Each group keeps its latest cut on the loss, or the LP would take it to lose nothing.
        on_loss = np.flatnonzero(self._recipes["what"] == linearise.LOSS)
        on_loss = on_loss[np.argsort(-self._last_bound[on_loss], kind="stable")]
        idle[on_loss[np.unique(self._recipes["group"][on_loss], return_index=True)[1]]] = False
        if idle.sum() > 20 + len(idle) / 10:
            self.program.drop_rows(self._static_rows + np.flatnonzero(idle))
            self._last_bound, self._recipes = self._last_bound[~idle], self._recipes[~idle]


def _separator(model: Model, size: float) -> Separator:
    layout, goal, groups = model.layout, model.goal, model.groups
    settings = np.zeros(1, SETTINGS)
    settings["transit"] = goal.max_transit_kw / KW_PER_UNIT / layout.base * (1 + MARGIN)
    # Rough marginal values: a watt or var lost here must be carried from the source, and loss
    # goes inversely with the squared voltage. They decide which cuts are made, never if one holds.
    total_flow = abs(layout.parts["load"]).sum() / 2 + 1
    per_loss = goal.per_kw_loss * KW_PER_UNIT * layout.base or 5 * size / total_flow
    prices = (
        per_loss,
        0.03 * per_loss,
        0.03 * per_loss,
        5 * size / total_flow,
        goal.per_amp_km,
        size,
    )
    settings["price"] = prices
    most_rows = (linearise.OUTPUTS + 1) * len(groups)
    most_entries = (linearise.OUTPUTS + 1) * (4 * len(layout.pieces) + 2 * len(groups))
    return Separator(
        parts=layout.parts,
        pieces=layout.pieces.copy(),
        groups=groups,
        settings=settings,
        work=np.zeros(layout.pieces["count"].max(), linearise.WORK),
        shares=np.zeros(((groups["end"] - groups["first"]).max(), SHARE_ROWS), linearise.AFFINE),
        recipes=np.zeros(most_rows + 1, RECIPE),
        exact=np.zeros(linearise.OUTPUTS),
        starts=np.zeros(most_rows + 1, dtype=np.int32),
        columns=np.zeros(most_entries, dtype=np.int32),
        values=np.zeros(most_entries),
    )
