"""What the ranges of all load cases say of a node, without any bound on the objective."""

from functools import cached_property

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Flags, Floats
from hybrid_recon.models.formulation.narrowing import Narrowing
from hybrid_recon.models.tree.proof import Proof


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
        for case in range(len(model.layouts)):
            model.raise_if_stopped()
            narrowings.append(Narrowing(model, case))
        return narrowings

    def narrow(
        self, allowed: Flags, ceilings: Floats | None = None, *, thoroughly: bool = False
    ) -> Flags | None:
        """Return the states that are possible in every load case, or None if no configuration is.

        If it works `thoroughly`, each state is also tried alone. Otherwise it also keeps the
        junctions' voltages under their `ceilings`, which only a single load case has.
        """
        if not (self._proof.uses_prices or self._proof.uses_zones):
            return allowed
        for narrowing in self.by_case:
            if thoroughly:
                possible = narrowing.probe(allowed, lambda: self._evaluator.spent)
            else:
                possible = narrowing.apply(allowed, ceilings)
            if possible is None:
                return None
            allowed = possible
        return allowed

    def halve(self, allowed: Flags) -> list[Flags]:
        """Split one chain's states in the middle, and return the sides that are possible.

        It takes the first chain that loses a side, or else the one that leaves the least to do.
        """
        splits = self._proof.splits
        choices = []
        for split in splits.halves(allowed).tolist():
            narrowed = [self.narrow(splits.keep(allowed, split, side)) for side in range(2)]
            sides = [states for states in narrowed if states is not None]
            if len(sides) < 2 or self._evaluator.spent:
                return sides
            choices.append(sides)
        return min(choices, key=lambda sides: sum(map(splits.effort, sides)))
