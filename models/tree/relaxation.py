"""The LP relaxation of the MILP, as one thread holds it."""

import numpy as np

from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.measures import LOSS, TRANSIT
from hybrid_recon.models.formulation import linearise
from hybrid_recon.models.formulation.connection import separate_detached
from hybrid_recon.models.formulation.milp import BY_GROUP
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.pieces import MARGIN
from hybrid_recon.models.lp.highs import Outcome, Program
from hybrid_recon.models.tree.cuts import (
    RECIPE,
    SETTINGS,
    SHARE_ROWS,
    Separator,
    recut,
    separate,
)

_CUT_LIFETIME = 60  # in LP solves without binding


class Relaxation:
    """The model's LP, with the cuts found so far and some states ruled out."""

    def __init__(self, model: Model, size: float, clock: Clock) -> None:
        """`size` is about the objective's value: tolerances are shares of it."""
        self.model, self.size, self._clock = model, size, clock
        self.milp = milp = model.milp
        self.program = Program(milp.matrices, milp.extents, 1000 / size)
        self.allowed = np.ones(len(model.chains.states), dtype=bool)
        self.x = np.zeros(len(milp.matrices.cost))
        self._static_rows = len(milp.matrices.row_lower)
        self._last_bound = np.zeros(0, dtype=np.int64)  # for each cut, the solve at which it did
        self._recipes = np.zeros(0, RECIPE)
        self._solves = 0
        self._separator = _separator(model, size)
        self._connection = model.connection(milp.fed_columns)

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
        outcome = self.program.solve(cutoff, self._clock.seconds_left)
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
    layout, objective, groups = model.milp.layout, model.objective, model.milp.groups
    settings = np.zeros(1, SETTINGS)
    settings["transit"] = objective.cap(TRANSIT) / KW_PER_UNIT / layout.base * (1 + MARGIN)
    # Rough marginal values: a watt or var lost here must be carried from the source, and loss
    # goes inversely with the squared voltage. They decide which cuts are made, never if one holds.
    total_flow = abs(layout.segments["load"]).sum() / 2 + 1
    per_loss = objective.weight(LOSS) * KW_PER_UNIT * layout.base or 5 * size / total_flow
    per_loss *= max(model.shares)
    of_power, of_voltage = (per_loss, 0.03 * per_loss, 0.03 * per_loss), 5 * size / total_flow
    by_group = [objective.weight(m) + size / max(objective.cap(m), 1e-9) for m in BY_GROUP]
    if any(by_group[1:]):  # These follow the flows and the voltages more closely than the loss.
        of_power, of_voltage = (max(per_loss, of_voltage),) * 3, 10 * size
    settings["price"] = *of_power, of_voltage, *by_group, size
    most_rows = (linearise.OUTPUTS + 1) * len(groups)
    most_entries = (linearise.OUTPUTS + 1) * (4 * len(layout.pieces) + 2 * len(groups))
    return Separator(
        segments=layout.segments,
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
