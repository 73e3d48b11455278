"""What the ranges of all load cases say of a node, without any bound on the objective."""

from functools import cached_property

from hybrid_recon.engine.evaluation.evaluator import Evaluator
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.formulation.narrowing import Narrowing
from hybrid_recon.models.tree.proof import Proof


class Ranges:
    """One thread's. Only a proof with prices has them; for any other they rule nothing out."""

    def __init__(self, proof: Proof, evaluator: Evaluator) -> None:
        self._proof, self._evaluator = proof, evaluator

    @cached_property
    def by_case(self) -> list[Narrowing]:
        model, narrowings = self._proof.model, []
        for case in range(len(model.layouts)):
            model.pulse()
            narrowings.append(Narrowing(model, case))
        return narrowings

    def narrow(self, allowed: Array, *, thoroughly: bool = False) -> Array | None:
        """The states that are still possible, or None if no configuration is."""
        for narrowing in self.by_case if self._proof.uses_prices else ():
            if thoroughly:
                possible = narrowing.probe(allowed, lambda: self._evaluator.spent)
            else:
                possible = narrowing.apply(allowed)
            if possible is None:
                return None
            allowed = possible
        return allowed

    def halve(self, allowed: Array) -> list[Array]:
        """Split one chain's states in the middle, and give the sides that are possible.

        It takes the first chain that loses a side, or else the one that leaves the least to do.
        """
        splits, choices = self._proof.splits, []
        for split in splits.halves(allowed).tolist():
            sides = (self.narrow(splits.keep(allowed, split, side)) for side in range(2))
            choices.append([kept for kept in sides if kept is not None])
            if len(choices[-1]) < 2 or self._evaluator.spent:
                return choices[-1]
        return min(choices, key=lambda sides: sum(map(splits.effort, sides)))
