"""A tree that uses nothing but what the checker knows. It is larger than a solve's own."""

import json
import math
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from hybrid_recon import checker
from hybrid_recon.checker import Allowed, Grid, NotProven
from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.models.certificate.exact_steps import Translator
from hybrid_recon.models.formulation.model import Model
from hybrid_recon.models.prices.dual import Dual, Prices
from hybrid_recon.models.tree.branching import Splits

# These steer effort only. Shares are of the room: the way from a case's bound to the cutoff.
_ROUNDS_AT_ROOT, _ROUNDS_AT_NODE, _ROUNDS_IF_WHOLE = 12, 3, 8
_SHARE_LEFT_OPEN, _SHARE_FOR_APPROXIMATION = 0.05, 0.02
_RELIABLE_AFTER, _PATIENCE = 4, 8
_UNSETTLED = "prices fail, as they do where a limit binds or a branch has next to no resistance"
_STEPS_BACK = 4
_WORTH_A_STEP = 0.3  # the share of a case's states that prices must rule out
_MOST_BYTES = 0.95 * checker.MOST_BYTES


class ExactTree:
    """The checker confirms each step as it is made."""

    def __init__(self, model: Model, grid: Grid, loss_kw: float, bound_kw: float) -> None:
        self._translator = Translator(model, grid)
        self._prover, self._chain_of_state = self._translator.prover, model.chains.chain_of_state
        self._size, self._bound_mw = loss_kw, checker.exact(bound_kw) / Fraction(1000)
        self._cutoff = bound_kw + 0.1 * (loss_kw - bound_kw)  # The rest is for whole prices.
        self._dual = Dual(model, self._translator.pieces(), loss_kw)
        self._splits = Splits(self._chain_of_state)
        self._steps: list[dict[str, Any]] = []
        self._bytes = 0

    def grow(self, clock: Clock) -> dict[str, Any]:
        """The proof. Raises NotProven with the reason if there is none."""
        root = self._prover.all_states()
        if self._translator.as_sets(np.ones(len(self._chain_of_state), dtype=bool)) != root:
            raise NotProven("a switch that is locked at one end is not covered")
        cases: list[tuple[Allowed, Prices | None, float]] = [(root, None, 0.0)]
        while cases:
            allowed, prices, bound = cases.pop()
            if self._prover.is_empty(allowed):
                continue
            if clock.stopped or self._bytes > _MOST_BYTES:
                raise NotProven("the time limit came first" if clock.stopped else "it is too large")
            cases += self._expand(allowed, prices, bound)
        return self._translator.layout | {"steps": self._steps}

    def _expand(
        self, allowed: Allowed, start: Prices | None, bound: float
    ) -> list[tuple[Allowed, Prices | None, float]]:
        mask = self._translator.as_mask(allowed)
        prices, value, weights = self._solve(mask, start, bound)
        hopeless = mask & (value + self._dual.reduced_costs() >= self._cutoff)
        if hopeless.sum() >= _WORTH_A_STEP * mask.sum():
            allowed = self._rule_out(allowed, prices)
        if not value < self._cutoff or value == -math.inf:
            allowed = self._rule_out_gently(allowed, start, prices)
            prices, value = self._dual.start_from(start), bound
        if self._prover.is_empty(allowed):
            return []
        mask, bound = self._translator.as_mask(allowed), max(value, bound)
        split = self._choose(mask, self._splits.clear(weights * mask), prices, bound)
        where = [int(self._chain_of_state[split]), self._translator.numbers[split]]
        self._write({"split": where})
        return [(case, prices, bound) for case in checker.split(allowed, *where)]

    def _solve(
        self, mask: Array, start: Prices | None, bound: float
    ) -> tuple[Prices, float, Array]:
        dual, prices, weights = self._dual, self._dual.start_from(start), 1.0 * mask
        dual.allow(mask)
        rounds = _ROUNDS_IF_WHOLE if not len(self._splits.undecided(mask)) else _ROUNDS_AT_NODE
        spread, value = self._room(bound) if start else 10 * self._size, -math.inf
        for done in range(rounds if start else _ROUNDS_AT_ROOT):
            room = self._room(max(bound, value))
            dual.refresh(prices, _SHARE_FOR_APPROXIMATION * room)
            goal = self._cutoff + _SHARE_FOR_APPROXIMATION * room
            estimate = dual.improve(prices, spread, goal, _SHARE_LEFT_OPEN)
            value = dual.bound(prices, 1e-3 * room)
            if value >= self._cutoff or not math.isfinite(estimate):
                break
            weights, spread = dual.weights(prices), 0.3 * room
            is_true = abs(estimate - value) < _SHARE_LEFT_OPEN * self._room(value)
            if is_true and rounds == _ROUNDS_AT_NODE and (start or done > 2):
                break
        return prices, value, weights

    def _room(self, bound: float) -> float:
        return min(max(self._cutoff - bound, 1e-6 * self._size), self._size)

    def _rule_out_gently(self, allowed: Allowed, start: Prices | None, prices: Prices) -> Allowed:
        """Very high prices lean on ranges that the checker lacks, so go back towards the start."""
        before, own = self._dual.start_from(start).multipliers, self._dual.start_from(prices)
        for _ in range(_STEPS_BACK):
            if self._prover.is_empty(allowed):
                break
            own.multipliers[:] = (own.multipliers + before) / 2
            self._dual.refresh(own, 1e-5 * self._size)
            self._dual.bound(own, 1e-6 * self._size)
            allowed = self._rule_out(allowed, own)
        return allowed

    def _rule_out(self, allowed: Allowed, prices: Prices) -> Allowed:
        step = self._translator.step(self._dual, prices, self._translator.as_mask(allowed))
        with suppress(NotProven):  # Smaller cases may do better.
            if (left := self._prover.left_by(step, allowed, self._bound_mw)) != allowed:
                self._write(step)
                return left
        return allowed

    def _choose(self, mask: Array, weights: Array, prices: Prices, value: float) -> int:
        """A state after which to split its chain, with allowed states on both sides."""
        splits, before = self._splits.fractional(weights * mask)
        if not len(splits):
            if not len(undecided := self._splits.undecided(mask)):
                raise NotProven(_UNSETTLED)
            own = np.flatnonzero(mask & (self._chain_of_state == undecided[0]))
            return int(own[min(int(np.argmax(weights[own])), len(own) - 2)])
        room = self._room(value)

        def rise_of(split: int, side: int) -> float:
            self._dual.allow(self._splits.keep(mask, split, side))
            own, goal = self._dual.start_from(prices), self._cutoff + 0.1 * room
            estimate = self._dual.improve(own, room, goal, _SHARE_LEFT_OPEN)
            return min(max(estimate - value, 0.0), room) if math.isfinite(estimate) else 0.0

        def rises_of(index: int) -> Array:
            return np.array([rise_of(splits[index], side) for side in range(2)])

        return int(
            splits[self._splits.choose(splits, before, rises_of, _RELIABLE_AFTER, _PATIENCE)]
        )

    def _write(self, step: dict[str, Any]) -> None:
        self._steps.append(step)
        self._bytes += len(json.dumps(step, separators=(",", ":")))
