"""Branch and bound on the MILP. Each node is bounded by prices, or by an LP with cuts.

HiGHS's own MIP solver takes no cuts once it has started, so each new tangent would restart
its tree. Here one tree takes them as they are needed. A configuration leaves the search only
because a certified bound covers it, its ranges break a limit, or the AC power flow has judged it.
"""

import math
from contextlib import suppress
from functools import cached_property
from typing import Protocol

import numpy as np

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.formulation.model import Stopped
from hybrid_recon.models.lp.highs import Outcome
from hybrid_recon.models.tree.branching import WHOLE
from hybrid_recon.models.tree.cutting import CutBounds
from hybrid_recon.models.tree.frontier import Fork, Node
from hybrid_recon.models.tree.pricing import PriceBounds
from hybrid_recon.models.tree.proof import Polish, Proof, objective_size
from hybrid_recon.models.tree.ranging import Ranges

# These steer effort only. They were tuned on the networks of docs/performance.md.
_NODES_BETWEEN_JUMPS = 6
_PATIENCE = 4  # of strong branching at a node, and four times as many at the root
_RELIABLE_AFTER = 2  # measurements of a split
_MOST_WAITING = 100_000  # nodes; with more, the search goes depth first to bound its memory


class Bounds(Protocol):
    """A way to bound nodes. What it tells is about the node that it solved last."""

    value: float  # the bound that it found

    @property
    def estimate(self) -> float:
        """What the bound should be, as `strong_branch` measures it."""

    @property
    def weights(self) -> Array:
        """Of the states; a chain's add up to 1."""

    def bound(self, node: Node) -> Outcome:
        """Solve a node, and raise its bound."""

    def reduced_costs(self) -> Array:
        """Of the states: how much `value` rises at least, if one without weight is chosen."""

    def strong_branch(self, allowed: Array) -> tuple[float, float]:
        """For a branch of the node: a bound, and an estimate of what solving it would give."""


def work_on_tree(proof: Proof, evaluator: Evaluator, polish: Polish | None = None) -> None:
    """Search until the tree is closed or the solve is stopped. Several threads may do so."""
    with suppress(Stopped):  # The nodes that it holds then keep their bounds.
        worker = _Worker(proof, evaluator, polish or evaluator.evaluate)
        worker.run()
        if "by_prices" in vars(worker):
            worker.by_prices.hand_on()


class _Worker:
    def __init__(self, proof: Proof, evaluator: Evaluator, polish: Polish) -> None:
        self.proof, self.evaluator, self.polish = proof, evaluator, polish
        self.frontier, self.splits, self.chains = proof.frontier, proof.splits, proof.model.chains
        self.size, self.ranges = objective_size(evaluator), Ranges(proof, evaluator)
        self._has_cases = proof.model.study.circuit.cases is not None
        self.stack: list[Node] = []
        self.expanded = 0

    @cached_property
    def by_cuts(self) -> CutBounds:
        return CutBounds(self.proof, self.evaluator, self.size)

    @cached_property
    def by_prices(self) -> PriceBounds:
        pieces = [own.pieces for own in self.ranges.by_case]
        return PriceBounds(self.proof, self.evaluator, self.size, pieces)

    def run(self) -> None:
        while node := self.frontier.trade(self.stack):
            self.stack, dived = [node], 0
            while self.stack and (not dived or self._dives_on(dived)):
                if self.evaluator.spent:
                    self.proof.progress.clock.stop()
                    break
                may_round = self.expanded % _NODES_BETWEEN_JUMPS == 0
                self.stack += self._expand(self.stack.pop(), may_round)
                self.frontier.nodes += 1
                self.expanded, dived = self.expanded + 1, dived + 1

    def _dives_on(self, dived: int) -> bool:
        """The best node raises the bound, but the LP solves a neighbouring one fastest."""
        if self.frontier.hungry and len(self.stack) > 1:
            return False
        if self.frontier.waiting > _MOST_WAITING or self._has_only_ranges():
            return True
        return dived < _NODES_BETWEEN_JUMPS and not self._is_priced(self.stack[-1])

    def _is_priced(self, node: Node) -> bool:
        """Prices need an incumbent to aim at."""
        is_promising = node.patience > 0 and self.proof.cutoff() < math.inf
        return self.proof.uses_prices and (is_promising or not self.proof.uses_lp)

    def _expand(self, node: Node, may_round: bool) -> list[Node]:
        """The node's children. A node that is given back unchanged is still to be done."""
        if node.bound >= self.proof.cutoff():
            return self._close(node.bound)
        # The root's prices rule out most states, which makes every leaf cheaper.
        if node.fork.sides and not (node is self.proof.root and self._is_priced(node)):
            return self._split_as_before(node)
        possible = self.ranges.narrow(node.allowed, thoroughly=self._is_worth_probing(node))
        if possible is None:
            return self._close(math.inf)
        node.allowed = possible
        if self._has_only_ranges():
            return self._branch_by_ranges(node, may_round)
        return self._bound_and_branch(node, may_round)

    def _bound_and_branch(self, node: Node, may_round: bool) -> list[Node]:
        bounds, outcome = self._bound(node)
        if self.evaluator.spent:
            return [node]
        if outcome is Outcome.CUT_OFF:
            return self._close(node.bound)
        if node.fork.sides:
            if outcome is Outcome.SOLVED:
                self._fix_by_reduced_cost(node, bounds)
            return self._split_as_before(node)
        if outcome is Outcome.UNFINISHED:
            guide = 0.0 if self.proof.uses_lp or not len(bounds.weights) else bounds.weights
            return self._enumerate(node, self.splits.chosen(node.allowed * (1.0 + guide)))
        y = bounds.weights
        if may_round:
            self.polish(self.chains.rounded(y))
        self._fix_by_reduced_cost(node, bounds)
        splits, before = self.splits.fractional(y)
        if not len(splits):
            return self._enumerate(node, self.splits.chosen(y))
        return self._branch(node, bounds, splits, before)

    def _split_as_before(self, node: Node) -> list[Node]:
        """A side may have lost all its states to the root's prices."""
        split, sides = node.fork.split, enumerate(node.fork.sides)
        kept = ((self.splits.keep(node.allowed, split, side), fork) for side, fork in sides)
        return [node.part(own, fork) for own, fork in kept if self.splits.has_state(own, split)]

    def _close(self, bound: float) -> list[Node]:
        whole = self.proof.model.objective.is_whole and math.isfinite(bound)
        self.frontier.close(math.ceil(bound - 0.005) if whole else bound)
        return []

    def _bound(self, node: Node) -> tuple[Bounds, Outcome]:
        bounds: Bounds
        outcome = Outcome.UNFINISHED
        if self._is_priced(node):
            bounds, outcome = self.by_prices, self.by_prices.bound(node)
            if outcome is Outcome.UNFINISHED and self.proof.uses_lp and self._may_be_a_limit():
                self.proof.hand_over()
        if outcome is Outcome.UNFINISHED and self.proof.uses_lp:
            bounds, outcome = self.by_cuts, self.by_cuts.bound(node)
        if node is self.proof.root:
            self.frontier.hold(node.bound)
        self._learn(node, node.bound)
        return bounds, outcome

    def _may_be_a_limit(self) -> bool:
        """Whether a limit may be why the prices could not settle the last node.

        Under reverse flow they can fall short with no limit near, and the LP alone would do worse.
        """
        prices = self.by_prices
        if not (math.isfinite(prices.value) and len(prices.weights)):
            return True
        return self.evaluator.evaluate(self.chains.rounded(prices.weights)) >= INFEASIBLE

    def _is_worth_probing(self, node: Node) -> bool:
        """Against an upper voltage limit the LP is weak, since it can invent loss."""
        if node is not self.proof.root:
            return False
        is_left_to_a_large_lp = self._has_cases and not node.patience
        return is_left_to_a_large_lp or self.proof.cutoff() == math.inf

    def _has_only_ranges(self) -> bool:
        """Prices need an incumbent, and the LP of several load cases is too slow to find one."""
        return self._has_cases and self.proof.uses_prices and self.proof.cutoff() == math.inf

    def _branch_by_ranges(self, node: Node, may_round: bool) -> list[Node]:
        if not len(self.splits.undecided(node.allowed)):
            return self._enumerate(node, np.flatnonzero(node.allowed))
        if may_round:
            self.polish(self.chains.rounded(self.splits.clear(1.0 * node.allowed)))
        return [node.part(kept) for kept in self.ranges.halve(node.allowed)]

    def _learn(self, node: Node, bound: float) -> None:
        if node.origin:
            split, side, weight, parents_value = node.origin
            self.splits.learn(split, side, weight, self._rise(parents_value, bound))
        node.origin = None

    def _rise(self, value: float, bound: float) -> float:
        """How much a split gained. More than closing the branch is worth nothing."""
        return min(max(min(bound, self.proof.cutoff()) - value, 0), 0.1 * self.size)

    def _fix_by_reduced_cost(self, node: Node, bounds: Bounds) -> None:
        if bounds.value == -math.inf:
            return  # A certificate that failed has no reduced costs.
        cutoff, unused = self.proof.cutoff(), node.allowed & (bounds.weights < WHOLE)
        hopeless = unused & (bounds.value + bounds.reduced_costs() >= cutoff)
        if hopeless.any():
            self._close(cutoff)
            node.allowed = node.allowed & ~hopeless
        if node is self.proof.root:
            self.proof.in_play = node.allowed

    def _enumerate(self, node: Node, chosen: Array) -> list[Node]:
        """Where the LP cannot settle a configuration, split it off until it stands alone."""
        undecided = self.splits.undecided(node.allowed)
        if not len(undecided):
            score = self.evaluator.evaluate(self.chains.configuration(chosen))
            if self.evaluator.spent:
                return [node]
            if self.proof.model.study.has_means:
                return self._close(node.bound)
            return self._close(score if score < INFEASIBLE else math.inf)
        state = int(chosen[undecided[0]])
        without = node.allowed.copy()
        without[state] = False
        return [node.part(without), node.part(self.splits.only(node.allowed, state))]

    def _branch(self, node: Node, by: Bounds, splits: Array, before: Array) -> list[Node]:
        """Strong branching may cut a side off at once. The node is then given back, smaller."""
        bounds, value, whole = np.full((len(splits), 2), node.bound), by.estimate, node.allowed

        def rises_of(index: int) -> Array | None:
            split, rises = int(splits[index]), np.zeros(2)
            for side in range(2):
                if self.evaluator.spent:
                    return None
                kept = self.ranges.narrow(self.splits.keep(whole, split, side))
                bound, estimate = (math.inf, math.inf) if kept is None else by.strong_branch(kept)
                rises[side] = self._rise(value, estimate)
                bounds[index, side] = max(node.bound, bound)
                if bound >= self.proof.cutoff():
                    self._close(bound)
                    node.allowed = self.splits.keep(whole, split, 1 - side)
                    node.fork = self._fork(node, split)[1 - side]
                    for own, weight in enumerate((1 - before[index], before[index])[: side + 1]):
                        self.splits.learn(split, own, weight, rises[own])
                    return None
            return rises

        patience = _PATIENCE * (4 if node is self.proof.root else 1)
        if self.proof.model.study.has_many_cases:  # Fewer cases have taught it the splits.
            patience = 1
        best = self.splits.choose(splits, before, rises_of, _RELIABLE_AFTER, patience)
        if node.allowed is not whole:
            return [node]
        bounds[best] = np.maximum(bounds[best], bounds.min(axis=1).max())
        split, weights = int(splits[best]), (1 - before[best], before[best])
        forks = self._fork(node, split)
        children = []
        for side, weight in enumerate(weights):
            child = node.part(self.splits.keep(node.allowed, split, side), forks[side])
            child.bound, child.origin = bounds[best, side], (split, side, weight, value)
            children.append(child)
        return children if weights[1] < weights[0] else children[::-1]

    def _fork(self, node: Node, split: int) -> tuple[Fork, Fork]:
        sides = Fork(), Fork()
        if self.proof.records:
            node.fork.split, node.fork.sides = split, sides
        return sides
