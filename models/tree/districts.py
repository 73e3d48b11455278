"""A bound for networks too large for one tree: the sum of a small tree's bound for each district.

A *district* is a group of junctions. A tree's work multiplies with each district, but its gains
only add up. So each district is branched on alone, with the root's prices on all that lies
outside. A chain between two districts is in both, at half its cost, and an *agreement price* on
each of its states urges them to choose the same. See "Districts" in docs/bound.md.

A relaxation gives each state a *weight*. The *gap* is the way from the best bound up to the
incumbent, and tolerances are shares of it.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native.arrays import Array, Flags, Floats, Integers
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.narrowing import Narrowing
from hybrid_recon.models.prices.blocks import Blocks
from hybrid_recon.models.prices.dual import Dual, Prices
from hybrid_recon.models.prices.partition import partition
from hybrid_recon.models.tree.branching import Splits, weights_cut_away
from hybrid_recon.models.tree.proof import Polish, Proof, objective_size

# These steer effort only. They were tuned on reds10476.
_ROOT_GAINS = (10, 0.1, 0.02, 0.01)  # to expect, round by round, as shares of the objective
_FIRST_SIZE = 12  # junctions in a district
_ROUNDS_WITHOUT_GAIN = 8  # before the districts double in size
_LEAST_GAIN = 1e-3  # as a share of the gap
_STEP = 0.08  # A step of the agreement prices aims to gain this share of the gap.
_MOMENTUM = 0.7
_LEAST_SQUARED_LENGTH = 0.1  # of a step's direction; below it the districts nearly agree
_TOLERANCE = 0.03  # as a share of the gap
_LOOKAHEAD = 6  # of strong branching
_LEAD = 0.85  # the most of the tree's gap that they may leave, to be worth a thread


def work_on_districts(proof: Proof, evaluator: Evaluator, polish: Polish) -> None:
    """Raise the bound by districts, for as long as that does better than the tree."""
    progress = proof.progress
    if not proof.uses_prices or progress.value == math.inf:
        return
    best = -math.inf
    for bound, weights in Districts(proof.model, progress, objective_size(evaluator)).bounds():
        polish(proof.model.chains.rounded(weights))
        best = max(best, bound)
        progress.raise_bound(best, "districts")
        if progress.proven_within(proof.gap_percent):
            progress.clock.stop()
        leads_the_tree = progress.value - best < _LEAD * (progress.value - proof.frontier.bound)
        if progress.clock.stopped or not leads_the_tree:
            return


class Districts:
    """One thread's work on the model. `progress` must have an incumbent, to take the gap from."""

    def __init__(self, model: Model, progress: Progress, size: float) -> None:
        self._chains = model.chains
        self._progress = progress
        self._size = size  # of the objective, roughly
        narrowing = Narrowing(model)
        allowed = narrowing.apply(np.ones(len(model.chains.states), dtype=bool))
        assert allowed is not None, "the incumbent is a configuration"
        self._allowed = allowed
        self._dual = Dual(model, narrowing.pieces, size)
        self._all_blocks = self._dual.blocks  # one for each chain, and then for each junction
        self._splits = Splits(model.chains.chain_of_state)
        self._root_prices = self._dual.start_from(None)
        self._root_weights = np.zeros(len(allowed))
        self._agreement = np.zeros(len(allowed))  # The left district pays it to the right one.
        self._best = -math.inf

    def bounds(self, first_size: int = _FIRST_SIZE) -> Iterator[tuple[float, Floats]]:
        """Yield after each round a bound on the whole, and the states' weights in the districts.

        The first districts have at most `first_size` junctions.
        """
        self._solve_root()
        most_junctions = first_size
        while most_junctions < len(self._chains.junctions) and math.isfinite(self._best):
            yield from self._negotiate(most_junctions)
            most_junctions *= 2

    def _solve_root(self) -> None:
        """Find the prices of the whole network without branching, and report their bound."""
        dual = self._dual
        prices = self._root_prices
        dual.allow(self._allowed)
        for gain in _ROOT_GAINS:
            dual.refresh(prices, 1e-5 * self._size)
            dual.improve(prices, gain * self._size, self._progress.value, 0.01)
            self._root_weights = dual.weights(prices)
            if self._progress.clock.stopped:
                break
        self._best = dual.bound(prices, 1e-6 * self._size)
        self._progress.raise_bound(self._best, "prices")

    def _negotiate(self, most_junctions: int) -> Iterator[tuple[float, Floats]]:
        """Solve districts of this size and move the agreement prices in turn, while that gains.

        It is a subgradient method with momentum. It works on the price of each step of a shared
        chain's open point, so a state's price is the sum over the steps before it.
        """
        districts = self._divide(most_junctions)
        direction = np.zeros(len(self._allowed))
        fruitless = 0
        while fruitless < _ROUNDS_WITHOUT_GAIN and not self._progress.clock.stopped:
            gap = max(self._progress.value - self._best, 1e-7 * self._size)
            bound, weights, disagreement = self._solve_all(districts, gap, 2 * most_junctions**2)
            fruitless = 0 if bound > self._best + _LEAST_GAIN * gap else fruitless + 1
            self._best = max(self._best, bound)
            yield bound, weights
            direction = _MOMENTUM * direction - self._splits.running_totals(disagreement)
            squared_length = direction @ direction
            if squared_length > _LEAST_SQUARED_LENGTH:
                by_state = self._splits.running_totals(direction) - direction
                self._agreement += _STEP * gap / squared_length * by_state

    def _solve_all(
        self, districts: list["_District"], gap: float, most_nodes: int
    ) -> tuple[float, Floats, Floats]:
        """Solve each district, and return the sum of their bounds.

        With it come each state's mean weight, and its weight on the left less that on the right.
        """
        total = 0.0
        weights = np.zeros(len(self._allowed))
        disagreement = np.zeros(len(self._allowed))
        for district in districts:
            bound, district_weights = district.solve(self._agreement, gap, most_nodes)
            total += bound
            weights[district.states] += district.shares * district_weights
            disagreement[district.states] += district.signs * district_weights
        return total, weights, disagreement

    def _divide(self, most_junctions: int) -> list["_District"]:
        """Group the junctions into districts, keeping together those that a strong chain joins.

        A chain is strong if it feeds through in the root's solution, or is undecided there.
        """
        chains = self._chains
        weights = self._root_weights
        ends = self._all_blocks.blocks["junction"]  # by block: its two junctions, or -1
        arc_weights = np.where(chains.edge_of_state < 0, weights, 0)
        feeding = np.bincount(chains.chain_of_state, arc_weights)
        undecided = 1 - weights[self._splits.chosen(weights)]
        strengths = 2 * feeding + undecided + 0.2
        chain_ends = ends[: len(feeding)]
        district_of = partition(len(chains.junctions), chain_ends, strengths, most_junctions)
        # An end without prices goes with the other one. A block without any may go anywhere.
        ends = np.where(ends >= 0, ends, ends[:, ::-1])
        district_of_end = district_of[np.maximum(ends, 0)]
        return [self._district(district_of_end == number) for number in np.unique(district_of_end)]

    def _district(self, has_end: Flags) -> "_District":
        """Set up the district that has these ends, given as two flags for each block."""
        share_of_block = has_end.mean(axis=1)
        states = np.flatnonzero(share_of_block[self._chains.chain_of_state])
        chain_of_state = self._chains.chain_of_state[states]
        _, renumbered_chains = np.unique(chain_of_state, return_inverse=True)
        return _District(
            dual=self._dual,
            blocks=self._all_blocks.for_district(share_of_block, self._root_prices.multipliers),
            states=states,
            shares=share_of_block[chain_of_state],
            signs=has_end[chain_of_state] @ np.array([1.0, -1.0]),
            allowed=self._allowed,
            voltages=self._root_prices.voltages,
            splits=Splits(renumbered_chains),
            stopped=lambda: self._progress.clock.stopped,
        )


@dataclass(frozen=True, order=True)
class _Leaf:
    """A solved node of a district's tree. Leaves sort by their bounds."""

    bound: float
    allowed: Flags = field(compare=False)
    prices: Prices = field(compare=False)
    weights: Floats = field(compare=False)


@dataclass(eq=False)
class _District:
    """One district's tree. Arrays by state hold only its own `states`, except for `allowed`."""

    dual: Dual
    blocks: Blocks
    states: Integers
    shares: Floats  # of the state's cost: 1, or a half if its chain is shared
    signs: Floats  # 1 or -1 if it has only the left or the right end of the state's chain, else 0
    allowed: Flags
    voltages: Array  # of the junctions, in the root's solution
    splits: Splits
    stopped: Callable[[], bool]

    def solve(self, agreement: Floats, gap: float, most_nodes: int) -> tuple[float, Floats]:
        """Grow a tree under these agreement prices. Returns its best leaf's bound and weights.

        It always splits the best leaf, until that one's weights are whole.
        """
        paid = self.signs * agreement[self.states] / self.dual.unit
        options = self.blocks.options.copy()
        options["cost"][self.states] += paid / self.shares
        self.dual.use(replace(self.blocks, options=options))
        self._gap = gap
        # Each district may use a part of the tolerance, by its number of states.
        self._tolerance = _TOLERANCE * gap * max(self.shares.sum(), 1) / len(self.allowed)
        leaves = [self._root()]  # a heap
        for _ in range(most_nodes // 2):
            weights = self.splits.without_faint(leaves[0].weights)
            splits, weight_before = self.splits.fractional(weights)
            if not len(splits) or self.stopped():
                break
            for child in self._branch(heapq.heappop(leaves), splits, weight_before):
                heapq.heappush(leaves, child)
        return leaves[0].bound, self.splits.without_faint(leaves[0].weights)

    def _root(self) -> _Leaf:
        """Solve the district with all its states, from the prices of the whole network's root."""
        allowed = self.allowed[self.states]
        prices = self.dual.start_from(Prices(np.zeros(0), self.voltages))
        self._allow(allowed)
        self.dual.refresh(prices, 0.3 * self._tolerance)
        bound = self.dual.bound(prices, 0.05 * self._tolerance)
        return self._solve_child(bound, prices, allowed)

    def _branch(self, leaf: _Leaf, splits: Integers, weight_before: Floats) -> list[_Leaf]:
        """Divide a leaf at the best of these splits, and return its two sides, solved."""
        children_of: dict[int, list[_Leaf]] = {}  # by the index of each split that was tried

        def rises_of(index: int) -> Floats:
            sides = [self.splits.keep(leaf.allowed, splits[index], side) for side in range(2)]
            children = [self._solve_child(leaf.bound, leaf.prices, allowed) for allowed in sides]
            children_of[index] = children
            return np.array([min(child.bound - leaf.bound, self._gap) for child in children])

        best = self.splits.choose(splits, weight_before, rises_of, _LOOKAHEAD)
        if best not in children_of:
            cut_away = weights_cut_away(weight_before[best])
            for side, rise in enumerate(rises_of(best)):
                self.splits.learn(splits[best], side, cut_away[side], rise)
        return children_of[best]

    def _solve_child(self, parents_bound: float, parents_prices: Prices, allowed: Flags) -> _Leaf:
        """Improve a parent's prices for some of its states, and work out their bound."""
        dual = self.dual
        tolerance = self._tolerance
        prices = dual.start_from(parents_prices)
        self._allow(allowed)
        dual.refresh(prices, 0.3 * tolerance)
        dual.improve(prices, 15 * tolerance, parents_bound + self._gap, tolerance / self._gap)
        weights = dual.weights(prices)[self.states]
        bound = max(parents_bound, dual.bound(prices, 0.05 * tolerance))
        return _Leaf(bound, allowed, prices, weights)

    def _allow(self, allowed: Flags) -> None:
        """Let the dual use these of the district's states, and none of any other's."""
        everywhere = np.zeros(len(self.allowed), dtype=bool)
        everywhere[self.states] = allowed
        self.dual.allow(everywhere)
