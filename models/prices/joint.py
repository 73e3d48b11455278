"""The Lagrangian dual of several load cases, in which a chain has one state for them all.

Each case has prices of its own. A chain then takes the state whose priced cost is least on
average, so the bound is the cases' mean bound, plus each chain's least mean reduced cost. That
holds for any prices. To find good ones, each case is solved in turn, with side payments on the
states that make it see their mean cost instead of its own.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.load_cases import cases_of
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.prices.blocks import Inequality
from hybrid_recon.models.prices.dual import Dual, Prices

# These steer effort only.
_MOST_SWEEPS = 3
_LEAST_PORTION, _LEAST_SHARE = 0.05, 0.003


class _Estimates(NamedTuple):
    """A row for each case, as the approximations have it."""

    rests: Array  # what the blocks other than the chains add to its bound
    costs: Array  # of each state, at its prices and without side payments
    mixes: Array
    overloads: Array


class JointDual:
    """Like a `Dual`. Its prices have a row for each case that takes any time."""

    def __init__(self, model: Model, pieces: Sequence[Array], size: float) -> None:
        cases, self._dual = cases_of(model.study.circuit), Dual(model, pieces[0], size)
        timed = np.flatnonzero(cases.shares).tolist()
        self._model, self._cases = model, []
        for case in timed:
            model.pulse()
            self._cases.append(self._dual.add_case(model.layouts[case].segments, pieces[case]))
        self._shares, sizes = cases.shares[timed], cases.sizes[timed]
        # A case's portion of the mean costs, and of every tolerance, goes with its loss.
        sizes = sizes + _LEAST_PORTION * (self._shares @ sizes or 1.0)
        if not model.study.has_many_cases:
            # However short a peak is, its limits may decide. Its prices are then that much higher.
            sizes = sizes / np.maximum(self._shares, _LEAST_SHARE)
        self._portions = sizes / (self._shares @ sizes)
        self._chain = model.chains.chain_of_state
        self._starts = np.flatnonzero(np.diff(self._chain, prepend=-1))
        self._allowed = np.ones(len(self._chain), dtype=bool)
        self._weights, self._excess, self._overloads = np.zeros((3, len(self._chain)))

    @property
    def inequalities(self) -> int:
        return self._dual.inequalities

    def require(self, inequalities: Sequence[Inequality]) -> None:
        self._dual.require(inequalities)

    def start_from(self, prices: Prices | None) -> Prices:
        first, count = self._dual.start_from(None), len(self._cases)
        multipliers = np.zeros((count, len(first.multipliers)))
        if prices is None:
            return Prices(multipliers, np.tile(first.voltages, (count, 1)))
        known = prices.multipliers[:, : multipliers.shape[1]]
        multipliers[:, : known.shape[1]] = known
        return Prices(multipliers, prices.voltages.copy())

    def allow(self, allowed: Array) -> None:
        self._allowed = allowed
        self._dual.allow(allowed)

    def _each(self, prices: Prices) -> Iterator[tuple[int, Prices, float]]:
        """Take each case in hand, and give its number, its prices and its portion."""
        for number, case in enumerate(self._cases):
            self._model.pulse()
            self._dual.take(case)
            own = Prices(prices.multipliers[number], prices.voltages[number])
            yield number, own, float(self._portions[number])

    def refresh(self, prices: Prices, tolerance: float) -> None:
        for _, own, portion in self._each(prices):
            self._dual.refresh(own, portion * tolerance)

    @np.errstate(invalid="ignore")  # A search that goes astray ends at NaN, which callers expect.
    def improve(self, prices: Prices, spread: float, goal: float, share: float) -> float:
        count, is_cold = len(self._cases), not prices.multipliers.any()
        found = _Estimates(np.zeros(count), *np.zeros((3, count, len(self._chain))))
        for number, own, _ in self._each(Prices(prices.multipliers, prices.voltages.copy())):
            self._note(found, number, own, self._dual.improve(own, spread, -math.inf, share))
        value = self._value(found)
        for sweep in range(_MOST_SWEEPS):
            if not value < goal:
                break
            # Without any prices yet, the mean costs say nothing.
            self._sweep(prices, found, spread, goal - value, share, pays=bool(sweep) or not is_cold)
            before, value = value, self._value(found)
            spread = min(spread, goal - value)
            if value - before < share * (goal - value):
                break
        self._weights = (self._shares * self._portions) @ found.mixes
        self._overloads = found.overloads.max(axis=0)
        return value

    def _sweep(
        self,
        prices: Prices,
        found: _Estimates,
        spread: float,
        room: float,
        share: float,
        pays: bool,
    ) -> None:
        mean = self._shares @ found.costs
        for number, own, portion in self._each(prices):
            seen = portion * mean if pays else found.costs[number]
            payments = seen - found.costs[number]
            goal = (
                found.rests[number] + self._least(seen).sum() + portion * room * (1 if pays else 4)
            )
            with self._dual.paying(payments):
                value = self._dual.improve(own, portion * spread, goal, share, max(portion, 1.0))
                self._note(found, number, own, value)
            found.costs[number] -= payments

    def _note(self, found: _Estimates, number: int, prices: Prices, value: float) -> None:
        """Where the search for one case's prices has ended."""
        found.mixes[number] = self._dual.weights(prices)
        found.overloads[number] = self._dual.overloads()
        found.costs[number] = np.where(self._allowed, self._dual.priced_costs(), 0.0)
        found.rests[number] = value - self._least(found.costs[number]).sum()

    def _value(self, found: _Estimates) -> float:
        return float(self._shares @ found.rests + self._least(self._shares @ found.costs).sum())

    def _least(self, costs: Array) -> Array:
        """By chain."""
        return np.minimum.reduceat(np.where(self._allowed, costs, np.inf), self._starts)

    def weights(self, prices: Prices) -> Array:
        return self._weights

    def overloads(self) -> Array:
        return self._overloads

    def bound(self, prices: Prices, tolerance: float) -> float:
        """No configuration of the allowed states that keeps the limits in all cases is better."""
        total, excess = 0.0, np.zeros(len(self._chain))
        for number, own, portion in self._each(prices):
            if not math.isfinite(value := self._dual.bound(own, portion * tolerance)):
                return -math.inf
            total += self._shares[number] * value
            excess += self._shares[number] * self._dual.reduced_costs()
        least = self._least(excess)
        self._excess = excess - least[self._chain]
        return float(total + least.sum())

    def reduced_costs(self) -> Array:
        return self._excess
