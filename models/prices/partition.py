"""Districts: groups of junctions that are tied more to each other than to the rest."""

from collections import defaultdict

import numpy as np

from hybrid_recon.engine.native.arrays import Array


def partition(junctions: int, ends: Array, strengths: Array, largest: int) -> Array:
    """A district for each junction, by merging the most strongly tied while they fit.

    `ends` has the two junctions of each chain. A chain with an end at -1 ties nothing.
    """
    ties = (ends >= 0).all(axis=1)
    ends, strengths, district = ends[ties], strengths[ties], np.arange(junctions)
    while ranked := _ranked_pairs(district, ends, strengths, largest):
        renamed, merged = np.arange(junctions), set[int]()
        for strength, one, other in ranked:
            if strength >= ranked[0][0] / 2 and not {one, other} & merged:
                renamed[other] = one
                merged |= {one, other}
        district = renamed[district]
    return district


def _ranked_pairs(
    district: Array, ends: Array, strengths: Array, largest: int
) -> list[tuple[float, int, int]]:
    """The districts that could merge, strongest first. Small ones are favoured."""
    sizes = np.bincount(district).tolist()
    totals: dict[tuple[int, int], float] = defaultdict(float)
    pairs = np.sort(district[ends], axis=1).tolist()
    for (one, other), strength in zip(pairs, strengths.tolist(), strict=True):
        if one != other and sizes[one] + sizes[other] <= largest:
            totals[one, other] += strength / min(sizes[one], sizes[other]) ** 0.5
    return sorted(((total, *pair) for pair, total in totals.items()), reverse=True)
