"""Districts: groups of junctions that are tied more to each other than to the rest."""

from collections import defaultdict

import numpy as np

from hybrid_recon.engine.native.arrays import Floats, IntegerRows, Integers


def partition(junction_count: int, ends: IntegerRows, strengths: Floats, largest: int) -> Integers:
    """Return a district's label for each junction, with at most `largest` junctions in each.

    Each chain ties its two `ends` with its strength, unless one of them is -1. Each junction starts
    as a district. In every round, disjoint pairs merge if they are tied at least half as strongly
    as the strongest pair.
    """
    is_tie = (ends >= 0).all(axis=1)
    ends = ends[is_tie]
    strengths = strengths[is_tie]
    district = np.arange(junction_count)
    while pairs := _ranked_pairs(district, ends, strengths, largest):
        strongest, _, _ = pairs[0]
        new_label = np.arange(junction_count)
        merged: set[int] = set()
        for strength, one, other in pairs:
            if strength >= strongest / 2 and one not in merged and other not in merged:
                new_label[other] = one
                merged |= {one, other}
        district = new_label[district]
    return district


def _ranked_pairs(
    district: Integers, ends: IntegerRows, strengths: Floats, largest: int
) -> list[tuple[float, int, int]]:
    """List (strength, district, district) for the pairs that fit together, the strongest first.

    A pair's strength is that of the chains between them, scaled so as to favour small districts.
    """
    sizes = np.bincount(district).tolist()
    strength_of_pair: dict[tuple[int, int], float] = defaultdict(float)
    pairs = np.sort(district[ends], axis=1).tolist()
    for (one, other), strength in zip(pairs, strengths.tolist(), strict=True):
        if one != other and sizes[one] + sizes[other] <= largest:
            strength_of_pair[one, other] += strength / min(sizes[one], sizes[other]) ** 0.5
    return sorted(((total, *pair) for pair, total in strength_of_pair.items()), reverse=True)
