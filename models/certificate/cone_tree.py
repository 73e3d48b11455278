"""A search for a certificate's steps: branch and bound on the cone programme.

It counts the states of all chains in one run, and has a flag for each that is allowed. Prices are
found in floating point, and the checker then says in exact arithmetic which states they rule out.
"""

from typing import NamedTuple

import numpy as np

from hybrid_recon.checker import Subproblem
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.native.arrays import Flags, Integers
from hybrid_recon.models.certificate.cone_steps import price_step
from hybrid_recon.models.certificate.pricing import Pricing, Restart, Solution
from hybrid_recon.models.certificate.proof import Proof

# These steer effort only.
_WORTH_A_STEP = 0.2  # the share of a subproblem's states that prices must rule out
_SPLIT_AT = (0.2, 0.5, 0.8)  # A chain may be split nearest to these shares of its weight.
_FAINT = 0.02  # A split should leave more weight than this on each side.
_LEAST_WEIGHT = 1e-12


class _Split(NamedTuple):
    """A way to split a chain: the allowed states on its first side, and their weight."""

    states: Integers
    weight: float


class ConeTree:
    """Finds the steps of any proof."""

    def __init__(self, proof: Proof) -> None:
        self._proof = proof
        self._pricing = Pricing(proof.claim, proof.loss_kw)
        self._states = self._pricing.formulation.states  # each one's chain and number

    def grow(self, clock: Clock) -> None:
        """Write the proof's steps, or raise NotProven with the reason."""
        proof = self._proof
        stack: list[tuple[Subproblem, Restart | None]] = [(proof.root, None)]
        while stack:
            subproblem, restart = stack.pop()
            if proof.is_empty(subproblem):
                continue
            allowed = self._as_flags(subproblem)
            solution = self._pricing.solve(allowed, restart, clock)
            step = price_step(proof.claim, self._pricing, solution.prices, allowed)
            left = proof.rule_out(subproblem, step, _WORTH_A_STEP)
            if proof.is_empty(left):
                continue
            if all(len(states) == 1 for states in left):
                proof.sweep(left)
            else:
                stack += [(half, solution.restart) for half in self._split(left, solution)]

    def _as_flags(self, subproblem: Subproblem) -> Flags:
        """Turn the checker's set for each chain into a flag for each state."""
        return np.array([number in subproblem[chain] for chain, number in self._states], dtype=bool)

    def _split(self, subproblem: Subproblem, solution: Solution) -> list[Subproblem]:
        """Write the split that should raise the bound most, and return its two halves.

        If a side has the weight u, taking that to 0 or to 1 raises the bound by about u² or
        (1 − u)² times its curvature. A split is as good as the geometric mean of the two.
        """
        splits = self._possible_splits(subproblem, solution)
        splits = [split for split in splits if _FAINT < split.weight < 1 - _FAINT] or splits
        weights = np.array([split.weight for split in splits])
        curvatures = solution.curvatures([split.states for split in splits])
        best = splits[np.argmax(curvatures * (weights * (1 - weights)) ** 2)]
        return self._proof.split(subproblem, *self._states[best.states[-1]])

    def _possible_splits(self, subproblem: Subproblem, solution: Solution) -> list[_Split]:
        """List a few splits of each chain that has a choice."""
        allowed = self._as_flags(subproblem)
        splits = []
        for chain, numbers in enumerate(subproblem):
            if len(numbers) == 1:
                continue
            states = np.flatnonzero(allowed & (self._pricing.chain_of_state == chain))
            weights = np.maximum(solution.weights[states], _LEAST_WEIGHT)
            up_to = np.cumsum(weights)[:-1] / weights.sum()
            for last in sorted({int(np.argmin(abs(up_to - share))) for share in _SPLIT_AT}):
                splits.append(_Split(states[: last + 1], up_to[last]))
        return splits
