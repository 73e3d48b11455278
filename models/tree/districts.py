"""A bound for networks too large for one tree: the sum of a small tree's bound for each district.

A tree's work multiplies with each district, but its gains only add up. So each district is
branched on alone, with the root's prices on all that lies outside. A chain between two districts
is in both, at half its cost, and a price on each of its states urges them to agree.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.formulation.narrowing import Narrowing
from hybrid_recon.models.prices.blocks import Blocks
from hybrid_recon.models.prices.dual import Dual, Prices
from hybrid_recon.models.prices.partition import partition
from hybrid_recon.models.tree.branching import Splits
from hybrid_recon.models.tree.proof import Polish, Proof, objective_size

# These steer effort only. They were tuned on reds10476.
_FIRST_SIZE = 12  # junctions in a district
_ROUNDS_WITHOUT_GAIN = 8  # before the districts double in size
_STEP, _MOMENTUM = 0.08, 0.7  # of the prices for agreement; a step aims at this share of the gap
_TOLERANCE = 0.03  # as a share of the gap
_PATIENCE = 6  # of strong branching
_LEAD = 0.85  # the most of the tree's gap that they may leave, to be worth a thread


def work_on_districts(proof: Proof, evaluator: Evaluator, polish: Polish) -> None:
    """Raise the bound by districts, for as long as that does better than the tree."""
    progress, best = proof.progress, -math.inf
    if not proof.uses_prices or progress.value == math.inf:
        return
    for bound, weights in Districts(proof.model, progress, objective_size(evaluator)).bounds():
        polish(proof.model.chains.rounded(weights))
        best = max(best, bound)
        progress.raise_bound(best)
        if progress.proven_within(proof.gap_percent):
            progress.clock.stop()
        trees_gap = progress.value - proof.frontier.bound
        if progress.clock.stopped or not progress.value - best < _LEAD * trees_gap:
            return


class Districts:
    """One thread's work on the model. `progress` must have an incumbent, to take the gap from."""

    def __init__(self, model: Model, progress: Progress, size: float) -> None:
        self._chains, self._progress, self._size = model.chains, progress, size
        narrowing = Narrowing(model)
        allowed = narrowing.apply(np.ones(len(model.chains.states), dtype=bool))
        assert allowed is not None, "the incumbent is a configuration"
        self._allowed, self._dual = allowed, Dual(model, narrowing.pieces, size)
        self._whole, self._splits = self._dual.blocks, Splits(model.chains.chain_of_state)
        self._root = self._dual.start_from(None)
        self._agreement = np.zeros(len(allowed))  # The left district pays it to the right one.
        self._best, self._weights = -math.inf, np.zeros(len(allowed))

    def bounds(self) -> Iterator[tuple[float, Array]]:
        """After each round: a bound on the whole, and the states' weights in the districts."""
        self._solve_root()
        largest = _FIRST_SIZE
        while largest < len(self._chains.junctions) and math.isfinite(self._best):
            yield from self._negotiate(largest)
            largest *= 2

    def _solve_root(self) -> None:
        dual, root, size = self._dual, self._root, self._size
        dual.allow(self._allowed)
        for spread in (10, 0.1, 0.02, 0.01):
            dual.refresh(root, 1e-5 * size)
            dual.improve(root, spread * size, self._progress.value, 0.01)
            self._weights = dual.weights(root)
            if self._progress.clock.stopped:
                break
        self._best = dual.bound(root, 1e-6 * size)
        self._progress.raise_bound(self._best)

    def _negotiate(self, largest: int) -> Iterator[tuple[float, Array]]:
        """A subgradient method, on the price of each step of a shared chain's open point."""
        districts, direction, fruitless = self._districts(largest), 0.0 * self._agreement, 0
        while fruitless < _ROUNDS_WITHOUT_GAIN and not self._progress.clock.stopped:
            gap = max(self._progress.value - self._best, 1e-7 * self._size)
            bound, (weights, disagreement) = 0.0, np.zeros((2, len(self._allowed)))
            for district in districts:
                own, chosen = district.solve(self._agreement, gap, most_nodes=2 * largest**2)
                bound += own
                weights[district.states] += district.shares * chosen
                disagreement[district.states] += district.sides * chosen
            fruitless = 0 if bound > self._best + 1e-3 * gap else fruitless + 1
            self._best = max(self._best, bound)
            yield bound, weights
            direction = _MOMENTUM * direction - self._splits.running_totals(disagreement)
            if (length := direction @ direction) > 0.1:
                by_state = self._splits.running_totals(direction) - direction
                self._agreement += _STEP * gap / length * by_state

    def _districts(self, largest: int) -> list["_District"]:
        chains, ends = self._chains, self._whole.blocks["junction"]
        feeding = np.bincount(chains.chain_of_state, self._weights * (chains.edge_of_state < 0))
        undecided = 1 - self._weights[self._splits.chosen(self._weights)]
        strengths = 2 * feeding + undecided + 0.2
        district = partition(len(chains.junctions), ends[: len(feeding)], strengths, largest)
        # An end without prices goes with the other one. A block without any may go anywhere.
        ends = np.where(ends >= 0, ends, ends[:, ::-1])
        homes = district[np.maximum(ends, 0)]
        return [self._district(homes == name) for name in np.unique(homes)]

    def _district(self, has_end: Array) -> "_District":
        shares, chain = has_end.mean(axis=1), self._chains.chain_of_state
        states = np.flatnonzero(shares[chain])
        return _District(
            dual=self._dual,
            blocks=self._whole.for_district(shares, self._root.multipliers),
            states=states,
            shares=shares[chain[states]],
            sides=has_end[chain[states]] @ np.array([1.0, -1.0]),
            allowed=self._allowed,
            voltages=self._root.voltages,
            splits=Splits(np.unique(chain[states], return_inverse=True)[1]),
            stopped=lambda: self._progress.clock.stopped,
        )


@dataclass(frozen=True, order=True)
class _Leaf:
    bound: float
    allowed: Array = field(compare=False)
    prices: Prices = field(compare=False)
    weights: Array = field(compare=False)


@dataclass(eq=False)
class _District:
    """Arrays by state hold only the district's own `states`, except for `allowed`."""

    dual: Dual
    blocks: Blocks
    states: Array
    shares: Array
    sides: Array  # 1 or -1 if it has only the left or the right end of the state's chain
    allowed: Array
    voltages: Array
    splits: Splits
    stopped: Callable[[], bool]

    def solve(self, agreement: Array, gap: float, most_nodes: int) -> tuple[float, Array]:
        """Best first, until the best leaf is whole. Returns its bound and its weights."""
        paid = self.sides * agreement[self.states] / self.dual.unit
        options = self.blocks.options.copy()
        options["cost"][self.states] += paid / self.shares
        self.dual.use(replace(self.blocks, options=options))
        self._gap = gap
        self._tolerance = _TOLERANCE * gap * max(self.shares.sum(), 1) / len(self.allowed)
        leaves = [self._root()]
        for _ in range(most_nodes // 2):
            splits, before = self.splits.fractional(self.splits.clear(leaves[0].weights))
            if not len(splits) or self.stopped():
                break
            for child in self._branch(heapq.heappop(leaves), splits, before):
                heapq.heappush(leaves, child)
        return leaves[0].bound, self.splits.clear(leaves[0].weights)

    def _root(self) -> _Leaf:
        allowed = self.allowed[self.states]
        prices = self.dual.start_from(Prices(np.zeros(0), self.voltages))
        self._allow(allowed)
        self.dual.refresh(prices, 0.3 * self._tolerance)
        bound = self.dual.bound(prices, 0.05 * self._tolerance)
        return self._solved(_Leaf(bound, allowed, prices, allowed), allowed)

    def _branch(self, leaf: _Leaf, splits: Array, before: Array) -> list[_Leaf]:
        children: dict[int, list[_Leaf]] = {}

        def rises_of(index: int) -> Array:
            sides = (self.splits.keep(leaf.allowed, splits[index], side) for side in range(2))
            children[index] = [self._solved(leaf, allowed) for allowed in sides]
            return np.array([min(child.bound - leaf.bound, self._gap) for child in children[index]])

        best = self.splits.choose(splits, before, rises_of, reliable_after=1, patience=_PATIENCE)
        if best not in children:
            for side, rise in enumerate(rises_of(best)):
                self.splits.learn(splits[best], side, (1 - before[best], before[best])[side], rise)
        return children[best]

    def _solved(self, parent: _Leaf, allowed: Array) -> _Leaf:
        dual, tolerance, prices = self.dual, self._tolerance, self.dual.start_from(parent.prices)
        self._allow(allowed)
        dual.refresh(prices, 0.3 * tolerance)
        dual.improve(prices, 15 * tolerance, parent.bound + self._gap, tolerance / self._gap)
        weights = dual.weights(prices)[self.states]
        return _Leaf(
            max(parent.bound, dual.bound(prices, 0.05 * tolerance)), allowed, prices, weights
        )

    def _allow(self, allowed: Array) -> None:
        everywhere = np.zeros(len(self.allowed), dtype=bool)
        everywhere[self.states] = allowed
        self.dual.allow(everywhere)
