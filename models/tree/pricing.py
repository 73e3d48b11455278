"""A node's bound from prices. They see fewer limits than the LP, but take a tenth of its time."""

import math
from collections.abc import Iterator

import numpy as np

from hybrid_recon.engine.circuit.circuit import only_consumes
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.formulation.connection import separate_detached
from hybrid_recon.models.lp.highs import Outcome
from hybrid_recon.models.prices.blocks import CutSet, Inequality, Rating
from hybrid_recon.models.prices.dual import Dual, Prices
from hybrid_recon.models.prices.joint import JointDual
from hybrid_recon.models.tree.frontier import PATIENCE, Node
from hybrid_recon.models.tree.proof import Proof

# These steer effort only. Shares are of the room: the way from a node's bound to the cutoff.
_ROUNDS_AT_ROOT, _ROUNDS_AT_NODE = 12, 3
_SHARE_LEFT_OPEN, _SHARE_FOR_A_LEAF = 0.07, 0.1
_SHARE_FOR_APPROXIMATION, _SHARE_FOR_CERTIFICATE = 0.02, 0.002
_CUT_SETS_PER_JUNCTION = 3
_LEAST_SHORTFALL = 0.05  # of the arcs into a set of junctions, for it to get a price
_LEAST_OVERLOAD, _LEAST_WEIGHT = 0.002, 0.3  # of an arc, for its rating to get one


class PriceBounds:
    """One thread's dual. A node that it cannot settle is `UNFINISHED`, and needs the LP.

    Whenever it is asked for a bound, `pieces` must hold each load case's ranges for those states.
    """

    def __init__(
        self, proof: Proof, evaluator: Evaluator, size: float, pieces: list[Array]
    ) -> None:
        self._proof, self._evaluator, self._size = proof, evaluator, size
        model, chains = proof.model, proof.model.chains
        self._dual = JointDual(model, pieces, size) if pieces[1:] else self._single_dual(pieces[0])
        # Every junction is fed, as one more weight of 1 after the states' says.
        self._connection = model.connection(dict.fromkeys(chains.junctions, len(chains.states)))
        # Where all buses consume, a detached loop gains next to nothing, and each price takes time.
        gains = not only_consumes(chains.circuit)
        self._most_cut_sets = gains * _CUT_SETS_PER_JUNCTION * len(chains.junctions)
        edges = chains.circuit.edges
        is_rated = edges["end_limit"] > edges["first_limit"]
        self._is_rated = np.array([is_rated[chain.edges].any() for chain in chains.chains], bool)
        self._prices = proof.warm_start.prices  # the latest that gave a sound bound
        self.value = self.estimate = -math.inf
        self.weights = np.zeros(0)

    def _single_dual(self, pieces: Array) -> Dual:
        try:
            dual = self._proof.warm_start.duals.pop()
        except IndexError:
            return Dual(self._proof.model, pieces, self._size)
        dual.reload(pieces, self._size)
        return dual

    def hand_on(self) -> None:
        """Leave the dual to the model's next proof. Setting one up takes as long as many nodes."""
        if isinstance(self._dual, Dual):
            self._proof.warm_start.duals.append(self._dual)

    def reduced_costs(self) -> Array:
        return self._dual.reduced_costs()

    def bound(self, node: Node) -> Outcome:
        self._prices = prices = node.fork.prices or node.prices or self._prices
        is_cold = prices is None
        self._dual.allow(node.allowed)
        # A leaf of the last proof is far nearer to the cutoff than the root's bound says.
        share = _SHARE_FOR_A_LEAF if node.fork.prices else 1.0
        spread = 10 * self._size if is_cold else share * self._room(node.bound)
        for done in range(_ROUNDS_AT_NODE if node.origin or node.fork.prices else _ROUNDS_AT_ROOT):
            cutoff = self._proof.cutoff()
            prices = self._solve(prices, (1.0 if done else share) * self._room(node.bound), spread)
            node.bound = max(node.bound, self.value)
            if node.bound >= cutoff:
                node.fork.prices = prices
                return Outcome.CUT_OFF
            if not math.isfinite(self.estimate):
                return Outcome.UNFINISHED
            self.weights = self._proof.splits.clear(self._dual.weights(prices))
            self._proof.judge(self._evaluator, self.weights, self.value)
            is_true = abs(self.estimate - self.value) < _SHARE_LEFT_OPEN * self._room(self.value)
            is_settled = is_true and cutoff == self._proof.cutoff() and (done > 1 or not is_cold)
            if (not self._find_inequalities() and is_settled) or self._evaluator.spent:
                break
            spread = 0.3 * self._room(node.bound)
        return self._conclude(node, prices)

    def _solve(self, start: Prices | None, room: float, spread: float) -> Prices:
        dual, inequalities = self._dual, self._proof.warm_start.inequalities
        if dual.inequalities < len(inequalities):
            dual.require(inequalities.copy())
        prices = dual.start_from(start)
        dual.refresh(prices, _SHARE_FOR_APPROXIMATION * room)
        goal = self._proof.cutoff() + _SHARE_FOR_APPROXIMATION * room
        self.estimate = dual.improve(prices, spread, goal, _SHARE_LEFT_OPEN)
        self.value = dual.bound(prices, _SHARE_FOR_CERTIFICATE * room)
        return prices

    def _room(self, bound: float) -> float:
        """A warm root has no bound yet, and takes the last one's room."""
        if bound == -math.inf and self._proof.warm_start.room:
            return self._proof.warm_start.room * self._size
        return min(max(self._proof.cutoff() - bound, 1e-7 * self._size), self._size)

    def _find_inequalities(self) -> bool:
        """Note those that the mix breaks. Returns whether any is new."""
        known = self._proof.warm_start.inequalities
        broken: list[Inequality] = [*self._cut_sets(), *self._ratings()]
        new = [own for own in broken if own not in known]
        known += new
        return bool(new)

    def _cut_sets(self) -> Iterator[CutSet]:
        """Into the sets of junctions that the mix lets feed themselves."""
        if len(self._proof.warm_start.inequalities) >= self._most_cut_sets:
            return
        graph, x = self._connection, np.append(self.weights, 1.0)
        for row in range(separate_detached(graph, x)):
            arcs = sorted(graph.columns[graph.starts[row] + 1 : graph.starts[row + 1]].tolist())
            if x[arcs].sum() < 1 - _LEAST_SHORTFALL:
                yield CutSet(arcs)

    def _ratings(self) -> Iterator[Rating]:
        is_broken = (self._dual.overloads() > _LEAST_OVERLOAD) & (self.weights > _LEAST_WEIGHT)
        chains = self._proof.model.chains.chain_of_state[is_broken]
        return map(Rating, {*chains[self._is_rated[chains]].tolist()})

    def _conclude(self, node: Node, prices: Prices | None) -> Outcome:
        """A whole mix that stays open breaks a limit. So may one whose certificate falls short."""
        if node.bound >= self._proof.cutoff():
            return Outcome.CUT_OFF
        doubt = max(0.3 * self._room(self.estimate), 1e-4 * self._size)
        if self.value > self.estimate - doubt:
            node.patience, node.prices, self._prices = PATIENCE, prices, prices
            if node.fork.prices:
                node.fork.prices = prices
        else:
            node.patience -= 1
        if np.count_nonzero(self.weights) == len(self._proof.model.chains.chains):
            node.patience = 0
        if node is self._proof.root:
            self._proof.warm_start.prices = node.prices
            self._proof.warm_start.room = self._room(node.bound) / self._size
        return Outcome.SOLVED if node.patience else Outcome.UNFINISHED

    def strong_branch(self, allowed: Array) -> tuple[float, float]:
        """Only an estimate that would close the branch is worth a certificate."""
        dual, prices = self._dual, self._dual.start_from(self._prices)
        cutoff, room = self._proof.cutoff(), self._room(self.estimate)
        dual.allow(allowed)
        estimate = dual.improve(prices, room, cutoff + 0.1 * room, _SHARE_LEFT_OPEN)
        closes = estimate >= cutoff
        bound = dual.bound(prices, _SHARE_FOR_CERTIFICATE * room) if closes else -math.inf
        return bound, estimate if math.isfinite(estimate) else self.estimate
