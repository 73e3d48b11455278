"""A node's bound where the objective is reliability by sections."""

import math
from collections.abc import Mapping

import numpy as np

from hybrid_recon.engine.native.arrays import Flags, Floats
from hybrid_recon.engine.study.measures.measure import Measure
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.lp.highs import Outcome
from hybrid_recon.models.outages.zone_tables import node_weights, zone_memory
from hybrid_recon.models.outages.zones import best_split, least_outages
from hybrid_recon.models.tree.frontier import Node
from hybrid_recon.models.tree.proof import Proof

_ROUNDING = 1e-12  # of a bound, as a share of it


class ZoneSum:
    """One thread's bound on a weighted sum of the indices of reliability."""

    def __init__(self, model: Model, weights: Mapping[Measure, float]) -> None:
        weight_by_node, self._constant = node_weights(model.study.circuit, weights)
        self._memory = zone_memory(model.chains, weight_by_node)
        self.reduced_costs = np.zeros(len(model.chains.states))  # of the last bound

    def bound(self, allowed: Flags) -> float:
        """Return the least value of any configuration of the allowed states, or less."""
        least = least_outages(self._memory, allowed.copy(), self.reduced_costs)
        return least * (1 - _ROUNDING) + self._constant

    def split(self, allowed: Flags) -> int:
        """Return the split that raises the bound most, or -1 if no chain has a choice."""
        return best_split(self._memory, allowed, allowed.copy(), self.reduced_costs.copy())


class ZoneBounds:
    """The `Bounds` of `tree.py`, for an objective that has only indices of reliability.

    Its weights are each chain's cheapest state. But the chain that is best split has half its
    weight on each side of that split.
    """

    def __init__(self, proof: Proof) -> None:
        self._proof = proof
        self._sum = ZoneSum(proof.model, proof.model.objective.weights)
        self._reduced_costs = np.zeros(0)
        self.value = self.estimate = -math.inf
        self.weights = np.zeros(0)

    def bound(self, node: Node) -> Outcome:
        """Raise a node's bound, and choose its split."""
        self.value = self.estimate = self._sum.bound(node.allowed)
        node.bound = max(node.bound, self.value)
        cutoff = self._proof.cutoff()
        if node.bound >= cutoff:
            return Outcome.CUT_OFF
        self._reduced_costs = self._sum.reduced_costs.copy()
        hopeful = self.value + self._reduced_costs < cutoff
        split = self._sum.split(hopeful)
        splits = self._proof.splits
        sides = [hopeful] if split < 0 else [splits.keep(hopeful, split, side) for side in range(2)]
        self.weights = np.zeros(len(hopeful))
        for allowed in sides:
            cheapest = splits.chosen(np.where(allowed, -self._reduced_costs, -np.inf))
            self.weights[cheapest] += 1 / len(sides)
        return Outcome.SOLVED

    def reduced_costs(self) -> Floats:
        """Return for each state how much `value` rises at least, if it is chosen."""
        return self._reduced_costs

    def strong_branch(self, allowed: Flags) -> tuple[float, float]:
        """Return the bound of a branch of the latest node, which is its estimate too."""
        bound = self._sum.bound(allowed)
        return bound, bound
