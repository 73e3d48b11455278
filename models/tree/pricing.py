"""A node's bound from prices. They see fewer limits than the LP, but take a tenth of its time.

*Prices* are the multipliers of the Lagrangian dual; see "Prices" in docs/bound.md. They are found
on an approximation of the pieces, which gives an *estimate* of their bound and a *weight* for each
state. The bound itself is then worked out safely. The *headroom* is the way from a node's bound up
to the cutoff, at which the node is closed, and tolerances are shares of it.
"""

import math
from collections.abc import Iterator

import numpy as np

from hybrid_recon.engine.circuit.circuit import only_consumes
from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Flags, FloatRows, Floats
from hybrid_recon.models.formulation.connection import separate_detached
from hybrid_recon.models.formulation.pieces import PieceTable
from hybrid_recon.models.lp.highs import Outcome
from hybrid_recon.models.prices.blocks import CutSet, Inequality, Rating
from hybrid_recon.models.prices.dual import Dual, Prices
from hybrid_recon.models.prices.joint import JointDual
from hybrid_recon.models.tree.frontier import PRICE_ATTEMPTS, Node
from hybrid_recon.models.tree.proof import Proof

# These steer effort only.
_ROUNDS_AT_ROOT = 12
_ROUNDS_AT_NODE = 3
_SHARE_LEFT_OPEN = 0.07  # by the search for prices
_SHARE_FOR_A_LEAF = 0.1  # of the last proof, which is far nearer to the cutoff than its bound says
_SHARE_FOR_APPROXIMATION = 0.02
_SHARE_FOR_SAFE_BOUND = 0.002
_SHARE_FOR_CEILINGS = 0.05
_WORTH_A_NEW_BOUND = 0.2  # if lower ceilings promise this share of the headroom
_CUT_SETS_PER_JUNCTION = 3
_LEAST_SHORTFALL = 0.05  # of the arcs into a set of junctions, for it to get a price
# For its rating to get a price, an arc must be overloaded by this much, and have this weight.
_LEAST_OVERLOAD = 0.002
_LEAST_WEIGHT = 0.3


class PriceBounds:
    """One thread's dual, as the `Bounds` of `tree.py`.

    A node that it cannot settle is `UNFINISHED`, and needs the LP. Whenever it is asked for a
    bound, `pieces` must hold each load case's ranges for those states.
    """

    def __init__(
        self, proof: Proof, evaluator: Evaluator, size: float, pieces: list[PieceTable]
    ) -> None:
        self._proof = proof
        self._evaluator = evaluator
        self._size = size
        model = proof.model
        chains = model.chains
        has_cases = len(pieces) > 1
        self._dual = JointDual(model, pieces, size) if has_cases else self._single_dual(pieces[0])
        # Every junction is fed, as one more weight of 1 after the states' says.
        self._connection = model.connection(dict.fromkeys(chains.junctions, len(chains.states)))
        self._most_cut_sets = _CUT_SETS_PER_JUNCTION * len(chains.junctions)
        if only_consumes(chains.circuit):  # A detached loop then gains next to nothing.
            self._most_cut_sets = 0
        self._has_reverse_flow = not only_consumes(chains.circuit)
        self._own_pieces = pieces[0][: len(chains.junctions)]  # of the junctions
        edges = chains.circuit.edges
        is_rated = edges["end_limit"] > edges["first_limit"]
        self._is_rated = np.array([is_rated[chain.edges].any() for chain in chains.chains], bool)
        self._prices = proof.warm_start.prices  # the latest that a node started from or kept
        self._last_found: Prices | None = None
        self.value = self.estimate = -math.inf
        self.weights = np.zeros(0)

    def _single_dual(self, pieces: PieceTable) -> Dual:
        """Set up a dual for one load case, or reuse one that an earlier proof left."""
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

    def reduced_costs(self) -> Floats:
        """Return for each state how much `value` rises at least, if it is chosen."""
        return self._dual.reduced_costs()

    def bound(self, node: Node) -> Outcome:
        """Search for a node's prices in rounds, and raise its bound.

        The rounds end when the node closes, or when the bound is near its estimate and the weights
        break no inequality that is still without a price.
        """
        was_leaf = node.fork.prices is not None
        self._prices = prices = node.fork.prices or node.prices or self._prices
        is_cold = prices is None
        self._dual.allow(node.allowed)
        share = _SHARE_FOR_A_LEAF if was_leaf else 1.0  # of the headroom, in the first round
        expected_gain = 10 * self._size if is_cold else share * self._headroom(node.bound)
        for rounds_done in range(_ROUNDS_AT_NODE if node.origin or was_leaf else _ROUNDS_AT_ROOT):
            cutoff = self._proof.cutoff()
            prices = self._improve(prices, share * self._headroom(node.bound), expected_gain)
            node.bound = max(node.bound, self.value)
            if node.bound >= cutoff:
                node.fork.prices = prices
                return Outcome.CUT_OFF
            if not math.isfinite(self.estimate):
                return Outcome.UNFINISHED
            self.weights = self._proof.splits.without_faint(self._dual.weights(prices))
            self._proof.judge(self._evaluator, self.weights, self.value)

            error = abs(self.estimate - self.value)
            is_accurate = error < _SHARE_LEFT_OPEN * self._headroom(self.value)
            is_warm = rounds_done > 1 or not is_cold
            is_settled = is_accurate and is_warm and cutoff == self._proof.cutoff()
            has_new_inequalities = self._add_broken_inequalities()
            if (is_settled and not has_new_inequalities) or self._evaluator.spent:
                break
            share = 1.0
            expected_gain = 0.3 * self._headroom(node.bound)
        return self._conclude(node, prices)

    def _improve(self, start: Prices | None, headroom: float, expected_gain: float) -> Prices:
        """Run one round from these prices, set `estimate` and `value`, and return the new prices.

        `expected_gain` is about how far the start's bound may lie below the best.
        """
        dual = self._dual
        inequalities = self._proof.warm_start.inequalities
        if dual.inequalities < len(inequalities):
            dual.require(inequalities.copy())
        prices = dual.start_from(start)
        dual.refresh(prices, _SHARE_FOR_APPROXIMATION * headroom)
        goal = self._proof.cutoff() + _SHARE_FOR_APPROXIMATION * headroom
        self.estimate = dual.improve(prices, expected_gain, goal, _SHARE_LEFT_OPEN)
        self.value = dual.bound(prices, _SHARE_FOR_SAFE_BOUND * headroom)
        self._last_found = prices
        return prices

    def voltages(self) -> FloatRows:
        """Return the last solution's squared voltages, [load case, junction], or NaN if unknown."""
        model = self._proof.model
        voltages = np.full((len(model.shares), len(model.chains.junctions)), np.nan)
        if self._last_found is not None:
            voltages[np.flatnonzero(model.shares)] = self._last_found.voltages
        return voltages

    def lower_ceilings(self, node: Node) -> bool:
        """Lower the ceilings of the node just solved. Say whether it pays to solve it again."""
        cutoff = self._proof.cutoff()
        headroom = cutoff - self.value
        if not (self._has_reverse_flow and isinstance(self._dual, Dual) and 0 < headroom < np.inf):
            return False
        ceilings = self._dual.ceilings(headroom, _SHARE_FOR_CEILINGS * headroom)
        self._proof.frontier.close(cutoff)  # That covers what the ceilings leave out.
        before = self._own_pieces["top"]
        if node.ceilings is not None:
            before = np.minimum(before, node.ceilings)
        node.ceilings = np.minimum(before, ceilings)
        # The loss rises by about the share by which the squared voltages fall.
        return (before - node.ceilings).mean() * self._size > _WORTH_A_NEW_BOUND * headroom

    def _headroom(self, bound: float) -> float:
        """Return the way from a bound to the cutoff, kept positive and at most the objective.

        A root without a bound takes that of the last proof's root.
        """
        if bound == -math.inf and self._proof.warm_start.root_gap:
            return self._proof.warm_start.root_gap * self._size
        return min(max(self._proof.cutoff() - bound, 1e-7 * self._size), self._size)

    def _add_broken_inequalities(self) -> bool:
        """Give a price to each inequality that the weights break. Returns whether any is new."""
        known = self._proof.warm_start.inequalities
        broken: list[Inequality] = [*self._broken_cut_sets(), *self._broken_ratings()]
        new = [inequality for inequality in broken if inequality not in known]
        known += new
        return bool(new)

    def _broken_cut_sets(self) -> Iterator[CutSet]:
        """Find the sets of junctions that feed themselves, each as the arcs that enter it."""
        if len(self._proof.warm_start.inequalities) >= self._most_cut_sets:
            return
        graph = self._connection
        x = np.append(self.weights, 1.0)
        for row in range(separate_detached(graph, x)):
            first_arc = (
                graph.starts[row] + 1
            )  # A row's first entry is for the junction's being fed.
            arcs = sorted(graph.columns[first_arc : graph.starts[row + 1]].tolist())
            if x[arcs].sum() < 1 - _LEAST_SHORTFALL:
                yield CutSet(arcs)

    def _broken_ratings(self) -> Iterator[Rating]:
        """Find the rated chains that an arc of some weight overloads."""
        is_broken = (self._dual.overloads() > _LEAST_OVERLOAD) & (self.weights > _LEAST_WEIGHT)
        chains = self._proof.model.chains.chain_of_state[is_broken]
        return map(Rating, set(chains[self._is_rated[chains]].tolist()))

    def _conclude(self, node: Node, prices: Prices | None) -> Outcome:
        """Keep a node's prices if they did well, and say whether the node needs the LP.

        Two signs point to a limit that prices do not see. A bound far below its estimate costs
        the node one attempt, and whole weights that leave it open cost it all.
        """
        if node.bound >= self._proof.cutoff():
            return Outcome.CUT_OFF
        allowed_shortfall = max(0.3 * self._headroom(self.estimate), 1e-4 * self._size)
        if self.value > self.estimate - allowed_shortfall:
            node.price_attempts = PRICE_ATTEMPTS
            node.prices = self._prices = prices
            if node.fork.prices:
                node.fork.prices = prices
        else:
            node.price_attempts -= 1
        if np.count_nonzero(self.weights) == len(self._proof.model.chains.chains):
            node.price_attempts = 0
        if node is self._proof.root:
            self._proof.warm_start.prices = node.prices
            self._proof.warm_start.root_gap = self._headroom(node.bound) / self._size
        return Outcome.SOLVED if node.price_attempts else Outcome.UNFINISHED

    def strong_branch(self, allowed: Flags) -> tuple[float, float]:
        """Try out a branch of the latest node, and return its bound and its estimate.

        The bound is worked out only if the estimate would close the branch.
        """
        dual = self._dual
        prices = dual.start_from(self._prices)
        cutoff = self._proof.cutoff()
        headroom = self._headroom(self.estimate)
        dual.allow(allowed)
        estimate = dual.improve(prices, headroom, cutoff + 0.1 * headroom, _SHARE_LEFT_OPEN)
        bound = -math.inf
        if estimate >= cutoff:
            bound = dual.bound(prices, _SHARE_FOR_SAFE_BOUND * headroom)
        return bound, estimate if math.isfinite(estimate) else self.estimate
