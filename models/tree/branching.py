"""Where to split a node: between two neighbouring states of a chain, chosen by pseudo-costs."""

from collections.abc import Callable

import numpy as np

from hybrid_recon.engine.native.arrays import Array

WHOLE = 1e-6  # a weight this near 0 or 1 counts as whole
# An interior point gives every state some weight. Less than this share of the heaviest is none.
_FAINT = 0.015
# What a split gains changes as the tree grows, so only about this many gains are remembered.
_MEMORY = 4
_STALE_AFTER = 1000  # gains of other splits


class Splits:
    """Split s keeps a chain's states up to s (side 0), or those after s (side 1)."""

    def __init__(self, chain_of_state: Array) -> None:
        self._chain, counts = chain_of_state, np.bincount(chain_of_state)
        self._ends = np.cumsum(counts)
        self._starts = self._ends - counts
        # The bound's rise for each unit of weight cut away, summed and counted by [side, split].
        self._rises = np.zeros((2, len(self._chain)))
        self._counts = np.zeros((2, len(self._chain)))
        self._lessons, self._learnt_at = 0, np.zeros(len(self._chain), dtype=np.int64)

    def chosen(self, y: Array) -> Array:
        """The heaviest state of each chain."""
        return np.lexsort((y, self._chain))[self._ends - 1]

    def clear(self, y: Array) -> Array:
        """The weights without the faint ones. Weights that are not numbers become equal."""
        y = np.where(y > 0, y, 1e-300)
        y[y < _FAINT * np.maximum.reduceat(y, self._starts)[self._chain]] = 0
        return y / np.add.reduceat(y, self._starts)[self._chain]

    def running_totals(self, values: Array) -> Array:
        """For each state: the sum of its own value and of those before it in its chain."""
        totals = np.cumsum(values)
        return totals - (totals - values)[self._starts][self._chain]

    def fractional(self, y: Array) -> tuple[Array, Array]:
        """The splits that cut the solution off on both sides, and the weight before each."""
        before = self.running_totals(y)
        splits = np.flatnonzero((y > WHOLE) & (before > 10 * WHOLE) & (before < 1 - 10 * WHOLE))
        # Two splits with the same weights nearly always decide the same loop: one will do.
        smaller = np.minimum(before[splits], 1 - before[splits])
        splits = splits[np.unique(smaller.round(9), return_index=True)[1]]
        return splits, before[splits]

    def choose(
        self,
        splits: Array,
        before: Array,
        rises_of: Callable[[int], Array | None],
        reliable_after: int,
        patience: int,
    ) -> int:
        """Reliability branching: the index of the split that should raise the bound most.

        Little-known splits are measured by `rises_of`, until `patience` of them in a row have
        not been the best, or it gives None.
        """
        scores, fruitless = self._scores(splits, before), 0
        order = np.argsort(-scores)
        for index in order[self._experience(splits[order]) < reliable_after].tolist():
            if fruitless >= patience or (rises := rises_of(index)) is None:
                break
            for side, weight in enumerate((1 - before[index], before[index])):
                self.learn(splits[index], side, weight, rises[side])
            scores[index] = self._score(*rises)
            fruitless = 0 if scores[index] >= scores.max() else fruitless + 1
        return int(np.argmax(scores))

    def _scores(self, splits: Array, before: Array) -> Array:
        """The product of the rises to expect on the two sides."""
        counts = self._counts[:, splits]
        rises = np.where(counts > 0, self._rises[:, splits] / np.maximum(counts, 1), self._usual())
        return self._score(rises[0] * (1 - before), rises[1] * before)

    def _score(self, one: Array, other: Array) -> Array:
        floor = 1e-3 * self._usual()
        return np.maximum(one, floor) * np.maximum(other, floor)

    def _usual(self) -> float:
        return (self._rises.sum() + 1e-9) / (self._counts.sum() + 1)

    def _experience(self, splits: Array) -> Array:
        """How often both sides were measured, or 0 if that was long ago."""
        is_recent = self._lessons - self._learnt_at[splits] < _STALE_AFTER
        return self._counts[:, splits].min(axis=0) * is_recent

    def learn(self, split: int, side: int, weight: float, rise: float) -> None:
        self._lessons += 1
        self._learnt_at[split] = self._lessons
        if self._counts[side, split] >= _MEMORY:
            self._rises[side, split] *= 1 - 1 / _MEMORY
            self._counts[side, split] -= 1
        self._rises[side, split] += max(rise, 0) / max(weight, 0.1)
        self._counts[side, split] += 1

    def keep(self, allowed: Array, split: int, side: int) -> Array:
        chain, kept = self._chain[split], allowed.copy()
        kept[
            slice(self._starts[chain], split + 1) if side else slice(split + 1, self._ends[chain])
        ] = False
        return kept

    def has_state(self, allowed: Array, split: int) -> bool:
        """Whether the split's chain has any."""
        chain = self._chain[split]
        return bool(allowed[self._starts[chain] : self._ends[chain]].any())

    def undecided(self, allowed: Array) -> Array:
        """The chains that still have a choice."""
        return np.flatnonzero(np.bincount(self._chain[allowed], minlength=len(self._starts)) > 1)

    def halves(self, allowed: Array) -> Array:
        """For each chain that still has a choice, the split in the middle of its states."""
        counts = np.bincount(self._chain[allowed], minlength=len(self._starts))
        middle = np.cumsum(counts) - counts + counts // 2 - 1
        return np.flatnonzero(allowed)[middle[counts > 1]]

    def effort(self, allowed: Array) -> float:
        """A guess at the size of a tree over these states: the root of their combinations."""
        return float(np.sqrt(np.bincount(self._chain[allowed])).prod())

    def only(self, allowed: Array, state: int) -> Array:
        chain, kept = self._chain[state], allowed.copy()
        kept[self._starts[chain] : self._ends[chain]] = False
        kept[state] = True
        return kept
