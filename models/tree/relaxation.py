"""The LP relaxation of the MILP, as one thread holds it.

The LP's first columns are the weights of the chains' states. Its first rows are the MILP's, and
the cuts come after them. A cut's *recipe* says how to make it again for other loads.
"""

from functools import cached_property

import numpy as np

from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.native.arrays import Flags, FloatRows, Floats, Integers
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.measures import LOSS, TRANSIT
from hybrid_recon.models.formulation import linearise
from hybrid_recon.models.formulation.connection import Connection, separate_detached
from hybrid_recon.models.formulation.milp import BY_GROUP
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.pieces import MARGIN, PieceTable
from hybrid_recon.models.lp.highs import LinearProgram, Outcome
from hybrid_recon.models.tree.cuts import (
    ENTRIES_PER_GROUP,
    ENTRIES_PER_PIECE,
    RECIPE,
    SETTINGS,
    TERMS,
    RecipeTable,
    Separator,
    recut,
    separate,
)

_CUT_LIFETIME = 60  # in LP solves without binding
_OBJECTIVE_IN_HIGHS = 1000  # The objective is scaled to about this.
_LEAST_CUTS_TO_DROP = 20  # beyond a tenth of all cuts


class Relaxation:
    """The model's LP, with the cuts found so far and some states ruled out."""

    def __init__(self, model: Model, size: float, clock: Clock) -> None:
        """Set up the LP. `size` is about the objective's value: tolerances are shares of it."""
        self.model = model
        self.size = size
        self._clock = clock
        self.milp = milp = model.milp
        self.program = LinearProgram(milp.matrices, milp.extents, _OBJECTIVE_IN_HIGHS / size)
        self.allowed = np.ones(len(model.chains.states), dtype=bool)
        self.x = np.zeros(len(milp.matrices.cost))  # the latest solution
        self._first_cut = len(milp.matrices.row_lower)
        self._solves = 0
        self._last_binding = np.zeros(0, dtype=np.int64)  # by cut: the solve in which it last bound
        self._recipes = np.zeros(0, RECIPE)  # by cut; all -1 for one against detached loops
        self._separator = _new_separator(model, size)
        self._connection = model.connection(milp.fed_columns)

    def allow(self, allowed: Flags) -> None:
        """Rule out every state that is not allowed, and free the others."""
        changed = np.flatnonzero(allowed != self.allowed)
        self.program.set_bounds(changed, np.zeros(len(changed)), allowed[changed].astype(float))
        self.allowed = allowed

    @cached_property
    def _own_pieces(self) -> PieceTable:
        """The junctions' own pieces, [load case, junction], which have their drops' columns."""
        by_case = self.milp.layout.pieces.reshape(len(self.model.layouts), -1)
        return by_case[:, : len(self.model.chains.junctions)]

    def limit_voltages(self, case: int, junctions: Integers, spans: FloatRows) -> None:
        """Keep the squared voltages of some junctions within these spans, in one load case."""
        pieces = self._own_pieces[case, junctions]
        most_drops, least_drops = np.maximum(pieces["top"] - spans.T, 0.0)
        has_column = pieces["junction_drop"] >= 0
        columns = pieces["junction_drop"][has_column]
        self.program.set_bounds(columns, least_drops[has_column], most_drops[has_column])

    def voltages(self) -> FloatRows:
        """Return the latest solution's squared voltages, [load case, junction]."""
        pieces = self._own_pieces
        return pieces["top"] - np.append(self.x, 0.0)[pieces["junction_drop"]]

    def retire(self, in_play: Flags) -> None:
        """Leave all states but those in play out of future cuts. They are never allowed again."""
        pieces = self._separator.pieces
        # A junction's own piece has the state -1, and so reads the flag that is added.
        pieces["retired"] = ~np.append(in_play, True)[pieces["state"]]

    def solve(self, cutoff: float) -> Outcome:
        """Solve the LP, unless its bound reaches the cutoff first, and note which cuts bind."""
        outcome = self.program.solve(cutoff, self._clock.seconds_left)
        if outcome is Outcome.SOLVED:
            self.x = self.program.point
            self._solves += 1
            binding = self.program.multipliers[self._first_cut :] != 0
            self._last_binding[binding] = self._solves
        return outcome

    def reduced_costs(self) -> Floats:
        """Return for each state without weight how much the bound rises if it is chosen."""
        return self.program.reduced_costs[: len(self.allowed)]

    def add_cuts(self, tolerance: float, x: Floats | None = None) -> float:
        """Cut off x, or the latest solution. Returns about how far that may raise the objective.

        A cut is made only if it is worth more than `tolerance`, as a share of the objective.
        """
        separator = self._separator
        separator.settings["tolerance"] = tolerance * self.size
        count = separate(separator, self.x if x is None else x)
        self._add_rows(separator, separator.recipes[:count])
        return float(separator.settings["worth"][0])

    def recut(self, recipes: RecipeTable) -> None:
        """Make the cuts of an earlier solve again, at the same points, for the present loads."""
        separator = self._separator
        while len(recipes):
            used = recut(separator, recipes)
            recipes = recipes[used:]
            count = int(separator.settings["rows"][0])
            self._add_rows(separator, separator.recipes[:count])

    def recipes(self) -> RecipeTable:
        """Return the recipes of the cuts that the LP holds."""
        return self._recipes[self._recipes["group"] >= 0]

    def cut_detached_loops(self, x: Floats | None = None) -> bool:
        """Forbid the loops that feed themselves in x, or in the latest solution. True if any do."""
        count = separate_detached(self._connection, self.x if x is None else x)
        self._add_rows(self._connection, np.full(count, -1, RECIPE))
        return count > 0

    def _add_rows(self, cuts: Separator | Connection, recipes: RecipeTable) -> None:
        """Add the cuts that were just written, one for each recipe, to the LP as rows ≥ 0."""
        count = len(recipes)
        if count == 0:
            return
        self._recipes = np.concatenate([self._recipes, recipes])
        self.program.add_rows(
            cuts.starts, cuts.columns, cuts.values, np.zeros(count), np.full(count, np.inf)
        )
        self._last_binding = np.append(self._last_binding, np.full(count, self._solves))

    def drop_idle_cuts(self, lifetime: float = _CUT_LIFETIME) -> None:
        """Drop the cuts that have not bound in the last `lifetime` solves, if there are many.

        They slow every solve, and they are found again when they matter.
        """
        idle = self._last_binding < self._solves - lifetime
        # Each group keeps its latest cut on the loss, or the LP would take it to lose nothing.
        on_loss = np.flatnonzero(self._recipes["what"] == linearise.LOSS)
        latest_first = on_loss[np.argsort(-self._last_binding[on_loss], kind="stable")]
        _, first_of_group = np.unique(self._recipes["group"][latest_first], return_index=True)
        idle[latest_first[first_of_group]] = False
        if idle.sum() > _LEAST_CUTS_TO_DROP + len(idle) / 10:
            self.program.drop_rows(self._first_cut + np.flatnonzero(idle))
            self._last_binding = self._last_binding[~idle]
            self._recipes = self._recipes[~idle]


def _new_separator(model: Model, size: float) -> Separator:
    """Set up the search for cuts, with space for as many as one round can find."""
    layout = model.milp.layout
    groups = model.milp.groups
    settings = np.zeros(1, SETTINGS)
    settings["transit"] = model.objective.cap(TRANSIT) / KW_PER_UNIT / layout.base * (1 + MARGIN)
    settings["unit_worth"] = _unit_worths(model, size)
    cuts_per_group = linearise.OUTPUTS + 1
    most_rows = cuts_per_group * len(groups)
    entries = ENTRIES_PER_PIECE * len(layout.pieces) + ENTRIES_PER_GROUP * len(groups)
    return Separator(
        segments=layout.segments,
        pieces=layout.pieces.copy(),
        groups=groups,
        settings=settings,
        work=np.zeros(layout.pieces["count"].max(), linearise.WORK),
        terms=np.zeros((groups["end"] - groups["first"]).max(), TERMS),
        true_outputs=np.zeros(linearise.OUTPUTS),
        recipes=np.zeros(most_rows + 1, RECIPE),
        starts=np.zeros(most_rows + 1, dtype=np.int32),
        columns=np.zeros(cuts_per_group * entries, dtype=np.int32),
        values=np.zeros(cuts_per_group * entries),
    )


def _unit_worths(model: Model, size: float) -> list[float]:
    """Guess what a unit of error is worth in the objective, for each output and then for limits.

    A watt or var that a piece uses must be carried from the source, and loss goes inversely with
    the squared voltage. These figures decide which cuts are made, and never whether one holds.
    """
    layout = model.milp.layout
    objective = model.objective
    total_flow = abs(layout.segments["load"]).sum() / 2 + 1
    of_drop = 5 * size / total_flow
    of_loss = objective.weight(LOSS) * KW_PER_UNIT * layout.base or of_drop
    of_loss *= max(model.shares)
    of_other_power = 0.03 * of_loss
    of_measures = [
        objective.weight(measure) + size / max(objective.cap(measure), 1e-9) for measure in BY_GROUP
    ]
    # Deviations and load balance follow the flows and the voltages more closely than loss does.
    if any(of_measures[1:]):
        of_loss = of_other_power = max(of_loss, of_drop)
        of_drop = 10 * size
    return [of_loss, of_other_power, of_other_power, of_drop, *of_measures, size]
