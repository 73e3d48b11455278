"""Where to split a node of the search tree: between two neighbouring states of a chain.

The states of all chains are counted in one run, chain after chain. A relaxation gives each state a
*weight*, and a chain's weights add up to 1. Split s has two *sides*: side 0 keeps the states of
its chain up to s, and side 1 those after s. A *trial* of a split solves both sides roughly, to
see how far the bound rises. Splits are tried in the order of their *pseudo-costs*: how far the
bound rose on each side in the past, for each unit of weight that the side cut away.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.native.arrays import Flags, Floats, Integers

WHOLE = 1e-6  # a weight this near 0 or 1 counts as whole
# An interior point gives every state some weight. Less than this share of the heaviest is none.
_FAINT = 0.015
# What a split gains changes as the tree grows, so only about this many rises are remembered.
_MEMORY = 4
# A trial stands for others of its split at about the same weight, during so many choices.
_SAME_WEIGHT = 0.1
_TRIAL_LASTS = 20
_WORTH_A_TRIAL = 0.14  # if a split's pseudo-costs promise this share of the best score so far
_UNTRIED = -1.0  # in place of a score
_LEAST_WEIGHT = 0.1  # by which a rise is divided
_POWER_OF_THE_HIGHER_RISE = 2.3  # A side that soon closes multiplies the tree least.
_LEAST_RISE = 1e-3  # in a score, as a share of the mean rise


def weights_cut_away(weight_before: float) -> tuple[float, float]:
    """Return the weight that each side of a split cuts away, given that of the states up to it."""
    return 1 - weight_before, weight_before


class _Trial(NamedTuple):
    """How far the bound rose on each side of a split, and during which choice."""

    rises: Floats
    choice: int


def _trial_key(split: int, weight_before: float) -> tuple[int, int]:
    return int(split), int(weight_before / _SAME_WEIGHT)


class Splits:
    """The splits of a model's chains, with their pseudo-costs."""

    def __init__(self, chain_of_state: Integers) -> None:
        self._chain = chain_of_state
        state_counts = np.bincount(chain_of_state)
        self._ends = np.cumsum(state_counts)  # by chain: the range of its states
        self._starts = self._ends - state_counts
        # The bound's rise for each unit of weight cut away, summed and counted by [side, split].
        self._rises = np.zeros((2, len(chain_of_state)))
        self._counts = np.zeros((2, len(chain_of_state)))
        self._choices = 0  # that have been made
        self._trials: dict[tuple[int, int], _Trial] = {}  # the latest, by `_trial_key`

    def chosen(self, weights: Floats) -> Integers:
        """Return the heaviest state of each chain."""
        by_chain_and_weight = np.lexsort((weights, self._chain))
        return by_chain_and_weight[self._ends - 1]

    def least_by_chain(self, values: Floats) -> Floats:
        """Return the least value among the states of each chain."""
        return np.minimum.reduceat(values, self._starts)

    def without_faint(self, weights: Floats) -> Floats:
        """Set faint weights to 0, and scale each chain's to add up to 1.

        A chain whose weights are all 0, or not numbers, gets equal ones.
        """
        weights = np.where(weights > 0, weights, 1e-300)
        heaviest = np.maximum.reduceat(weights, self._starts)[self._chain]
        weights[weights < _FAINT * heaviest] = 0
        return weights / np.add.reduceat(weights, self._starts)[self._chain]

    def running_totals(self, values: Floats) -> Floats:
        """Return for each state the sum of its own value and of those before it in its chain."""
        totals = np.cumsum(values)
        of_earlier_chains = (totals - values)[self._starts]
        return totals - of_earlier_chains[self._chain]

    def fractional(self, weights: Floats) -> tuple[Integers, Floats]:
        """Return the splits that have weight on both sides, and the weight up to each."""
        before = self.running_totals(weights)
        has_both_sides = (before > 10 * WHOLE) & (before < 1 - 10 * WHOLE)
        splits = np.flatnonzero((weights > WHOLE) & has_both_sides)
        # Two splits with the same weights nearly always decide the same loop: one will do.
        lighter_side = np.minimum(before[splits], 1 - before[splits])
        _, distinct = np.unique(lighter_side.round(9), return_index=True)
        splits = splits[distinct]
        return splits, before[splits]

    def choose(
        self,
        splits: Integers,
        weight_before: Floats,
        rises_of: Callable[[int], Floats | None],
        lookahead: int,
    ) -> int:
        """Return the index, in `splits`, of the one that should raise the bound most.

        What a split gains depends on its own area of the network, which most other splits leave
        alone. So a recent trial at about the same weight still holds, where a mean over the whole
        tree misleads. The other splits are tried by `rises_of`, which takes an index and gives the
        rise on each side. Trials stop when any of these holds:

        - the next split's pseudo-costs promise too little;
        - `lookahead` splits in a row have not been the best;
        - `rises_of` gives None, because time is up or the node has changed.

        A split's score here grows with both rises, and the highest wins. Ties, and a choice without
        any trial, go by the pseudo-costs.
        """
        self._choices += 1
        keys = list(map(_trial_key, splits.tolist(), weight_before.tolist()))
        scores = np.array([self._score_of_recent_trial(key) for key in keys])
        expected = self._expected_scores(splits, weight_before)
        best_first = np.argsort(-expected)
        fruitless = 0
        for index in best_first[scores[best_first] == _UNTRIED].tolist():
            is_measured = self._counts[:, splits[index]].all()
            is_hopeless = is_measured and expected[index] < _WORTH_A_TRIAL * scores.max()
            if is_hopeless or fruitless >= lookahead:
                break
            rises = rises_of(index)
            if rises is None:
                break
            for side, weight in enumerate(weights_cut_away(weight_before[index])):
                self.learn(splits[index], side, weight, rises[side])
            self._trials[keys[index]] = _Trial(rises, self._choices)
            scores[index] = self._score(*rises)
            fruitless = 0 if scores[index] >= scores.max() else fruitless + 1
        return int(best_first[scores[best_first].argmax()])

    def _score_of_recent_trial(self, key: tuple[int, int]) -> float:
        trial = self._trials.get(key)
        if trial is None or self._choices - trial.choice >= _TRIAL_LASTS:
            return _UNTRIED
        return float(self._score(*trial.rises))

    def _expected_scores(self, splits: Integers, weight_before: Floats) -> Floats:
        """Score splits by their pseudo-costs. A side that was never measured gets the mean."""
        counts = self._counts[:, splits]
        measured = self._rises[:, splits] / np.maximum(counts, 1)
        per_weight = np.where(counts > 0, measured, self._mean_rise())
        return self._score(per_weight[0] * (1 - weight_before), per_weight[1] * weight_before)

    def _score(self, one_rise: Floats, other_rise: Floats) -> Floats:
        """Multiply the rises on a split's two sides. Each has a floor, so that a 0 hides none."""
        floor = _LEAST_RISE * self._mean_rise()
        lower = np.maximum(np.minimum(one_rise, other_rise), floor)
        higher = np.maximum(np.maximum(one_rise, other_rise), floor)
        return lower * higher**_POWER_OF_THE_HIGHER_RISE

    def _mean_rise(self) -> float:
        """Return the mean pseudo-cost of all splits. It is above 0 even before any is measured."""
        return (self._rises.sum() + 1e-9) / (self._counts.sum() + 1)

    def learn(self, split: int, side: int, weight: float, rise: float) -> None:
        """Note that the bound rose this much on a side of a split, which cut this weight away."""
        if self._counts[side, split] >= _MEMORY:  # Forget one average measurement.
            self._rises[side, split] *= 1 - 1 / _MEMORY
            self._counts[side, split] -= 1
        self._rises[side, split] += max(rise, 0) / max(weight, _LEAST_WEIGHT)
        self._counts[side, split] += 1

    def keep(self, allowed: Flags, split: int, side: int) -> Flags:
        """Return the states that are still allowed on one side of a split."""
        chain = self._chain[split]
        kept = allowed.copy()
        if side == 0:
            kept[split + 1 : self._ends[chain]] = False
        else:
            kept[self._starts[chain] : split + 1] = False
        return kept

    def only(self, allowed: Flags, state: int) -> Flags:
        """Return the states that are still allowed once this one is chosen for its chain."""
        chain = self._chain[state]
        kept = allowed.copy()
        kept[self._starts[chain] : self._ends[chain]] = False
        kept[state] = True
        return kept

    def beside_arc(self, arc: int) -> int:
        """Return the split between an arc, the first or last state of its chain, and the others."""
        return arc if arc == self._starts[self._chain[arc]] else arc - 1

    def has_state(self, allowed: Flags, split: int) -> bool:
        """Say whether a split's chain has any allowed state."""
        chain = self._chain[split]
        return bool(allowed[self._starts[chain] : self._ends[chain]].any())

    def has_every_chain(self, allowed: Flags) -> bool:
        """Say whether each chain has an allowed state."""
        return bool(self._allowed_by_chain(allowed).all())

    def undecided(self, allowed: Flags) -> Integers:
        """List the chains that still have a choice."""
        return np.flatnonzero(self._allowed_by_chain(allowed) > 1)

    def halves(self, allowed: Flags) -> Integers:
        """Return for each chain that still has a choice the split in the middle of its states."""
        counts = self._allowed_by_chain(allowed)
        firsts = np.cumsum(counts) - counts  # counted among the allowed states
        middles = firsts + counts // 2 - 1
        return np.flatnonzero(allowed)[middles[counts > 1]]

    def halve(
        self, allowed: Flags, narrow: Callable[[Flags], Flags | None]
    ) -> tuple[int, list[Flags]]:
        """Choose a chain to split in the middle. Return the split, and its sides once narrowed.

        It takes the first chain that loses a side, or else the one that leaves the least to do.
        """
        choices = []
        for split in self.halves(allowed).tolist():
            narrowed = [narrow(self.keep(allowed, split, side)) for side in range(2)]
            sides = [states for states in narrowed if states is not None]
            if len(sides) < 2:
                return split, sides
            choices.append((split, sides))
        return min(choices, key=lambda choice: sum(map(self._effort, choice[1])))

    def _effort(self, allowed: Flags) -> float:
        """Guess the size of a tree over these states, as the square root of their combinations."""
        return float(np.sqrt(np.bincount(self._chain[allowed])).prod())

    def _allowed_by_chain(self, allowed: Flags) -> Integers:
        """Count each chain's allowed states."""
        return np.bincount(self._chain[allowed], minlength=len(self._starts))
