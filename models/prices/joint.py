"""The Lagrangian dual of several load cases, in which a chain has one state for them all.

Each load case has prices of its own. A chain then takes the state whose priced cost is least on
average, so the bound is the load cases' mean bound, plus each chain's least mean reduced cost. That
holds for any prices. To find good ones, a *sweep* solves each load case in turn, with side payments
on the states that make it see their mean cost instead of its own.
See "Load cases" in docs/bound.md.

Means are weighted by each load case's share of the time. Its *scale* is about its loss over the
mean loss. It takes that multiple of the mean costs, and of every tolerance.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.circuit.load_cases import cases_of
from hybrid_recon.engine.native.arrays import Flags, FloatRows, Floats
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.pieces import PieceTable
from hybrid_recon.models.prices.blocks import Inequality
from hybrid_recon.models.prices.dual import Dual, Prices

# These steer effort only.
_MOST_SWEEPS = 3
_LEAST_SCALE = 0.05
_LEAST_TIME_SHARE = 0.003
_COLD_GOAL_FACTOR = 4  # Without payments, a load case aims this many times as far.


class _Estimates(NamedTuple):
    """Where each load case's search for prices has ended, as the approximations have it."""

    other_blocks: Floats  # by load case: what the blocks other than the chains add to its bound
    # [load case, state]
    costs: FloatRows  # at its prices, and without side payments
    weights: FloatRows
    overloads: FloatRows


class JointDual:
    """A `Dual` for several load cases. Its prices have a row for each that takes any time."""

    def __init__(self, model: Model, pieces: Sequence[PieceTable], typical_value: float) -> None:
        """Set up the dual from each load case's pieces, for an objective near `typical_value`."""
        self._model = model
        self._dual = Dual(model, pieces[0], typical_value)
        load_cases = cases_of(model.study.circuit)
        timed = np.flatnonzero(load_cases.shares).tolist()
        self._load_cases = []
        for index in timed:
            model.raise_if_stopped()
            segments = model.layouts[index].segments
            self._load_cases.append(self._dual.add_load_case(segments, pieces[index]))
        self._time_shares = load_cases.shares[timed]
        self._scales = self._scales_for(load_cases.sizes[timed])

        self._chain_of_state = model.chains.chain_of_state
        self._first_states = np.flatnonzero(np.diff(self._chain_of_state, prepend=-1))  # by chain
        state_count = len(self._chain_of_state)
        self._allowed = np.ones(state_count, dtype=bool)
        self._weights = np.zeros(state_count)
        self._reduced_costs = np.zeros(state_count)
        self._overloads = np.zeros(state_count)

    def _scales_for(self, loss_sizes: Floats) -> Floats:
        """Return each load case's scale, from figures that go with their losses. The mean is 1."""
        mean_size = self._time_shares @ loss_sizes
        scales = loss_sizes + _LEAST_SCALE * (mean_size or 1.0)
        if not self._model.study.has_many_cases:
            # However short a peak is, its limits may decide. Its prices are then that much higher.
            scales = scales / np.maximum(self._time_shares, _LEAST_TIME_SHARE)
        return scales / (self._time_shares @ scales)

    @property
    def inequalities(self) -> int:
        """The number of inequalities that have prices."""
        return self._dual.inequalities

    def require(self, inequalities: Sequence[Inequality]) -> None:
        """Put prices on these inequalities too. The list must begin with those of the last call."""
        self._dual.require(inequalities)

    def start_from(self, prices: Prices | None) -> Prices:
        """Return a copy of some prices to improve, with 0 for each multiplier that they lack."""
        blank = self._dual.start_from(None)
        multipliers = np.zeros((len(self._load_cases), len(blank.multipliers)))
        if prices is None:
            return Prices(multipliers, np.tile(blank.voltages, (len(self._load_cases), 1)))
        shared_count = min(multipliers.shape[1], prices.multipliers.shape[1])
        multipliers[:, :shared_count] = prices.multipliers[:, :shared_count]
        return Prices(multipliers, prices.voltages.copy())

    def allow(self, allowed: Flags) -> None:
        """Let the chains choose only among the flagged states from now on."""
        self._allowed = allowed
        self._dual.allow(allowed)

    def _each_load_case(self, prices: Prices) -> Iterator[tuple[int, Prices, float]]:
        """Switch the dual to each load case, and yield its index, its prices and its scale."""
        for index, load_case in enumerate(self._load_cases):
            self._model.raise_if_stopped()
            self._dual.switch_to(load_case)
            its_prices = Prices(prices.multipliers[index], prices.voltages[index])
            yield index, its_prices, float(self._scales[index])

    def refresh(self, prices: Prices, tolerance: float) -> None:
        """Approximate the pieces again where, at these prices, they may be out by the tolerance."""
        for _, its_prices, scale in self._each_load_case(prices):
            self._dual.refresh(its_prices, scale * tolerance)

    @np.errstate(invalid="ignore")  # A search that goes astray ends at NaN, which callers expect.
    def improve(
        self, prices: Prices, expected_gain: float, goal: float, least_share: float
    ) -> float:
        """Improve the multipliers in place by a few sweeps, and return an estimate of their bound.

        `expected_gain` is about how much better that may get. The sweeps end at the `goal`, or
        when one has gained less than `least_share` of the way there.
        """
        has_prices = bool(prices.multipliers.any())
        estimates = self._estimates_at(prices, expected_gain, least_share)
        value = self._joint_value(estimates)
        for _ in range(_MOST_SWEEPS):
            if not value < goal:
                break
            # Without any prices yet, the mean costs say nothing, so no payments are made.
            self._sweep(prices, estimates, expected_gain, goal - value, least_share, has_prices)
            has_prices = True
            value_before = value
            value = self._joint_value(estimates)
            expected_gain = min(expected_gain, goal - value)
            if value - value_before < least_share * (goal - value):
                break
        self._weights = (self._time_shares * self._scales) @ estimates.weights
        self._overloads = estimates.overloads.max(axis=0)
        return value

    def _estimates_at(self, prices: Prices, expected_gain: float, least_share: float) -> _Estimates:
        """Estimate each load case at the prices as they are, by a search that takes no step."""
        shape = (len(self._load_cases), len(self._chain_of_state))
        estimates = _Estimates(
            other_blocks=np.zeros(len(self._load_cases)),
            costs=np.zeros(shape),
            weights=np.zeros(shape),
            overloads=np.zeros(shape),
        )
        keeping_voltages = Prices(prices.multipliers, prices.voltages.copy())
        for index, its_prices, _ in self._each_load_case(keeping_voltages):
            value = self._dual.improve(its_prices, expected_gain, -math.inf, least_share)
            self._record(estimates, index, its_prices, value)
        return estimates

    def _sweep(
        self,
        prices: Prices,
        estimates: _Estimates,
        expected_gain: float,
        way_to_goal: float,
        least_share: float,
        with_payments: bool,
    ) -> None:
        """Improve each load case's prices in turn, and update its estimates.

        Each aims to gain its scale times `way_to_goal`. With payments, it sees the states at its
        scale times their mean cost, as that stood before the sweep.
        """
        mean_costs = self._time_shares @ estimates.costs
        for index, its_prices, scale in self._each_load_case(prices):
            wanted_gain = scale * way_to_goal
            if with_payments:
                seen_costs = scale * mean_costs
            else:
                seen_costs = estimates.costs[index]
                wanted_gain *= _COLD_GOAL_FACTOR
            payments = seen_costs - estimates.costs[index]
            start = estimates.other_blocks[index] + self._least_by_chain(seen_costs).sum()
            with self._dual.paying(payments):
                value = self._dual.improve(
                    its_prices,
                    scale * expected_gain,
                    start + wanted_gain,
                    least_share,
                    max(scale, 1.0),
                )
                self._record(estimates, index, its_prices, value)
            estimates.costs[index] -= payments

    def _record(self, estimates: _Estimates, index: int, prices: Prices, value: float) -> None:
        """Write into the estimates where one load case's search has just ended, at this value."""
        estimates.weights[index] = self._dual.weights(prices)
        estimates.overloads[index] = self._dual.overloads()
        estimates.costs[index] = np.where(self._allowed, self._dual.priced_costs(), 0.0)
        estimates.other_blocks[index] = value - self._least_by_chain(estimates.costs[index]).sum()

    def _joint_value(self, estimates: _Estimates) -> float:
        """Estimate the joint bound, in which each chain takes the state of least mean cost."""
        mean_costs = self._time_shares @ estimates.costs
        of_chains = self._least_by_chain(mean_costs).sum()
        return float(self._time_shares @ estimates.other_blocks + of_chains)

    def _least_by_chain(self, state_costs: Floats) -> Floats:
        """Return each chain's least cost among its allowed states."""
        allowed_costs = np.where(self._allowed, state_costs, np.inf)
        return np.minimum.reduceat(allowed_costs, self._first_states)

    def weights(self, prices: Prices) -> Floats:
        """Return each state's mean weight after `improve`, which has set the voltages already."""
        return self._weights

    def overloads(self) -> Floats:
        """Return, by state, a figure above 0 if it broke a rating in some load case's last mix."""
        return self._overloads

    def bound(self, prices: Prices, tolerance: float) -> float:
        """Bound the configurations of the allowed states that keep the limits in all load cases.

        It may fall short of what the prices could prove by about `tolerance`, which saves time.
        """
        mean_bound = 0.0
        mean_reduced_costs = np.zeros(len(self._chain_of_state))
        for index, its_prices, scale in self._each_load_case(prices):
            bound = self._dual.bound(its_prices, scale * tolerance)
            if not math.isfinite(bound):
                return -math.inf
            mean_bound += self._time_shares[index] * bound
            mean_reduced_costs += self._time_shares[index] * self._dual.reduced_costs()
        least = self._least_by_chain(mean_reduced_costs)
        self._reduced_costs = mean_reduced_costs - least[self._chain_of_state]
        return float(mean_bound + least.sum())

    def reduced_costs(self) -> Floats:
        """Return, by state, how much the latest bound rises at least if that state is chosen."""
        return self._reduced_costs
