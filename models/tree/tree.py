"""Branch and bound on the MILP. Each node is bounded by prices, or by an LP with cuts.

HiGHS's own MIP solver takes no cuts once it has started, so each new tangent would restart
its tree. Here one tree takes them as they are needed. A configuration leaves the search only
because a safe bound covers it, its ranges break a limit, or the AC power flow has judged it.

A *node* allows some states of each chain, and is closed once its bound reaches the *cutoff*. Its
relaxation gives each state a *weight*. A *split* divides one chain's states into two sides, and a
node's *fork* says how an earlier proof split it. See "The tree" in docs/bound.md.
"""

import math
from contextlib import suppress
from functools import cached_property
from typing import Protocol

import numpy as np

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE
from hybrid_recon.engine.native.arrays import Flags, Floats, Integers
from hybrid_recon.engine.study.objective import MOVING_LIMITS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.models.formulation.model import Stopped
from hybrid_recon.models.lp.highs import Outcome
from hybrid_recon.models.tree.branching import WHOLE, weights_cut_away
from hybrid_recon.models.tree.cutting import CutBounds
from hybrid_recon.models.tree.frontier import PRICE_ATTEMPTS, Branching, Fork, Node
from hybrid_recon.models.tree.outage_bounds import ZoneBounds
from hybrid_recon.models.tree.outage_caps import OutageCaps
from hybrid_recon.models.tree.pricing import PriceBounds
from hybrid_recon.models.tree.proof import Polish, Proof, objective_size
from hybrid_recon.models.tree.ranging import Ranges
from hybrid_recon.models.tree.tap_branching import TapBranching

# These steer effort only. They were tuned on the networks of docs/performance.md.
_NODES_BETWEEN_JUMPS = 6
_LOOKAHEAD_AT_NODE = 8  # of strong branching: it ends after so many splits that are not the best
_LOOKAHEAD_AT_ROOT = 16
_MOST_RISE = 0.1  # that a pseudo-cost counts, as a share of the objective
_MOST_WAITING = 100_000  # nodes; with more, the search goes depth first to bound its memory

_ROUNDING = 0.005  # A bound this far above a whole number is not rounded up to the next.


class Bounds(Protocol):
    """A way to bound nodes. What it tells is about the node that it solved last."""

    value: float  # the bound that it found

    @property
    def estimate(self) -> float:
        """Return what the bound should be, as `strong_branch` measures it."""

    @property
    def weights(self) -> Floats:
        """Return the states' weights. Those of a chain add up to 1."""

    def bound(self, node: Node) -> Outcome:
        """Solve a node, and raise its bound."""

    def reduced_costs(self) -> Floats:
        """Return for each state without weight how much `value` rises at least, if it is chosen."""

    def strong_branch(self, allowed: Flags) -> tuple[float, float]:
        """Try out a branch of the node. Returns a bound, and an estimate of its full one."""


def work_on_tree(proof: Proof, evaluator: Evaluator, polish: Polish | None = None) -> None:
    """Search until the tree is closed or the solve is stopped. Several threads may do so."""
    with suppress(Stopped):  # The nodes that it holds then keep their bounds.
        worker = _Worker(proof, evaluator, polish or evaluator.evaluate)
        worker.run()
        if "by_prices" in vars(worker):  # It was needed, and so set up.
            worker.by_prices.hand_on()


class _Worker:
    """One thread's search. A method that returns nodes gives those that replace the one it got."""

    def __init__(self, proof: Proof, evaluator: Evaluator, polish: Polish) -> None:
        self.proof = proof
        self.evaluator = evaluator
        self.polish = polish
        self.frontier = proof.frontier
        self.splits = proof.splits
        self.chains = proof.model.chains
        self.size = objective_size(evaluator)
        self.ranges = Ranges(proof, evaluator)
        self.caps = OutageCaps(proof) if proof.model.study.caps_beside_the_flow else None
        self.taps: TapBranching | None = None
        if proof.taps:
            self.taps = TapBranching(proof, proof.taps, self.ranges, evaluator, self.size)
        self._has_cases = proof.model.study.circuit.cases is not None
        self.stack: list[Node] = []  # the nodes that this thread holds
        self.expanded = 0

    @cached_property
    def by_cuts(self) -> CutBounds:
        """Set up this thread's LP, when a node first needs it."""
        return CutBounds(self.proof, self.evaluator, self.size)

    @cached_property
    def by_prices(self) -> PriceBounds:
        """Set up this thread's dual, on the ranges that `ranges` narrows for each node."""
        pieces = [narrowing.pieces for narrowing in self.ranges.by_case]
        return PriceBounds(self.proof, self.evaluator, self.size, pieces)

    @cached_property
    def by_zones(self) -> ZoneBounds:
        """Set up this thread's bound on reliability by sections."""
        return ZoneBounds(self.proof)

    @cached_property
    def _judge_of_limits(self) -> Evaluator:
        """An evaluator of the limits alone, without the caps that no relaxation sees."""
        return Evaluator(Study(self.proof.model.study.within_caps()))

    def run(self) -> None:
        """Dive from the best open node, hand back what is left, and repeat until none is open."""
        while node := self.frontier.trade(self.stack):
            self.stack = [node]
            self._dive()

    def _dive(self) -> None:
        """Expand nodes from the stack, depth first, until it is time to jump to the best node."""
        depth = 0
        while self.stack and (depth == 0 or self._dives_on(depth)):
            if self.evaluator.spent:
                self.proof.progress.clock.stop()
                return
            may_round = self.expanded % _NODES_BETWEEN_JUMPS == 0
            self.stack += self._expand(self.stack.pop(), may_round)
            self.frontier.nodes += 1
            self.expanded += 1
            depth += 1

    def _dives_on(self, depth: int) -> bool:
        """Say whether a dive that has expanded so many nodes takes another.

        The best node raises the bound, but the LP solves a neighbouring one fastest.
        """
        if self.frontier.has_idle_thread and len(self.stack) > 1:
            return False
        if self.frontier.waiting > _MOST_WAITING or self._has_only_ranges():
            return True
        return depth < _NODES_BETWEEN_JUMPS and not self._is_priced(self.stack[-1])

    def _is_priced(self, node: Node) -> bool:
        """Say whether prices are tried on a node. They need an incumbent to aim at."""
        is_promising = node.price_attempts > 0 and self.proof.cutoff() < math.inf
        return self.proof.uses_prices and (is_promising or not self.proof.uses_lp)

    def _expand(self, node: Node, may_round: bool) -> list[Node]:
        """Close a node or split it. If the node itself comes back, it is still to be done.

        With `may_round`, its relaxation is also rounded to a configuration, in search of a plan.
        """
        if node.bound >= self.proof.cutoff():
            return self._close(node.bound)
        # The root's prices rule out most states, which makes every leaf cheaper.
        if node.fork.sides and not (node is self.proof.root and self._is_priced(node)):
            return self._split_as_before(node)
        self.ranges.narrow_taps(node)
        possible = self.ranges.narrow(node, node.allowed, thoroughly=self._is_worth_probing(node))
        if possible is not None and self.caps:
            possible = self.caps.narrow(possible)
        if possible is None:
            return self._close(math.inf)
        node.allowed = possible
        if self._has_only_ranges():
            return self._branch_by_ranges(node, may_round)
        return self._bound_and_branch(node, may_round)

    def _bound_and_branch(self, node: Node, may_round: bool) -> list[Node]:
        """Solve a node's relaxation, and close the node or split it by the solution."""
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
            # Any allowed configuration will do, but failed prices still point to a good one.
            has_guide = isinstance(bounds, PriceBounds) and len(bounds.weights) > 0
            preference = 1.0 + bounds.weights if has_guide else 1.0
            return self._split_off(node, self.splits.chosen(np.where(node.allowed, preference, 0)))
        if isinstance(bounds, PriceBounds) and bounds.lower_ceilings(node):
            return [node]
        weights = bounds.weights
        if may_round:
            self.polish(self.chains.rounded(weights))
        self._fix_by_reduced_cost(node, bounds)
        if self.caps and not self.proof.uses_zones:
            return self._branch_by_caps(node, bounds, self.caps)
        if children := self._split_for_taps(node, bounds):
            return children
        splits, weight_before = self.splits.fractional(weights)
        if not len(splits):
            return self._split_off(node, self.splits.chosen(weights))
        return self._branch(node, bounds, splits, weight_before)

    def _split_for_taps(self, node: Node, bounds: Bounds) -> list[Node]:
        """Divide a solved node where taps keep it open, or else return no nodes."""
        if self.taps is None or not isinstance(bounds, PriceBounds | CutBounds):
            return []
        return self.taps.split(node, bounds.weights, bounds.voltages())

    def _branch_by_caps(self, node: Node, bounds: Bounds, caps: OutageCaps) -> list[Node]:
        """Shrink a solved node by the caps on outages, and split it where they choose."""
        cutoff = self.proof.cutoff()
        reduced_costs = np.maximum(bounds.reduced_costs(), 0.0)
        allowed = caps.within(cutoff - bounds.value, reduced_costs, node.allowed)
        if (allowed != node.allowed).any():
            self._close(cutoff)
            node.allowed = allowed
        if not self.splits.has_every_chain(allowed):
            return []
        chosen = self.splits.chosen(np.where(allowed, bounds.weights, -1))
        split = caps.split(allowed, chosen)
        if split is None:
            return self._split_off(node, chosen)
        return [node.child(self.splits.keep(allowed, split, side)) for side in range(2)]

    def _split_as_before(self, node: Node) -> list[Node]:
        """Split a node as the first proof did, without a side whose states are all ruled out."""
        split = node.fork.split
        children = []
        for side, fork in enumerate(node.fork.sides):
            allowed = self.splits.keep(node.allowed, split, side)
            if self.splits.has_state(allowed, split):
                children.append(node.child(allowed, fork))
        return children

    def _close(self, bound: float) -> list[Node]:
        """Set aside configurations of which none is better than `bound`. No node replaces them."""
        if self.proof.model.objective.is_whole and math.isfinite(bound):
            bound = math.ceil(bound - _ROUNDING)
        self.frontier.close(bound)
        return []

    def _bound(self, node: Node) -> tuple[Bounds, Outcome]:
        """Bound a node by prices, or if they fail by the LP. Returns the last of the two to try."""
        if self.proof.uses_zones:
            return self.by_zones, self._bound_by_zones(node)
        bounds: Bounds
        outcome = Outcome.UNFINISHED
        may_use_lp = self.proof.uses_lp
        if self._is_priced(node):
            bounds = self.by_prices
            outcome = bounds.bound(node)
            if outcome is Outcome.UNFINISHED and self._is_held_open_by_a_cap():
                node.price_attempts = PRICE_ATTEMPTS  # The LP would do no better.
                outcome = Outcome.SOLVED
            if outcome is Outcome.UNFINISHED and self._split_for_taps(node, bounds):
                outcome = Outcome.SOLVED  # The LP would do no better than that split.
            if outcome is Outcome.UNFINISHED and self._may_restart_on_the_lp():
                self.proof.hand_over()
                if self.proof.puts_off_lp:
                    node.price_attempts = PRICE_ATTEMPTS
                    may_use_lp = False
        if outcome is Outcome.UNFINISHED and may_use_lp:
            bounds = self.by_cuts
            outcome = bounds.bound(node)
        if node is self.proof.root:
            self.frontier.hold(node.bound)
        self._learn_pseudo_cost(node)
        return bounds, outcome

    def _bound_by_zones(self, node: Node) -> Outcome:
        """Bound a node by the protection zones. The LP may close it by a cap on another sum."""
        outcome = self.by_zones.bound(node)
        study = self.proof.model.study
        other_caps = {*study.objective.caps} - study.caps_beside_the_flow - MOVING_LIMITS
        if outcome is Outcome.SOLVED and other_caps and self.proof.uses_lp:
            return Outcome.CUT_OFF if self.by_cuts.bound(node) is Outcome.CUT_OFF else outcome
        return outcome

    def _is_held_open_by_a_cap(self) -> bool:
        """Say whether the prices have chosen a configuration that keeps the network's limits."""
        prices = self.by_prices
        if not self.proof.model.study.caps_beside_the_flow or not math.isfinite(prices.value):
            return False
        if np.count_nonzero(prices.weights) != len(self.chains.chains):
            return False
        return self._judge_of_limits.evaluate(self.chains.rounded(prices.weights)) < INFEASIBLE

    def _may_restart_on_the_lp(self) -> bool:
        """Say whether a limit that the LP sees may be why the prices could not settle a node.

        Under reverse flow they can fall short with no limit near, and the LP alone would do worse.
        With taps an upper voltage limit binds, against which it is weak.
        """
        if self.taps or not self.proof.uses_lp:
            return False
        prices = self.by_prices
        if not (math.isfinite(prices.value) and len(prices.weights)):
            return True
        return self.evaluator.evaluate(self.chains.rounded(prices.weights)) >= INFEASIBLE

    def _is_worth_probing(self, node: Node) -> bool:
        """Say whether the ranges should try each of a node's states alone.

        That pays at the root, if the LP will be large or no plan is known. An upper voltage limit
        may then be in the way, against which the LP is weak, since it can invent loss.
        """
        if node is not self.proof.root:
            return False
        is_left_to_a_large_lp = self._has_cases and not node.price_attempts
        return is_left_to_a_large_lp or self.proof.cutoff() == math.inf

    def _has_only_ranges(self) -> bool:
        """Say whether nothing but the ranges can close nodes for now.

        Prices need an incumbent, and the LP of several load cases is too slow to find one.
        """
        return self._has_cases and self.proof.uses_prices and self.proof.cutoff() == math.inf

    def _branch_by_ranges(self, node: Node, may_round: bool) -> list[Node]:
        """Halve one chain's states without solving a relaxation, or judge a lone configuration."""
        if not len(self.splits.undecided(node.allowed)):
            return self._split_off(node, np.flatnonzero(node.allowed))
        if may_round:
            equal_weights = self.splits.without_faint(node.allowed.astype(float))
            self.polish(self.chains.rounded(equal_weights))
        return [node.child(allowed) for allowed in self.ranges.halve(node)]

    def _learn_pseudo_cost(self, node: Node) -> None:
        """Note, once, how far the split that made a node has raised its bound."""
        if node.origin:
            split, side, weight, parents_estimate = node.origin
            self.splits.learn(split, side, weight, self._rise(parents_estimate, node.bound))
        node.origin = None

    def _rise(self, before: float, after: float) -> float:
        """Return what a split gained, from the bounds before and after, up to the cutoff."""
        rise = min(after, self.proof.cutoff()) - before
        return min(max(rise, 0), _MOST_RISE * self.size)

    def _fix_by_reduced_cost(self, node: Node, bounds: Bounds) -> None:
        """Rule out each unused state whose choice would take the node's bound to the cutoff."""
        if bounds.value == -math.inf:
            return  # A bound that failed has no reduced costs.
        cutoff = self.proof.cutoff()
        unused = node.allowed & (bounds.weights < WHOLE)
        hopeless = unused & (bounds.value + bounds.reduced_costs() >= cutoff)
        if hopeless.any():
            self._close(cutoff)
            node.allowed = node.allowed & ~hopeless
        if node is self.proof.root:
            self.proof.in_play = node.allowed

    def _split_off(self, node: Node, chosen: Integers) -> list[Node]:
        """Separate a configuration that no relaxation can settle from the rest of a node.

        `chosen` has its state of each chain. Each call fixes one more chain, and once the
        configuration stands alone the AC power flow judges it.
        """
        undecided = self.splits.undecided(node.allowed)
        if len(undecided):
            state = int(chosen[undecided[0]])
            without = node.allowed.copy()
            without[state] = False
            return [node.child(without), node.child(self.splits.only(node.allowed, state))]
        score = self.evaluator.evaluate(self.chains.configuration(chosen))
        if self.evaluator.spent:
            return [node]
        if self.proof.model.study.has_means:  # A power flow at mean loads bounds nothing.
            return self._close(node.bound)
        return self._close(score if score < INFEASIBLE else math.inf)

    def _branch(
        self, node: Node, bounds: Bounds, splits: Integers, weight_before: Floats
    ) -> list[Node]:
        """Divide a node at the best of these splits, and return the heavier side last.

        Trying a split out may close one of its sides. The node then comes back, smaller.
        """
        estimate = bounds.estimate
        allowed_before = node.allowed
        side_bounds = np.full((len(splits), 2), node.bound)

        def rises_of(index: int) -> Floats | None:
            split = int(splits[index])
            return self._try_split(node, bounds, split, weight_before[index], side_bounds[index])

        lookahead = _LOOKAHEAD_AT_ROOT if node is self.proof.root else _LOOKAHEAD_AT_NODE
        if self.proof.model.study.has_many_cases:  # A proof on fewer has measured the splits.
            lookahead = 1
        best = self.splits.choose(splits, weight_before, rises_of, lookahead)
        if node.allowed is not allowed_before:
            return [node]

        # The lower side of any split bounds the whole node.
        child_bounds = np.maximum(side_bounds[best], side_bounds.min(axis=1).max())
        split = int(splits[best])
        cut_away = weights_cut_away(weight_before[best])
        children = []
        for side, fork in enumerate(self._fork(node, split)):
            child = node.child(self.splits.keep(node.allowed, split, side), fork)
            child.bound = child_bounds[side]
            child.origin = Branching(split, side, cut_away[side], estimate)
            children.append(child)
        return children if cut_away[1] < cut_away[0] else children[::-1]

    def _try_split(
        self, node: Node, bounds: Bounds, split: int, weight_before: float, side_bounds: Floats
    ) -> Floats | None:
        """Solve both sides of a split roughly, write their bounds, and return their rises.

        This is strong branching. If a side closes, the node shrinks to the other. Then, or when
        the solve is stopped, it returns None.
        """
        rises = np.zeros(2)
        for side in range(2):
            if self.evaluator.spent:
                return None
            possible = self.ranges.narrow(node, self.splits.keep(node.allowed, split, side))
            if possible is None:
                bound = estimate = math.inf
            else:
                bound, estimate = bounds.strong_branch(possible)
            rises[side] = self._rise(bounds.estimate, estimate)
            side_bounds[side] = max(node.bound, bound)
            if bound >= self.proof.cutoff():
                self._close(bound)
                node.allowed = self.splits.keep(node.allowed, split, 1 - side)
                node.fork = self._fork(node, split)[1 - side]
                cut_away = weights_cut_away(weight_before)
                for tried in range(side + 1):
                    self.splits.learn(split, tried, cut_away[tried], rises[tried])
                return None
        return rises

    def _fork(self, node: Node, split: int) -> tuple[Fork, Fork]:
        """Make the forks of a split's two sides, and note them if this proof records its splits."""
        sides = Fork(), Fork()
        if self.proof.records_splits:
            node.fork.split = split
            node.fork.sides = sides
        return sides
