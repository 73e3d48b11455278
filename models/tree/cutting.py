"""A node's bound from its LP, with cuts added for as long as they pay.

The LP gives each state of a chain a *weight*, and a solution is *whole* if all are 0 or 1. The
*headroom* is the way from the LP's bound up to the cutoff, at which a node is closed.
"""

import math

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Flags, FloatRows, Floats
from hybrid_recon.models.lp.highs import Outcome
from hybrid_recon.models.tree.branching import WHOLE
from hybrid_recon.models.tree.frontier import Node
from hybrid_recon.models.tree.proof import Proof
from hybrid_recon.models.tree.relaxation import Relaxation

# These steer effort only. They were tuned on the networks of docs/performance.md.
_ROUNDS_AT_ROOT = 60
_ROUNDS_AT_NODE = 8
_ROUNDS_IN_STRONG_BRANCHING = 3
# The share of the headroom that a round of cuts must promise, for the LP to be solved again.
_SHARE_AT_ROOT = 0.02
_SHARE_AT_NODE = 0.3
_SHARE_IN_STRONG_BRANCHING = 0.1
_MOST_HEADROOM = 0.05  # as a share of the objective
_CUT_LIFETIME_AT_ROOT = 4  # in LP solves without binding
_GAP_WITHOUT_A_PLAN = 0.01  # in percent
_NODES_BETWEEN_SAVES = 8  # of the cuts, for the next proof

_LP_ERROR = 1e-5  # by which a bound may overrate a configuration, as a share of the objective


class CutBounds:
    """One thread's LP, as the `Bounds` of `tree.py`. It holds every limit and cap."""

    def __init__(self, proof: Proof, evaluator: Evaluator, size: float) -> None:
        self._proof = proof
        self._evaluator = evaluator
        self._lp = Relaxation(proof.model, size, proof.progress.clock)
        self._in_play = proof.root.allowed  # the states that the LP still makes cuts for
        self.value = -math.inf

    @property
    def weights(self) -> Floats:
        """Return the states' weights in the latest solution."""
        return self._lp.x[: len(self._in_play)]

    @property
    def estimate(self) -> float:
        """Return the latest node's bound, since the LP has no other estimate."""
        return self.value

    def reduced_costs(self) -> Floats:
        """Return for each state without weight how much `value` rises if it is chosen."""
        return self._lp.reduced_costs()

    def voltages(self) -> FloatRows:
        """Return the latest solution's squared voltages, [load case, junction]."""
        return self._lp.voltages()

    def bound(self, node: Node) -> Outcome:
        """Solve a node and raise its bound. An LP without cuts starts from the saved ones."""
        warm_start = self._proof.warm_start
        if warm_start.cuts is not None and not len(self._lp.recipes()):
            self._lp.recut(warm_start.cuts)
        outcome = self._solve_and_cut(node)
        is_due = (self._proof.frontier.nodes + 1) % _NODES_BETWEEN_SAVES == 0
        if node is self._proof.root or is_due:
            warm_start.cuts = self._lp.recipes()
        return outcome

    def _allow(self, allowed: Flags) -> None:
        """Set the LP to these states, and retire those that the root has ruled out meanwhile."""
        if self._in_play is not self._proof.in_play:
            self._in_play = self._proof.in_play
            self._lp.retire(self._in_play)
        self._lp.allow(allowed)

    def _solve_and_cut(self, node: Node) -> Outcome:
        """Solve a node's LP and add cuts in turn, until the node closes or the cuts stop paying."""
        lp = self._lp
        is_root = node is self._proof.root
        rounds_left = _ROUNDS_AT_ROOT if is_root else _ROUNDS_AT_NODE
        self._allow(node.allowed)
        if taps := self._proof.taps:
            for case in range(len(self._proof.model.layouts)):
                lp.limit_voltages(case, taps.junctions, taps.spans(taps.of(node), case))
        while True:
            cutoff = self._proof.cutoff()
            outcome = lp.solve(cutoff)
            if outcome is Outcome.CUT_OFF:
                node.bound = max(node.bound, cutoff)
            if outcome is not Outcome.SOLVED:
                return outcome
            self._take_bound(node, is_root)
            weights = self.weights
            is_whole = not ((weights > WHOLE) & (weights < 1 - WHOLE)).any()
            has_loops = lp.cut_detached_loops()
            if is_whole and has_loops:  # It is no configuration, and the new cuts remove it.
                continue
            if is_whole:
                self._proof.judge(self._evaluator, weights, self.value - _LP_ERROR * lp.size)
                share = 0.0  # Branching settles a fractional solution, but only cuts a whole one.
            else:
                share = _SHARE_AT_ROOT if is_root else _SHARE_AT_NODE
            is_promising = self._add_cuts(self.value, share) or (has_loops and is_root)
            if not is_promising or self._evaluator.spent or rounds_left == 0:
                return outcome
            rounds_left -= 1

    def _take_bound(self, node: Node, is_root: bool) -> None:
        """Raise a node's bound to that of the LP just solved, and drop the cuts that lie idle."""
        self.value = self._lp.program.bound
        node.bound = max(node.bound, self.value)
        if is_root:
            self._proof.frontier.hold(node.bound)
            self._lp.drop_idle_cuts(_CUT_LIFETIME_AT_ROOT)
        else:
            self._lp.drop_idle_cuts()

    def _add_cuts(self, bound: float, share: float, least_worth: float = 0.0) -> bool:
        """Add cuts to an LP that has this bound, and say whether it is worth solving again.

        It is if the cuts may gain more than `share` of the headroom, and more than `least_worth`.
        """
        lp = self._lp
        headroom = min(self._proof.cutoff() - bound, _MOST_HEADROOM * lp.size)
        gap_percent = self._proof.gap_percent
        # Without a plan only the limits can close a node, so they are cut finely.
        if self._proof.cutoff() == math.inf:
            gap_percent = min(gap_percent, _GAP_WITHOUT_A_PLAN)
        # A single cut must be worth its group's part of the gap, and a little of what is sought.
        part_of_gap = max(gap_percent / 100, 1e-6) / len(lp.milp.groups)
        part_of_headroom = min(share / 20, 0.01) * headroom / lp.size
        worth = lp.add_cuts(max(part_of_gap, part_of_headroom))
        return worth > max(share * headroom, least_worth)

    def strong_branch(self, allowed: Flags) -> tuple[float, float]:
        """Try out a branch of the latest node. Returns its bound, and the same as its estimate.

        It takes a few rounds of cuts, without which the LP would miss most of the rise.
        """
        cutoff = self._proof.cutoff()
        bound = -math.inf
        self._allow(allowed)
        for _ in range(_ROUNDS_IN_STRONG_BRANCHING):
            outcome = self._lp.solve(cutoff)
            if outcome is Outcome.CUT_OFF:
                bound = cutoff
            if outcome is not Outcome.SOLVED:
                break
            bound = self._lp.program.bound
            half_the_rise = 0.5 * (bound - self.value)
            if not self._add_cuts(bound, _SHARE_IN_STRONG_BRANCHING, half_the_rise):
                break
        return bound, bound
