"""Splitting a node of a proof with taps, where its relaxation is not what the taps can give.

The relaxation may take a voltage between two positions. Or it may take a position at which its own
configuration breaks a limit that no price sees. Then a few chains are to blame, and splitting any
other would gain nothing. `Ranges`, the intervals of voltages and flows at a node of the search
tree, finds those chains. `TapRanges` has the whole positions that such a node leaves each tap.
"""

import numpy as np

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import FloatRows, Floats, Integers
from hybrid_recon.engine.study.measures import OPERATIONS, SHED
from hybrid_recon.models.tree.frontier import PRICE_ATTEMPTS, Node
from hybrid_recon.models.tree.proof import Proof
from hybrid_recon.models.tree.ranging import Ranges
from hybrid_recon.models.tree.tap_ranges import Positions, TapRanges

_WORTH_A_SPLIT = 0.05  # if it promises this share of the way to the cutoff
_NEARLY_WHOLE = 0.65  # as a weight


class TapBranching:
    """One thread's splits of a proof with taps. `size` is about the objective's value."""

    def __init__(
        self, proof: Proof, taps: TapRanges, ranges: Ranges, evaluator: Evaluator, size: float
    ) -> None:
        self._proof = proof
        self._taps = taps
        self._ranges = ranges
        self._evaluator = evaluator
        self._size = size

    def split(self, node: Node, weights: Floats, voltages: FloatRows) -> list[Node]:
        """Divide a solved node, or return no nodes if the usual branching should.

        The relaxation has these weights, and these voltages [load case, junction].
        """
        if not len(self._proof.splits.undecided(node.allowed)):
            return []  # The power flow judges a lone configuration at every position.
        return self._between_positions(node, voltages) or self._by_conflict(node, weights, voltages)

    def _between_positions(self, node: Node, voltages: FloatRows) -> list[Node]:
        """Split the tap whose voltage lies between two positions, if that promises enough."""
        if self._proof.model.objective.weighted in ([SHED], [OPERATIONS]):
            return []  # No voltage changes those.
        positions = self._taps.of(node)
        gains = [
            (self._taps.gain(positions, case, tap, voltages[case]), case, tap)
            for case, tap in self._taps.undecided(positions)
        ]
        gain, case, tap = max(gains, default=(0.0, 0, 0))
        least_gain = _WORTH_A_SPLIT * (self._proof.cutoff() - node.bound) / self._size
        if not gain > (0.0 if self._are_prices_spent(node) else least_gain):
            return []
        return _children(node, self._taps.split(positions, case, tap, voltages[case]))

    def _are_prices_spent(self, node: Node) -> bool:
        """Say whether prices can do no more for a node."""
        return self._proof.uses_prices and not node.price_attempts

    def _by_conflict(self, node: Node, weights: Floats, voltages: FloatRows) -> list[Node]:
        """Split a tap or a chain, if the relaxation breaks a limit once it is rounded."""
        splits = self._proof.splits
        if not self._proof.uses_prices or not len(weights):
            return []
        chosen = splits.chosen(np.where(node.allowed, weights, -1))
        if self._evaluator.evaluate(self._proof.model.chains.configuration(chosen)) == np.inf:
            return []  # It is not radial.
        positions = self._taps.of(node)
        rounded = node.child(np.isin(np.arange(len(weights)), chosen))
        rounded.positions = self._taps.nearest(positions, voltages)
        case = self._ranges.impossible_case(rounded)
        if case is None:
            return []
        # Another position may cure that load case, so no chain is blamed until its taps are fixed.
        for its_case, tap in self._taps.undecided(positions):
            if its_case == case:
                return _children(node, self._taps.split(positions, case, tap, voltages[case]))
        if not (self._are_prices_spent(node) or self._is_nearly_whole(weights, chosen)):
            return []  # The usual branching can still raise the bound.
        state = self._ranges.state_to_blame(node, chosen, case)
        if state is None:
            return []
        without = node.allowed.copy()
        without[state] = False
        children = [node.child(without), node.child(splits.only(node.allowed, state))]
        for child in children:
            child.price_attempts = PRICE_ATTEMPTS
        return children

    def _is_nearly_whole(self, weights: Floats, chosen: Integers) -> bool:
        """Say whether each chain's chosen edge has most of its weight, whichever end is open."""
        edges = self._proof.model.chains.edge_of_state
        opens = edges >= 0
        by_edge = np.bincount(edges[opens], weights[opens], minlength=1)
        return bool((np.where(opens, by_edge[edges], weights)[chosen] > _NEARLY_WHOLE).all())


def _children(node: Node, sides: list[Positions]) -> list[Node]:
    """Make a child for each side of a split of the taps. Prices get a new try at each."""
    children = [node.child(node.allowed) for _ in sides]
    for child, positions in zip(children, sides, strict=True):
        child.positions = positions
        child.price_attempts = PRICE_ATTEMPTS
    return children
