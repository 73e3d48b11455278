"""A node's bound from prices. They hold fewer limits than the LP, but take a tenth of its time."""

import math
from typing import TYPE_CHECKING

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import check_bound
from hybrid_recon.engine.scoring import INFEASIBLE
from hybrid_recon.models.highs import Outcome
from hybrid_recon.models.prices.dual import Dual, Prices
from hybrid_recon.models.proof.connection import separate_detached
from hybrid_recon.models.proof.frontier import Node

if TYPE_CHECKING:
    from hybrid_recon.models.proof.tree import Proof

# These steer effort only. Shares are of the room: the way from a node's bound to the cutoff.
_ROUNDS_AT_ROOT, _ROUNDS_AT_NODE = 12, 3
_SHARE_LEFT_OPEN = 0.04
_SHARE_IN_TRIAL = 0.04
_SHARE_FOR_SKETCHES = 0.02
_SPREAD = 1.0
_SHORT = 0.1
_ENTRANCES = 1.0
# An interior point gives every state some weight. Less than this counts as none.
_FAINT = 0.01


class PriceBounds:
    """One thread's dual. A node that it cannot settle is `UNFINISHED`, and needs the LP.

    Whenever it is asked for a bound, `pieces` must hold the ranges of the states in question.
    """

    def __init__(self, proof: "Proof", evaluator: Evaluator, size: float, pieces: Array) -> None:
        self._proof, self._evaluator, self._size = proof, evaluator, size
        self._dual = Dual(proof.model, pieces, size)
        self._connection = proof.model.connection()
        self._prices = proof.lessons.prices  # the latest
        self.value = self._estimate = -math.inf
        self.weights = np.zeros(0)

    def reduced_costs(self) -> Array:
        return self._dual.reduced_costs()

    def bound(self, node: Node) -> Outcome:
        self._prices = node.prices or self._prices
        is_cold = self._prices is None
        self._dual.allow(node.allowed)
        spread = 10 * self._size if is_cold else _SPREAD * self._room(node.bound)
        for done in range(_ROUNDS_AT_NODE if node.origin else _ROUNDS_AT_ROOT):
            cutoff = self._proof.cutoff()
            node.prices = self._solve(node, spread)
            node.bound = max(node.bound, self.value)
            if node.bound >= cutoff:
                return Outcome.CUT_OFF
            self.weights = self._dual.weights(node.prices)
            self._judge()
            is_true = abs(self._estimate - self.value) < _SHARE_LEFT_OPEN * self._room(self.value)
            is_settled = is_true and cutoff == self._proof.cutoff() and (done > 1 or not is_cold)
            if (not self._find_entrances() and is_settled) or self._evaluator.spent:
                break
            spread = 0.3 * self._room(node.bound)
        if node is self._proof.root:
            self._proof.lessons.prices = node.prices
        return self._outcome(node)

    def _solve(self, node: Node, spread: float) -> Prices:
        dual, room, entrances = self._dual, self._room(node.bound), self._proof.lessons.entrances
        if dual.entrances < len(entrances):
            dual.require(entrances.copy())
        self._prices = prices = dual.start_from(self._prices)
        dual.refresh(prices, _SHARE_FOR_SKETCHES * room)
        goal = self._proof.cutoff() + 0.02 * room
        self._estimate = dual.improve(prices, spread, goal, _SHARE_LEFT_OPEN)
        self.value = dual.bound(prices, 0.002 * room)
        return prices

    def _room(self, bound: float) -> float:
        return min(max(self._proof.cutoff() - bound, 1e-7 * self._size), self._size)

    def _judge(self) -> None:
        """Evaluate a mix that is nearly one configuration, which the bound must not overrate."""
        chosen = self._proof.splits.chosen(self.weights)
        if self.weights[chosen].min() > 0.8:
            score = self._evaluator.evaluate(self._proof.model.chains.configuration(chosen))
            if score < INFEASIBLE:
                check_bound(self.value, score)

    def _find_entrances(self) -> bool:
        """Note the sets of junctions that the mix lets feed themselves. Returns if any is new."""
        model, known, graph = self._proof.model, self._proof.lessons.entrances, self._connection
        before = len(known)
        if before < _ENTRANCES * len(model.chains.junctions):
            x = np.ones(len(model.matrices.cost))
            x[: len(self.weights)] = self.weights
            for row in range(separate_detached(graph, x)):
                arcs = sorted(graph.columns[graph.starts[row] + 1 : graph.starts[row + 1]].tolist())
                if arcs not in known and x[arcs].sum() < 1 - _SHORT:
                    known.append(arcs)
        return len(known) > before

    def _outcome(self, node: Node) -> Outcome:
        if node.bound >= self._proof.cutoff():
            return Outcome.CUT_OFF
        chain = self._proof.model.chains.chain_of_state
        clear = np.where(self.weights > _FAINT, self.weights, 0.0)
        totals = np.bincount(chain, clear)
        doubt = max(0.3 * self._room(self._estimate), 1e-4 * self._size)
        is_whole = np.count_nonzero(clear) == len(totals)
        if is_whole or not totals.all() or not self.value > self._estimate - doubt:
            return Outcome.UNFINISHED
        self.weights = clear / totals[chain]
        return Outcome.SOLVED

    def trial(self, allowed: Array) -> tuple[float, float]:
        """Only an estimate that would close the branch is worth a certificate."""
        dual, prices = self._dual, self._dual.start_from(self._prices)
        cutoff, room = self._proof.cutoff(), self._room(self.value)
        dual.allow(allowed)
        estimate = dual.improve(prices, _SPREAD * room, cutoff + 0.1 * room, _SHARE_IN_TRIAL)
        bound = dual.bound(prices, 0.002 * room) if estimate >= cutoff else -math.inf
        return bound, estimate if math.isfinite(estimate) else self.value
