"""What the ranges of all load cases say of a node, without any bound on the objective."""

from functools import cached_property

import numpy as np

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Flags, FloatRows, Floats, Integers
from hybrid_recon.models.formulation.narrowing import Narrowing, any_voltages
from hybrid_recon.models.formulation.spans import HIGH
from hybrid_recon.models.tree.controllers import Controllers
from hybrid_recon.models.tree.frontier import Node
from hybrid_recon.models.tree.proof import Proof
from hybrid_recon.models.tree.tap_ranges import FIRST, LAST, Positions


class Ranges:
    """One thread's ranges of flows and voltages. A proof by the LP alone does without them."""

    def __init__(self, proof: Proof, evaluator: Evaluator) -> None:
        self._proof = proof
        self._evaluator = evaluator

    @cached_property
    def by_case(self) -> list[Narrowing]:
        """Set up the ranges of each load case."""
        model = self._proof.model
        narrowings = []
        for layout in model.layouts:
            model.raise_if_stopped()
            narrowings.append(Narrowing(model, layout))
        return narrowings

    @cached_property
    def _controllers(self) -> Controllers | None:
        taps = self._proof.taps
        return None if taps is None else Controllers(self._proof.model, taps)

    def _can_reach(self, allowed: Flags, positions: Positions | None, case: int) -> bool:
        """Say whether the controllers may come to these positions."""
        if positions is None or self._controllers is None:
            return True
        return self._controllers.can_reach(allowed, positions, case)

    def _leaves_any(self, node: Node, case: int) -> bool:
        """Say whether the ranges of one load case leave a node any configuration."""
        voltages = self._voltages(node.ceilings, node.positions, case)
        possible = self.by_case[case].apply(node.allowed, voltages)
        return possible is not None and self._can_reach(possible, node.positions, case)

    @property
    def _are_used(self) -> bool:
        return self._proof.uses_prices or self._proof.uses_zones

    def narrow(self, node: Node, allowed: Flags, *, thoroughly: bool = False) -> Flags | None:
        """Return which of a node's states are possible in every load case, or None if none are.

        It looks at the `allowed` ones only. If it works `thoroughly`, each is also tried alone.
        """
        if not self._are_used:
            return allowed
        for case, narrowing in enumerate(self.by_case):
            voltages = self._voltages(node.ceilings, node.positions, case)
            if thoroughly:
                possible = narrowing.probe(allowed, voltages, lambda: self._evaluator.spent)
            else:
                possible = narrowing.apply(allowed, voltages)
            if possible is None or not self._can_reach(possible, node.positions, case):
                return None
            allowed = possible
        return allowed

    def _voltages(
        self, ceilings: Floats | None, positions: Positions | None, case: int
    ) -> FloatRows | None:
        """Give the span of each junction's voltage that these leave it in a load case."""
        if ceilings is None and positions is None:
            return None
        spans = any_voltages(self._proof.model)
        if (taps := self._proof.taps) and positions is not None:
            spans[taps.junctions] = taps.spans(positions, case)
        if ceilings is not None:
            spans[:, HIGH] = np.minimum(spans[:, HIGH], ceilings)
        return spans

    def narrow_taps(self, node: Node) -> None:
        """Take from both ends of a node's tap positions those that leave no configuration."""
        taps = self._proof.taps
        if taps is None or not self._are_used:
            return
        node.positions = positions = taps.of(node).copy()
        for case, tap in taps.undecided(positions):
            ends = positions[case, tap]
            for end, inwards in ((LAST, -1), (FIRST, 1)):
                while ends[FIRST] < ends[LAST] and not self._is_possible(
                    node, case, tap, ends[end]
                ):
                    ends[end] += inwards

    def _is_possible(self, node: Node, case: int, tap: int, position: int) -> bool:
        """Say whether the ranges leave a node any configuration with a tap at one position."""
        at_position = node.child(node.allowed)
        at_position.positions = np.array(node.positions)
        at_position.positions[case, tap] = position
        return self._leaves_any(at_position, case)

    def impossible_case(self, node: Node) -> int | None:
        """Find a load case in which the ranges leave a node no configuration, if there is one."""
        cases = range(len(self.by_case))
        return next((case for case in cases if not self._leaves_any(node, case)), None)

    def state_to_blame(self, node: Node, chosen: Integers, case: int) -> int | None:
        """Pick one of a few `chosen` states, one of each chain, that a load case forbids together.

        Each chain in turn gets its other states back, if the ranges still leave nothing then.
        """
        splits = self._proof.splits
        chain_of_state = self._proof.model.chains.chain_of_state
        impossible = np.isin(np.arange(len(node.allowed)), chosen)
        to_blame = None
        for chain in splits.undecided(node.allowed).tolist():
            wider = impossible | (node.allowed & (chain_of_state == chain))
            if self._leaves_any(node.child(wider), case):
                to_blame = int(chosen[chain])
            else:
                impossible = wider
        return to_blame

    def halve(self, node: Node) -> list[Flags]:
        """Split one chain's states in the middle, and return the sides that are possible."""

        def narrow(allowed: Flags) -> Flags | None:
            return allowed if self._evaluator.spent else self.narrow(node, allowed)

        _, sides = self._proof.splits.halve(node.allowed, narrow)
        return sides
