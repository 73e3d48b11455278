"""The Lagrangian dual of several load cases, in which a chain has one state for them all.

Each case has prices of its own. A chain then takes the state whose priced cost is least on
average, so the bound is the cases' mean bound, plus each chain's least mean reduced cost. That
holds for any prices. To find good ones, each case is solved in turn, with side payments on the
states that make it see their mean cost instead of its own.
"""

import math
import os
from collections.abc import Iterator, Sequence

import numpy as np

from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.load_cases import cases_of
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.prices.dual import Dual, Prices

_SWEEPS = int(os.environ.get("SW", 3))
_MODE = os.environ.get("MODE", "j")
_BOOST = float(os.environ.get("BOOST", 1))


class JointDual:
    """Like a `Dual`. Its prices have a row for each case that takes any time."""

    def __init__(self, model: Model, pieces: Sequence[Array], size: float) -> None:
        cases, self._lead = cases_of(model.study.circuit), Dual(model, pieces[0], size)
        timed = np.flatnonzero(cases.shares).tolist()
        self._duals = [self._lead.add_case(model.layouts[c].parts, pieces[c]) for c in timed]
        self._shares, sizes = cases.shares[timed], cases.sizes[timed]
        # A case's part in the mean costs and in every tolerance goes with its loss.
        sizes = sizes + 0.05 * (self._shares @ sizes or 1.0)
        self._portions = sizes / (self._shares @ sizes)
        self._chain = model.chains.chain_of_state
        self._starts = np.flatnonzero(np.diff(self._chain, prepend=-1))
        self._fixed = model.fixed_costs()[:-1] / self._lead.unit
        self._allowed = np.ones(len(self._chain), dtype=bool)
        self._weights, self._excess = np.zeros((2, len(self._chain)))

    @property
    def cut_sets(self) -> int:
        return self._lead.cut_sets

    def require(self, cut_sets: Sequence[Sequence[int]]) -> None:
        self._lead.require(cut_sets)

    def start_from(self, prices: Prices | None) -> Prices:
        first = self._lead.start_from(None)
        multipliers = np.zeros((len(self._duals), len(first.multipliers)))
        if prices is None:
            return Prices(multipliers, np.tile(first.voltages, (len(self._duals), 1)))
        known = prices.multipliers[:, : multipliers.shape[1]]
        multipliers[:, : known.shape[1]] = known
        return Prices(multipliers, prices.voltages.copy())

    def allow(self, allowed: Array) -> None:
        self._allowed = allowed
        self._lead.allow(allowed)

    def _each(self, prices: Prices) -> Iterator[tuple[Dual, Prices, float]]:
        for case, memory in enumerate(self._duals):
            self._lead.take(memory)
            own = Prices(prices.multipliers[case], prices.voltages[case])
            yield self._lead, own, float(self._portions[case])

    def refresh(self, prices: Prices, tolerance: float) -> None:
        for dual, own, portion in self._each(prices):
            dual.refresh(own, portion * tolerance)

    def _least(self, costs: Array) -> Array:
        """By chain."""
        return np.minimum.reduceat(np.where(self._allowed, costs, np.inf), self._starts)

    def _estimate(self, dual: Dual, prices: Prices, *search: float) -> tuple[float, Array, Array]:
        """What is not the chains' in a case's bound, each state's priced cost, and the mix."""
        value, weights = dual.improve(prices, *search), dual.weights(prices)
        costs = np.where(self._allowed, dual.reduced_costs(), 0.0)
        return value - self._least(costs).sum(), costs, weights

    def improve(self, prices: Prices, spread: float, goal: float, share: float) -> float:
        rests, costs = np.zeros(len(self._duals)), np.zeros((len(self._duals), len(self._chain)))
        is_cold = not prices.multipliers.any()
        for case, (dual, own, _) in enumerate(self._each(prices)):
            own = Prices(own.multipliers, own.voltages.copy())
            rests[case], costs[case], _ = self._estimate(dual, own, spread, -math.inf, share)
        mean = self._shares @ costs
        value = self._shares @ rests + self._least(mean).sum()
        option_costs = self._lead.blocks.options["cost"][: len(self._chain)]
        mixes = np.zeros_like(costs)
        for sweep in range(_SWEEPS):
            if not value < goal:
                break
            before = value
            for case, (dual, own, portion) in enumerate(self._each(prices)):
                if _MODE != "j":
                    mean = self._shares @ costs
                    value = self._shares @ rests + self._least(mean).sum()
                    portion = min(_BOOST * portion, 1 / self._shares[case])
                payments = (portion * mean - costs[case]) * (not (is_cold and not sweep))
                option_costs[:] = self._fixed + payments / dual.unit
                now = rests[case] + self._least(costs[case] + payments).sum()
                own_goal = now + portion * (goal - value) * (4 if is_cold and not sweep else 1)
                found = self._estimate(dual, own, portion * spread, own_goal, share)
                rests[case], costs[case], mixes[case] = found[0], found[1] - payments, found[2]
            mean = self._shares @ costs
            value = self._shares @ rests + self._least(mean).sum()
            self._weights = (self._shares * self._portions) @ mixes
            spread = min(spread, goal - value)
            if value - before < share * (goal - value):
                break
        option_costs[:] = self._fixed
        return float(value)

    def weights(self, prices: Prices) -> Array:
        return self._weights.copy()

    def bound(self, prices: Prices, tolerance: float) -> float:
        """No configuration of the allowed states that keeps the limits in all cases is better."""
        total, excess = 0.0, np.zeros(len(self._chain))
        for share, (dual, own, portion) in zip(self._shares, self._each(prices), strict=True):
            value = dual.bound(own, portion * tolerance)
            if not math.isfinite(value):
                return -math.inf
            total, excess = total + share * value, excess + share * dual.reduced_costs()
        least = self._least(excess)
        self._excess = excess - least[self._chain]
        return float(total + least.sum())

    def reduced_costs(self) -> Array:
        return self._excess
