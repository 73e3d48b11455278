"""A quick search for a certificate's steps: branch and bound on the solver's Lagrangian dual.

It proves a bound on the loss in one load case, as long as no limit or cap binds. Its tree is larger
than a solve's own, since it has only the ranges that the checker knows. The *headroom* is the way
from a subproblem's bound up to the cutoff, and tolerances are shares of it.
"""

import math
from typing import NamedTuple

import numpy as np

from hybrid_recon.checker import Subproblem, require
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.native.arrays import Flags, Floats
from hybrid_recon.models.certificate.dual_steps import Translator
from hybrid_recon.models.certificate.proof import Proof
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.prices.dual import Dual, Prices
from hybrid_recon.models.tree.branching import Splits

# These steer effort only.
_ROUNDS_AT_ROOT = 12
_ROUNDS_AT_NODE = 3
_ROUNDS_FOR_ONE_CONFIGURATION = 8
_SHARE_LEFT_OPEN = 0.05  # of the headroom, by the search for prices
_SHARE_FOR_APPROXIMATION = 0.02
_SHARE_FOR_SAFE_BOUND = 1e-3
_LOOKAHEAD = 8  # of strong branching
_STEPS_BACK = 4
_WORTH_A_STEP = 0.3  # the share of a subproblem's states that prices must rule out
_MOST_SWEPT = 2  # If prices leave more configurations than this, a limit probably binds.


class _OpenSubproblem(NamedTuple):
    """A subproblem on the checker's stack, with its parent's prices and bound."""

    subproblem: Subproblem
    prices: Prices | None
    bound_kw: float


class DualTree:
    """Finds the steps of a proof that has the layout of the model."""

    def __init__(self, model: Model, proof: Proof) -> None:
        self._proof = proof
        self._translator = Translator(model, proof)
        self._chain_of_state = model.chains.chain_of_state
        self._loss_kw = proof.loss_kw
        bound_kw = 1000 * float(proof.claim.bound_mw or 0)
        # The search aims a little higher, since rounding the prices lowers their bound.
        self._cutoff = bound_kw + 0.1 * (self._loss_kw - bound_kw)
        self._dual = Dual(model, self._translator.pieces(), self._loss_kw)
        self._splits = Splits(self._chain_of_state)
        self._swept_count = 0

    def grow(self, clock: Clock) -> None:
        """Write the proof's steps, or raise NotProven."""
        stack = [_OpenSubproblem(self._proof.root, None, 0.0)]
        while stack:
            subproblem, prices, bound_kw = stack.pop()
            if not self._proof.is_empty(subproblem):
                require(not clock.stopped, "the time limit came first")
                stack += self._expand(subproblem, prices, bound_kw)

    def _expand(
        self, subproblem: Subproblem, start: Prices | None, parents_bound: float
    ) -> list[_OpenSubproblem]:
        """Write the steps that rule out states of a subproblem, and split what is left of it."""
        allowed = self._translator.as_flags(subproblem)
        prices, bound, weights = self._find_prices(allowed, start, parents_bound)
        hopeless = allowed & (self._dual.reduced_costs() >= self._cutoff - bound)
        if hopeless.sum() >= _WORTH_A_STEP * allowed.sum():
            subproblem = self._rule_out(subproblem, prices)
        # Prices that reach the cutoff may still leave states in the checker. Others went astray.
        if not bound < self._cutoff or bound == -math.inf:
            subproblem = self._rule_out_with_milder_prices(subproblem, start, prices)
            prices = self._dual.start_from(start)
            bound = parents_bound
        if self._proof.is_empty(subproblem):
            return []
        if all(len(states) == 1 for states in subproblem):
            self._swept_count += 1
            require(self._swept_count <= _MOST_SWEPT, "prices fail")
            self._proof.sweep(subproblem)
            return []
        allowed = self._translator.as_flags(subproblem)
        bound = max(bound, parents_bound)
        weights = self._splits.without_faint(weights * allowed)
        split = self._choose_split(allowed, weights, prices, bound)
        chain = int(self._chain_of_state[split])
        last_state = self._translator.state_numbers[split]
        halves = self._proof.split(subproblem, chain, last_state)
        return [_OpenSubproblem(half, prices, bound) for half in halves]

    def _find_prices(
        self, allowed: Flags, start: Prices | None, parents_bound: float
    ) -> tuple[Prices, float, Floats]:
        """Search for the best prices. Returns them, their bound and the states' weights.

        Each round approximates the pieces afresh, and improves the prices on that approximation.
        `start` has the parent's prices, or is None at the root.
        """
        dual = self._dual
        prices = dual.start_from(start)
        dual.allow(allowed)
        has_choices = len(self._splits.undecided(allowed)) > 0
        if start:
            rounds = _ROUNDS_AT_NODE if has_choices else _ROUNDS_FOR_ONE_CONFIGURATION
            expected_gain = self._headroom(parents_bound)
        else:
            rounds = _ROUNDS_AT_ROOT
            expected_gain = 10 * self._loss_kw
        weights = allowed.astype(float)
        bound = -math.inf
        for rounds_done in range(rounds):
            headroom = self._headroom(max(parents_bound, bound))
            dual.refresh(prices, _SHARE_FOR_APPROXIMATION * headroom)
            goal = self._cutoff + _SHARE_FOR_APPROXIMATION * headroom
            estimate = dual.improve(prices, expected_gain, goal, _SHARE_LEFT_OPEN)
            bound = dual.bound(prices, _SHARE_FOR_SAFE_BOUND * headroom)
            if bound >= self._cutoff or not math.isfinite(estimate):
                break
            weights = dual.weights(prices)
            expected_gain = 0.3 * headroom
            is_accurate = abs(estimate - bound) < _SHARE_LEFT_OPEN * self._headroom(bound)
            if is_accurate and has_choices and (start or rounds_done > 2):
                break
        return prices, bound, weights

    def _headroom(self, bound: float) -> float:
        """Return the way from a bound to the cutoff, kept positive and at most the whole loss."""
        return min(max(self._cutoff - bound, 1e-6 * self._loss_kw), self._loss_kw)

    def _rule_out_with_milder_prices(
        self, subproblem: Subproblem, start: Prices | None, prices: Prices
    ) -> Subproblem:
        """Rule states out with prices that go halfway back to the start each time.

        Very high prices lean on ranges that the checker lacks.
        """
        at_start = self._dual.start_from(start).multipliers
        milder = self._dual.start_from(prices)
        for _ in range(_STEPS_BACK):
            if self._proof.is_empty(subproblem):
                break
            milder.multipliers[:] = (milder.multipliers + at_start) / 2
            self._dual.refresh(milder, 1e-5 * self._loss_kw)
            self._dual.bound(milder, 1e-6 * self._loss_kw)
            subproblem = self._rule_out(subproblem, milder)
        return subproblem

    def _rule_out(self, subproblem: Subproblem, prices: Prices) -> Subproblem:
        """Write the prices as a step if the checker rules states out by it. Returns the rest."""
        step = self._translator.step(self._dual, prices, self._translator.as_flags(subproblem))
        return self._proof.rule_out(subproblem, step)

    def _choose_split(self, allowed: Flags, weights: Floats, prices: Prices, bound: float) -> int:
        """Choose a state after which to split its chain, with allowed states on both sides."""
        splits, weight_before = self._splits.fractional(weights * allowed)
        if not len(splits):
            return self._split_at_heaviest_state(allowed, weights)
        headroom = self._headroom(bound)

        def rise_of(split: int, side: int) -> float:
            """Estimate how far the bound rises on one side of a split."""
            self._dual.allow(self._splits.keep(allowed, split, side))
            trial = self._dual.start_from(prices)
            goal = self._cutoff + 0.1 * headroom
            estimate = self._dual.improve(trial, headroom, goal, _SHARE_LEFT_OPEN)
            return min(max(estimate - bound, 0.0), headroom) if math.isfinite(estimate) else 0.0

        def rises_of(index: int) -> Floats:
            return np.array([rise_of(splits[index], side) for side in range(2)])

        best = self._splits.choose(splits, weight_before, rises_of, _LOOKAHEAD)
        return int(splits[best])

    def _split_at_heaviest_state(self, allowed: Flags, weights: Floats) -> int:
        """Choose a split of the first chain that has a choice, next to its heaviest state."""
        undecided = self._splits.undecided(allowed)
        states = np.flatnonzero(allowed & (self._chain_of_state == undecided[0]))
        heaviest = int(np.argmax(weights[states]))
        return int(states[min(heaviest, len(states) - 2)])  # One state must come after it.
