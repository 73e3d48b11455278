"""The most power that can flow back through each link, from buses that are not yet fed.

A *link* is an edge as seen from one of its ends. A generator's power gets only as far as the loads
on its way let it. So a link into a bus gives back at most what the bus's other links can, less its
draw. That holds for active and for reactive power apart, and a complex number holds both.
"""

from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.models.supply.paths import UNDECIDED, FedBy, LinkRecord, PathMemory

_MOST_ROUNDS = 100


@kernel
def bound_reverse_flow(memory: PathMemory, fed_by: FedBy) -> bool:
    """Fill `memory.reverse_flow` for a forest, by raising it from 0 until nothing changes.

    Return False if it keeps rising, as on a loop that gives more than it draws.
    """
    reverse_flow = memory.reverse_flow
    for link_index in range(len(reverse_flow)):
        reverse_flow[link_index] = 0j
    for _ in range(_MOST_ROUNDS):
        has_risen = False
        for link_index in range(len(reverse_flow)):
            link = memory.links[link_index]
            is_unfed = fed_by[memory.node_bounds[link.other].group] == UNDECIDED
            if is_unfed and memory.edge_bounds[link.edge].can_close:
                most = _most_from_far_node(memory, link)
                has_risen |= most != reverse_flow[link_index]
                reverse_flow[link_index] = most
        if not has_risen:
            return True
    return False


@inner
def _most_from_far_node(memory: PathMemory, link: LinkRecord) -> complex:
    """Return what a link's far node can send back: all that its other links give, less its draw."""
    node = memory.nodes[link.other]
    most = -memory.node_bounds[link.other].least_drawn
    for onward in range(node.first_link, node.end_link):
        if memory.links[onward].edge != link.edge:
            most += memory.reverse_flow[onward]
    return complex(max(most.real, 0.0), max(most.imag, 0.0))
