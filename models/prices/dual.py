"""The model's Lagrangian dual, as one thread holds it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.layout import KW_PER_UNIT
from hybrid_recon.engine.study.measures import KM, LOSS, OPERATIONS
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.formulation.linearise import AFFINE, WORK
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.prices.approximation import QUADRATIC, aim, refit
from hybrid_recon.models.prices.ascent import MIXED, Ascent, ascend, new_ascent, read_mix
from hybrid_recon.models.prices.blocks import Blocks, Inequality, split_into_blocks
from hybrid_recon.models.prices.safe_bound import POINT, Subproblem, bus_prices, certify


def can_price(study: Study) -> bool:
    """Whether the dual covers it: all buses fed, no cap on a sum, a cost that is mostly loss."""
    objective = study.objective
    is_plain = {*objective.caps} <= MOVING_LIMITS and {*objective.weighted} <= {
        LOSS,
        KM,
        OPERATIONS,
    }
    return is_plain and objective.weight(LOSS) > 0 and not study.may_shed


@dataclass(frozen=True, eq=False)
class Prices:
    """Where a search for prices stands. Any thread's dual of the same model can go on from it."""

    multipliers: Array
    voltages: Array  # squared, by junction


class Case(NamedTuple):
    """What a dual keeps for one load case."""

    segments: Array
    pieces: Array
    points: Array
    quadratics: Array


def _new_case(segments: Array, pieces: Array) -> Case:
    points, least = np.zeros(len(pieces), POINT), pieces["least_flow"]
    points["flow"] = np.maximum(least.real, 0) + 1j * np.maximum(least.imag, 0)
    quadratics = np.zeros(len(pieces), QUADRATIC)
    quadratics["v"] = np.nan
    return Case(segments, pieces, points, quadratics)


def _unit(model: Model) -> float:
    """Of a cost."""
    return model.objective.weight(LOSS) * KW_PER_UNIT * model.layout.base


class Dual:
    """Values are in the objective's unit, and `size` is about the objective's value.

    `pieces` are the model's, or a copy whose ranges hold for the states that are allowed.
    """

    def __init__(self, model: Model, pieces: Array, size: float) -> None:
        self._model, self._size = model, size
        self.unit = _unit(model)
        self._states = len(model.chains.states)
        self._allowed = np.ones(self._states + 1, dtype=bool)
        self._junction_of_piece = np.searchsorted(model.chains.junctions, pieces["junction"])
        self._subproblem: Subproblem
        self._ascent: Ascent
        self._case = _new_case(model.layout.segments, pieces)
        self.require([])
        self._fit_all()

    def reload(self, pieces: Array, size: float) -> None:
        """After the model has taken new loads. Tangents start at the flows that it found last."""
        model, points = self._model, self._case.points
        self._size, self.unit = size, _unit(model)
        self.blocks.options["cost"][: self._states + 1] = model.fixed_costs() / self.unit
        self.take(_new_case(model.layout.segments, pieces)._replace(points=points))
        self._allowed[:] = True
        refit(self._subproblem, self._case.quadratics, points["v"].copy(), 0.0, 0.0)

    def add_case(self, segments: Array, pieces: Array) -> Case:
        self.take(_new_case(segments, pieces))
        self._fit_all()
        return self._case

    def take(self, case: Case) -> None:
        """Work on this load case from now on, with the same blocks and working memory."""
        self._case, own = (
            case,
            {"segments": case.segments, "pieces": case.pieces, "points": case.points},
        )
        self._subproblem = self._subproblem.replacing(**own)
        self._ascent = self._ascent.replacing(quadratics=case.quadratics)

    def _fit_all(self) -> None:
        refit(self._subproblem, self._case.quadratics, np.ones(len(self._case.pieces)), 0.0, 0.0)

    def require(self, inequalities: Sequence[Inequality]) -> None:
        """Price these too. They are only ever added to."""
        model, self.inequalities = self._model, len(inequalities)
        costs = model.fixed_costs() / self.unit
        self.use(split_into_blocks(model.chains, model.layout, costs, inequalities))

    def use(self, blocks: Blocks) -> None:
        """Work on these blocks from now on."""
        layout, self.blocks = self._model.layout, blocks
        self._subproblem = Subproblem(
            segments=self._case.segments,
            pieces=self._case.pieces,
            blocks=blocks.blocks,
            options=blocks.options,
            terms=blocks.terms,
            allowed=self._allowed,
            points=self._case.points,
            work=np.zeros(layout.pieces["count"].max(), WORK),
            affine=np.zeros(1, AFFINE),
        )
        self._ascent = new_ascent(blocks, self._case.quadratics)
        self._mixed = np.zeros(len(blocks.options), MIXED)
        self._excess = np.zeros(len(blocks.options))

    def start_from(self, prices: Prices | None) -> Prices:
        """A copy to improve, with a multiplier for each inequality that this dual has."""
        multipliers = np.zeros(len(self._ascent.places))
        if prices is None:
            return Prices(multipliers, np.ones(len(self._model.chains.junctions)))
        multipliers[: len(prices.multipliers)] = prices.multipliers[: len(multipliers)]
        return Prices(multipliers, prices.voltages.copy())

    def allow(self, allowed: Array) -> None:
        self._allowed[:-1] = allowed

    def refresh(self, prices: Prices, tolerance: float) -> None:
        """Approximate the pieces again where, at these prices, they may be out by the tolerance."""
        aim(self._subproblem, self._case.quadratics, prices.multipliers)
        voltages = prices.voltages[self._junction_of_piece]
        most_moves = math.sqrt(tolerance / self._size), 0.1 * tolerance / self.unit
        refit(self._subproblem, self._case.quadratics, voltages, *most_moves)

    def improve(
        self, prices: Prices, spread: float, goal: float, share: float, scale: float = 1.0
    ) -> float:
        """Change the multipliers in place, as `ascend` does. Returns an estimate of their bound."""
        in_loss = spread / self.unit, goal / self.unit
        value = ascend(self._subproblem, self._ascent, prices.multipliers, *in_loss, share, scale)
        return value * self.unit

    def weights(self, prices: Prices) -> Array:
        """Of the states, in the mix that `improve` ended with. Its voltages go into `prices`."""
        read_mix(self._subproblem, self._ascent, self._mixed, prices.voltages)
        return self._mixed["weight"][: self._states].copy()

    def priced_costs(self) -> Array:
        """Of the states, after `weights`, as the approximations have them."""
        return self._mixed["cost"][: self._states] * self.unit

    def overloads(self) -> Array:
        """Of the states, after `weights`. It is above 0 for an arc that breaks a rating."""
        return self._mixed["overload"][: self._states]

    @contextmanager
    def paying(self, payments: Array) -> Iterator[None]:
        """Add to the states' costs for a search. No bound may be taken meanwhile."""
        costs = self.blocks.options["cost"][: self._states]
        before = costs.copy()
        costs += payments / self.unit
        yield
        costs[:] = before

    def bound(self, prices: Prices, tolerance: float) -> float:
        """No feasible configuration of the allowed states is better."""
        aim(self._subproblem, self._case.quadratics, prices.multipliers)
        per_arc = tolerance / self.unit / len(self._subproblem.blocks)
        value = certify(self._subproblem, prices.multipliers, per_arc, self._excess)
        return value * self.unit

    def bus_prices(self, prices: Prices) -> list[Array]:
        """After `bound`: for each allowed piece, the price of power at its segments."""
        ends = np.cumsum(self._case.pieces["count"])
        out = np.zeros(ends[-1], dtype=complex)
        bus_prices(self._subproblem, prices.multipliers, ends - self._case.pieces["count"], out)
        return np.split(out, ends[:-1])

    def reduced_costs(self) -> Array:
        """Of the states: how much the latest bound rises at least, if one is chosen."""
        return self._excess[: self._states] * self.unit
