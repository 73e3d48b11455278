"""The Mann–Whitney test with exact p-values even under ties, and Holm's correction.

Runs of a good method often end at the same value. SciPy's exact test takes no ties, and its normal
approximation then calls three runs against three significant. So the distribution of the rank sum
is counted here. Tied values share their mean rank, and ranks are doubled to keep them whole.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from hybrid_recon.engine.native.arrays import Floats, Integers

SIGNIFICANCE = 0.05
_MOST_COUNTING_STEPS = 1.1e8  # enough for 60 runs against 60
_MOST_VALUES_TO_PERMUTE = 200  # With more distinct values, the normal approximation is close.
_PERMUTATIONS = 19_999


class RankTest(NamedTuple):
    """The outcome of a two-sided Mann–Whitney test."""

    a12: float  # the chance that the first sample's value is lower, with a tie counted as half
    p: float
    kind: str  # "exact", "permutation" or "normal"


def mann_whitney(first: Sequence[float], second: Sequence[float]) -> RankTest:
    """Test whether the values of one sample tend to be lower than those of the other."""
    ranks = np.rint(2 * stats.rankdata([*first, *second])).astype(np.int64)
    size = len(first)
    pairs_lost = ranks[:size].sum() / 2 - size * (size + 1) / 2
    a12 = float(1 - pairs_lost / (size * len(second)))
    smaller = min(ranks[:size], ranks[size:], key=len)
    if 2 * (len(smaller) * len(ranks)) ** 2 <= _MOST_COUNTING_STEPS:
        counts = _counted_sums(ranks, len(smaller))
        return RankTest(a12, _two_sided(counts, int(smaller.sum())), "exact")
    if len(np.unique(ranks)) <= _MOST_VALUES_TO_PERMUTE:
        return RankTest(a12, _p_by_permutation(ranks, smaller), "permutation")
    return RankTest(a12, float(stats.mannwhitneyu(first, second).pvalue), "normal")


def _counted_sums(ranks: Integers, size: int) -> Floats:
    """Count, for each sum, the ways of choosing `size` of the ranks that add up to it."""
    highest_sum = size * int(ranks.max())
    ways = np.zeros((size + 1, highest_sum + 1))  # by the number chosen so far, and their sum
    ways[0, 0] = 1
    for rank in ranks.tolist():
        ways[1:, rank:] += ways[:-1, :-rank].copy()
    return ways[size]


def _two_sided(counts: Floats, observed: int) -> float:
    """Give twice the share of `counts` in the smaller tail from the index `observed`, up to 1."""
    smaller_tail = min(counts[: observed + 1].sum(), counts[observed:].sum())
    return min(float(2 * smaller_tail / counts.sum()), 1.0)


def _p_by_permutation(ranks: Integers, sample: Integers) -> float:
    """Give the p-value of a sample's rank sum among those of random samples, drawn with a seed."""
    distinct, repeats = np.unique(ranks, return_counts=True)
    rng = np.random.default_rng(0)
    drawn_sums = rng.multivariate_hypergeometric(repeats, len(sample), _PERMUTATIONS) @ distinct
    sums, counts = np.unique([sample.sum(), *drawn_sums], return_counts=True)
    return _two_sided(counts, int(np.searchsorted(sums, sample.sum())))


def holm(p_values: list[float]) -> list[float]:
    """Correct p-values for testing many pairs, by Holm's step-down method.

    Of n values, the smallest is multiplied by n, the next by n − 1, and so on. None may then be
    below one that was smaller, nor above 1.
    """
    order = np.argsort(p_values)
    factors = np.arange(len(order), 0, -1)
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(np.array(p_values)[order] * factors)
    return np.minimum(corrected, 1).tolist()
