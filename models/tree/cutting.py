"""A node's bound from its LP, with cuts added for as long as they pay."""

import math

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.lp.highs import Outcome
from hybrid_recon.models.tree.branching import WHOLE
from hybrid_recon.models.tree.frontier import Node
from hybrid_recon.models.tree.proof import Proof
from hybrid_recon.models.tree.relaxation import Relaxation

# These steer effort only. They were tuned on the networks of docs/performance.md.
_ROUNDS_AT_ROOT, _ROUNDS_AT_NODE, _ROUNDS_IN_STRONG_BRANCHING = 60, 8, 3
_GAP_WITHOUT_A_PLAN = 0.01  # in percent


class CutBounds:
    """One thread's LP. It holds every limit and cap."""

    def __init__(self, proof: Proof, evaluator: Evaluator, size: float) -> None:
        self._proof, self._evaluator = proof, evaluator
        self._lp = Relaxation(proof.model, size, proof.progress.clock)
        self._in_play = proof.root.allowed
        self.value = -math.inf

    @property
    def weights(self) -> Array:
        return self._lp.x[: len(self._in_play)]

    @property
    def estimate(self) -> float:
        return self.value

    def reduced_costs(self) -> Array:
        return self._lp.reduced_costs()

    def bound(self, node: Node) -> Outcome:
        lp, proof = self._lp, self._proof
        if proof.warm_start.cuts is not None and not len(lp.recipes()):
            lp.recut(proof.warm_start.cuts)
        outcome = self._solve_and_cut(node)
        if node is proof.root or proof.frontier.nodes % 8 == 7:
            proof.warm_start.cuts = lp.recipes()
        return outcome

    def _allow(self, allowed: Array) -> None:
        if self._in_play is not self._proof.in_play:
            self._in_play = self._proof.in_play
            self._lp.retire(self._in_play)
        self._lp.allow(allowed)

    def _solve_and_cut(self, node: Node) -> Outcome:
        lp, is_root, rounds = self._lp, node is self._proof.root, 0
        self._allow(node.allowed)
        while (outcome := lp.solve(cutoff := self._proof.cutoff())) is Outcome.SOLVED:
            self.value = lp.program.bound
            node.bound = max(node.bound, self.value)
            if is_root:
                self._proof.frontier.hold(node.bound)
                lp.drop_idle_cuts(lifetime=4)
            else:
                lp.drop_idle_cuts()
            y = self.weights
            is_whole = not ((y > WHOLE) & (y < 1 - WHOLE)).any()
            has_loops = lp.cut_detached_loops()
            if is_whole and has_loops:
                continue
            if is_whole:
                self._proof.judge(self._evaluator, y, self.value - 1e-5 * lp.size)
            # Branching settles a fractional solution anyway; only cuts can settle a whole one.
            share = 0.0 if is_whole else 0.02 if is_root else 0.3
            rounds += 1
            most_rounds = _ROUNDS_AT_ROOT if is_root else _ROUNDS_AT_NODE
            goes_on = self._cut(self.value, share) or (has_loops and is_root)
            if not goes_on or self._evaluator.spent or rounds > most_rounds:
                break
        if outcome is Outcome.CUT_OFF:
            node.bound = max(node.bound, cutoff)
        return outcome

    def _cut(self, value: float, share: float, at_least: float = 0.0) -> bool:
        """Add cuts. Returns whether they may close this share of the way to the cutoff."""
        lp = self._lp
        room = min(self._proof.cutoff() - value, 0.05 * lp.size)
        gap_percent = self._proof.gap_percent
        # Without a plan only the limits can close a node, so they are cut finely.
        if self._proof.cutoff() == math.inf:
            gap_percent = min(gap_percent, _GAP_WITHOUT_A_PLAN)
        finest = max(gap_percent / 100, 1e-6) / len(lp.milp.groups)
        worth = lp.add_cuts(max(finest, min(share / 20, 0.01) * room / lp.size))
        return worth > max(share * room, at_least)

    def strong_branch(self, allowed: Array) -> tuple[float, float]:
        """Without new cuts, the LP would miss most of a branch's rise."""
        lp, cutoff, bound = self._lp, self._proof.cutoff(), -math.inf
        self._allow(allowed)
        for _ in range(_ROUNDS_IN_STRONG_BRANCHING):
            outcome = lp.solve(cutoff)
            if outcome is not Outcome.SOLVED:
                bound = cutoff if outcome is Outcome.CUT_OFF else bound
                break
            bound = lp.program.bound
            if not self._cut(bound, 0.1, at_least=0.5 * (bound - self.value)):
                break
        return bound, bound
