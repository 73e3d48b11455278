"""The model's Lagrangian dual, as one thread holds it. See "Prices" in docs/bound.md.

A node of the search tree is bounded in these steps. `allow` says which states its chains have left.
`refresh` approximates each piece by a quadratic, and `improve` searches for good prices on those
approximations. `bound` then works out what the prices prove, from the exact equations.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.native.arrays import Complexes, Flags, Floats
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.measures import KM, LOSS, OPERATIONS
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.formulation.linearise import AFFINE, WORK
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.pieces import MARGIN, PieceTable, SegmentTable
from hybrid_recon.models.prices.approximation import (
    APPROXIMATION,
    ApproximationTable,
    move_points,
    refit,
)
from hybrid_recon.models.prices.ascent import MIXED_OPTION, Ascent, ascend, new_ascent, read_mix
from hybrid_recon.models.prices.blocks import Blocks, Inequality, split_into_blocks
from hybrid_recon.models.prices.ceilings import ArcTable, arcs_of, highest_paths, walks_from_sources
from hybrid_recon.models.prices.safe_bound import (
    POINT,
    PointTable,
    PricedBlocks,
    dual_bound,
    fill_segment_prices,
)

_PRICED_MEASURES = {LOSS, KM, OPERATIONS}
_PATH_SHARE = 0.4  # of all edges
_LEAST_R_OVER_Z = 0.1
_TOLERANCE_SHARE_PER_PIECE = 0.1


def can_price(study: Study) -> bool:
    """Tell whether the dual covers a study: all buses fed, no cap on a sum, a cost with loss.

    Caps on N-1 and on reliability by sections are left to the tree.
    """
    objective = study.objective
    caps_are_limits = {*objective.caps} - study.caps_beside_the_flow <= MOVING_LIMITS
    measures_are_priced = {*objective.weighted} <= _PRICED_MEASURES
    has_loss = objective.weight(LOSS) > 0
    return caps_are_limits and measures_are_priced and has_loss and not study.may_shed


@dataclass(frozen=True, eq=False)
class Prices:
    """Where a search for prices stands. Any thread's dual of the same model can go on from it."""

    multipliers: Floats
    voltages: Floats  # squared, by junction


class LoadCasePieces(NamedTuple):
    """One load case's pieces, each with the point where it takes tangents and its approximation."""

    segments: SegmentTable
    pieces: PieceTable
    points: PointTable
    approximations: ApproximationTable


def _unfitted_pieces(segments: SegmentTable, pieces: PieceTable) -> LoadCasePieces:
    """Start each piece at its least forward flow, with no approximation yet."""
    least_flow = pieces["least_flow"]
    points = np.zeros(len(pieces), POINT)
    points["flow"] = np.maximum(least_flow.real, 0) + 1j * np.maximum(least_flow.imag, 0)
    approximations = np.zeros(len(pieces), APPROXIMATION)
    approximations["v"] = np.nan
    return LoadCasePieces(segments, pieces, points, approximations)


def _value_of_unit_loss(model: Model) -> float:
    """Return what a loss of one of the model's units of power adds to the objective."""
    return model.objective.weight(LOSS) * KW_PER_UNIT * model.layout.base


class Dual:
    """The dual for one load case at a time. Its methods count in the objective's unit.

    Compiled code counts in units of loss, each of which is worth `unit`.
    """

    def __init__(self, model: Model, pieces: PieceTable, typical_value: float) -> None:
        """Set up the dual of a model, whose objective is about `typical_value`.

        `pieces` are the model's, or a copy whose ranges hold for the states that are allowed.
        """
        self._model = model
        self._typical_value = typical_value
        self.unit = _value_of_unit_loss(model)
        self._state_count = len(model.chains.states)
        self._allowed = np.ones(self._state_count + 1, dtype=bool)
        self._junction_of_piece = np.searchsorted(model.chains.junctions, pieces["junction"])
        self._priced: PricedBlocks
        self._ascent: Ascent
        self._load_case = _unfitted_pieces(model.layout.segments, pieces)
        self.require([])
        self._fit_at(np.ones(len(pieces)))

    def reload(self, pieces: PieceTable, typical_value: float) -> None:
        """Follow the model to its new loads. Tangents start at the flows that were found last."""
        model = self._model
        self._typical_value = typical_value
        self.unit = _value_of_unit_loss(model)
        self.blocks.options["cost"][: self._state_count + 1] = model.fixed_costs() / self.unit
        points = self._load_case.points
        self.switch_to(_unfitted_pieces(model.layout.segments, pieces)._replace(points=points))
        self._allowed[:] = True
        self._fit_at(points["v"].copy())

    def add_load_case(self, segments: SegmentTable, pieces: PieceTable) -> LoadCasePieces:
        """Switch to the pieces of a new load case, and return them for a later `switch_to`."""
        self.switch_to(_unfitted_pieces(segments, pieces))
        self._fit_at(np.ones(len(pieces)))
        return self._load_case

    def switch_to(self, load_case: LoadCasePieces) -> None:
        """Work on this load case from now on, with the same blocks and working memory."""
        self._load_case = load_case
        self._priced = self._priced.replacing(
            segments=load_case.segments, pieces=load_case.pieces, points=load_case.points
        )
        self._ascent = self._ascent.replacing(approximations=load_case.approximations)

    def _fit_at(self, voltages: Floats) -> None:
        """Approximate every allowed piece, each at the given squared voltage of its junction."""
        refit(self._priced, self._load_case.approximations, voltages, 0.0, 0.0)

    def require(self, inequalities: Sequence[Inequality]) -> None:
        """Put prices on these inequalities too. The list must begin with those of the last call."""
        model = self._model
        self.inequalities = len(inequalities)
        costs = model.fixed_costs() / self.unit
        self.use(split_into_blocks(model.chains, model.layout, costs, inequalities))

    def use(self, blocks: Blocks) -> None:
        """Work on these blocks from now on."""
        self.blocks = blocks
        self._priced = PricedBlocks(
            segments=self._load_case.segments,
            pieces=self._load_case.pieces,
            blocks=blocks.blocks,
            options=blocks.options,
            terms=blocks.terms,
            allowed=self._allowed,
            points=self._load_case.points,
            work=np.zeros(self._model.layout.pieces["count"].max(), WORK),
            affine=np.zeros(1, AFFINE),
        )
        self._ascent = new_ascent(blocks, self._load_case.approximations)
        self._mixed_options = np.zeros(len(blocks.options), MIXED_OPTION)
        self._reduced_costs = np.zeros(len(blocks.options))

    def start_from(self, prices: Prices | None) -> Prices:
        """Return a copy of some prices to improve, with 0 for each multiplier that they lack."""
        multipliers = np.zeros(len(self._ascent.positions))
        if prices is None:
            return Prices(multipliers, np.ones(len(self._model.chains.junctions)))
        shared_count = min(len(multipliers), len(prices.multipliers))
        multipliers[:shared_count] = prices.multipliers[:shared_count]
        return Prices(multipliers, prices.voltages.copy())

    def allow(self, allowed: Flags) -> None:
        """Let the chains choose only among the flagged states from now on."""
        self._allowed[:-1] = allowed

    def refresh(self, prices: Prices, tolerance: float) -> None:
        """Approximate the pieces again where, at these prices, they may be out by the tolerance."""
        approximations = self._load_case.approximations
        move_points(self._priced, approximations, prices.multipliers)
        voltages = prices.voltages[self._junction_of_piece]
        most_dv = math.sqrt(tolerance / self._typical_value)  # The error grows with its square.
        most_loss = _TOLERANCE_SHARE_PER_PIECE * tolerance / self.unit
        refit(self._priced, approximations, voltages, most_dv, most_loss)

    def improve(
        self,
        prices: Prices,
        expected_gain: float,
        goal: float,
        least_share: float,
        price_scale: float = 1.0,
    ) -> float:
        """Improve the multipliers in place, and return an estimate of their bound.

        `expected_gain` is about how much better that may get. The search ends at the `goal`, or
        when less than `least_share` of the way there is left to gain. The prices may have to be
        `price_scale` times as high as the loss alone would make them.
        """
        estimate = ascend(
            self._priced,
            self._ascent,
            prices.multipliers,
            expected_gain / self.unit,
            goal / self.unit,
            least_share,
            price_scale,
        )
        return estimate * self.unit

    def weights(self, prices: Prices) -> Floats:
        """Return each state's weight in the mix that `improve` ended with.

        That mix's voltages are written into `prices`, for the next `refresh`.
        """
        read_mix(self._priced, self._ascent, self._mixed_options, prices.voltages)
        return self._mixed_options["weight"][: self._state_count].copy()

    def priced_costs(self) -> Floats:
        """Return each state's approximate cost at the prices. Call `weights` first."""
        return self._mixed_options["cost"][: self._state_count] * self.unit

    def overloads(self) -> Floats:
        """Return, by state, a figure above 0 if it breaks a rating. Call `weights` first."""
        return self._mixed_options["overload"][: self._state_count]

    @contextmanager
    def paying(self, payments: Floats) -> Iterator[None]:
        """Add payments to the states' costs, to steer a search. No bound may be taken meanwhile."""
        costs = self.blocks.options["cost"][: self._state_count]
        true_costs = costs.copy()
        costs += payments / self.unit
        try:
            yield
        finally:
            costs[:] = true_costs

    def bound(self, prices: Prices, tolerance: float) -> float:
        """Return a value that no feasible configuration of the allowed states goes below.

        It may fall short of what the prices could prove by about `tolerance`, which saves time.
        """
        move_points(self._priced, self._load_case.approximations, prices.multipliers)
        per_block = tolerance / self.unit / len(self._priced.blocks)
        bound = dual_bound(self._priced, prices.multipliers, per_block, self._reduced_costs)
        return bound * self.unit

    def ceilings(self, headroom: float, tolerance: float) -> Floats:
        """Return each junction's highest squared voltage, within `headroom` of the latest bound."""
        chains = self._model.chains
        budget = headroom / self.unit
        rise_price = math.sqrt(budget / self._path_resistance)  # It is the best for such a path.
        own_pieces = self._model.layout.pieces[: len(chains.junctions)]
        walks = walks_from_sources(chains, own_pieces["top"])
        per_arc = tolerance / self.unit / len(walks)
        highest_v = np.full(len(walks), np.inf)
        highest_paths(
            self._priced, self._arcs, self._reduced_costs, rise_price, per_arc, walks, highest_v
        )
        return highest_v + budget / rise_price + MARGIN

    @cached_property
    def _arcs(self) -> ArcTable:
        return arcs_of(self._model.chains)

    @cached_property
    def _path_resistance(self) -> float:
        """A guess at a long path's sum of |z|² / r, in the model's units. It only steers."""
        z = self._model.chains.circuit.edges["z"] * self._model.layout.base
        z = z[z != 0]
        total = np.sum(abs(z) ** 2 / np.maximum(z.real, _LEAST_R_OVER_Z * abs(z)))
        return _PATH_SHARE * float(total) or 1.0

    def bus_prices(self, prices: Prices) -> list[Complexes]:
        """Return the price of power at the segments of each allowed piece. Call `bound` first."""
        counts = self._load_case.pieces["count"]
        ends = np.cumsum(counts)
        segment_prices = np.zeros(ends[-1], dtype=complex)
        fill_segment_prices(self._priced, prices.multipliers, ends - counts, segment_prices)
        return np.split(segment_prices, ends[:-1])

    def reduced_costs(self) -> Floats:
        """Return, by state, how much the latest bound rises at least if that state is chosen."""
        return self._reduced_costs[: self._state_count] * self.unit
