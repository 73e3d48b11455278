"""The most power that can come back through each link, from buses that are not yet fed.

A generator's power gets only as far as the loads on its way let it. So, in active and in reactive
power apart, a link into a bus gives back at most what the bus's other links can, less its draw.
"""

from typing import Any

from hybrid_recon.engine.native.arrays import Integers
from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.models.supply.paths import UNDECIDED, Growth

_MOST_ROUNDS = 100


@kernel
def bound_backfeed(growth: Growth, entry: Integers) -> bool:
    """Fill `backfeed`. False if it has no end, as on a loop that gives more than it draws."""
    backfeed = growth.backfeed
    for number in range(len(backfeed)):
        backfeed[number] = 0j
    for _ in range(_MOST_ROUNDS):
        has_grown = False
        for number in range(len(backfeed)):
            link = growth.links[number]
            is_unfed = entry[growth.node_bounds[link.other].group] == UNDECIDED
            if is_unfed and growth.edge_bounds[link.edge].can_close:
                most = _most_from_beyond(growth, link)
                has_grown |= most != backfeed[number]
                backfeed[number] = most
        if not has_grown:
            return True
    return False


@inner
def _most_from_beyond(growth: Growth, link: Any) -> complex:
    node, most = growth.nodes[link.other], -growth.node_bounds[link.other].least_drawn
    for onward in range(node.first_link, node.end_link):
        if growth.links[onward].edge != link.edge:
            most += growth.backfeed[onward]
    return complex(max(most.real, 0.0), max(most.imag, 0.0))
