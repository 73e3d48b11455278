"""The highest voltage that each junction can have, in any configuration below the cutoff.

A voltage rises only under reverse flow, and that must be paid for in loss. Along the path of arcs
that feeds junction j, the rises v_far − v_near add up to v_j − v_source. So for any μ > 0,

    objective ≥ bound + μ · (v_j − v_source) + Σ over the path of g,

where an arc's g is the least of its reduced cost less μ times its rise. The objective is below the
cutoff, and the sum is at least that of the cheapest walk. That bounds v_j. A loop on which walks
would gain for ever gets a *toll*. Voltages are squared.
See "Ceilings" in docs/bound.md, and safe_bound.py for the blocks and their options.
"""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Floats, Holds
from hybrid_recon.engine.native.jit import inner, kernel, register_source
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.chains import Chains
from hybrid_recon.models.prices.blocks import PER_END, VOLTAGE
from hybrid_recon.models.prices.safe_bound import PricedBlocks, least_option_cost

register_source(__name__)  # Compiled code holds copies of these layouts.

# The junctions go by their indices, and the chain's block by the chain's.
ARC = record(
    state="i8",
    chain="i8",
    sender="i8",
    receiver="i8",
    rise="f8",  # −g / μ, less the receiver's toll
    v="f8",  # the highest that a walk which ends with it gives
    before="i8",  # the arc before it on that walk, or -1
)
ArcTable = Annotated[Array, Holds(ARC)]
# By junction: the arc that gives it the highest v, and the best of any other chain, or -1.
WALK = record(source_v="f8", best="i8", second_best="i8")
WalkTable = Annotated[Array, Holds(WALK)]
_NO_ARC = -1
_MOST_TOLLS_PER_JUNCTION = 2
_LEAST_RISE = 1e-9  # Less is rounding. Each arc of a walk may hide so much.


def arcs_of(chains: Chains) -> ArcTable:
    """List the states in which a chain feeds through."""
    states = np.flatnonzero(chains.edge_of_state < 0)
    ends = np.array([*map(chains.arc_ends, states.tolist())], dtype=np.int64).reshape(-1, 2)
    arcs = np.zeros(len(states), ARC)
    arcs["state"] = states
    arcs["chain"] = chains.chain_of_state[states]
    arcs["sender"], arcs["receiver"] = np.searchsorted(chains.junctions, ends.T)
    return arcs


def walks_from_sources(chains: Chains, source_v: Floats) -> WalkTable:
    """Start the walks. `source_v` has a voltage for each junction, of which the sources' count."""
    walks = np.zeros(len(chains.junctions), WALK)
    is_source = chains.circuit.nodes["is_source"][chains.junctions]
    walks["source_v"] = np.where(is_source, source_v, -np.inf)
    return walks


@kernel
def highest_paths(
    priced: PricedBlocks,
    arcs: ArcTable,
    reduced_costs: Floats,
    rise_price: float,
    tolerance: float,
    walks: WalkTable,
    highest_v: Floats,
) -> None:
    """Bound v_source − Σ g / μ over the paths to each junction, into `highest_v`.

    `rise_price` is μ. The blocks must have the prices of the bound that gave the `reduced_costs`.
    Where it finds no bound, it leaves `highest_v` as it is.
    """
    for arc in arcs:
        arc.rise = -np.inf
        if priced.allowed[arc.state]:
            added = _added_by_rise_price(priced, arc.chain, arc.state, rise_price, tolerance)
            arc.rise = -(reduced_costs[arc.state] + added) / rise_price
            if not arc.rise < np.inf:  # NaN counts too.
                return
    tolls = _LEAST_RISE * len(walks)
    for _ in range(_MOST_TOLLS_PER_JUNCTION * len(walks)):
        still_rising = _find_highest_walks(arcs, walks)
        if still_rising == _NO_ARC:
            for junction in range(len(walks)):
                if walks[junction].best != _NO_ARC:
                    highest_v[junction] = arcs[walks[junction].best].v + tolls
            return
        tolls += _put_toll_on_loop(arcs, still_rising)


@inner
def _find_highest_walks(arcs: ArcTable, walks: WalkTable) -> int:
    """Find each junction's highest walk that never turns straight back, by Bellman and Ford.

    Returns an arc whose walk would rise for ever around a loop, or -1 if there is none.
    """
    for walk in walks:
        walk.best = walk.second_best = _NO_ARC
    for arc in arcs:
        arc.v = -np.inf
    still_rising = _NO_ARC
    for _ in range(len(walks) + 1):
        still_rising = _NO_ARC
        for index in range(len(arcs)):
            if _extend_walk(arcs, walks, index):
                still_rising = index
        if still_rising == _NO_ARC:
            break
    return still_rising


@inner
def _extend_walk(arcs: ArcTable, walks: WalkTable, index: int) -> bool:
    """Go on from the best walk to an arc's sender. Return whether that raises the arc's own."""
    arc = arcs[index]
    sender = walks[arc.sender]
    before = sender.best
    if before != _NO_ARC and arcs[before].chain == arc.chain:
        before = sender.second_best
    v = arc.rise + (sender.source_v if before == _NO_ARC else arcs[before].v)
    if not v > arc.v + _LEAST_RISE:
        return False
    arc.v = v
    arc.before = before
    # Each chain has one arc into a junction, so the best two arcs are of two chains.
    receiver = walks[arc.receiver]
    if receiver.best == _NO_ARC or v > arcs[receiver.best].v:
        receiver.second_best = receiver.best
        receiver.best = index
        return True
    beats_second_best = receiver.second_best == _NO_ARC or v > arcs[receiver.second_best].v
    if beats_second_best and index != receiver.best:
        receiver.second_best = index
    return True


@inner
def _put_toll_on_loop(arcs: ArcTable, start: int) -> float:
    """Find the loop that an arc's walk runs around, and take its rise off at one of its junctions.

    A path enters that junction once at most, so adding the toll to each result keeps it a bound.
    That holds for any toll of 0 or more, so missing the loop is safe. Returns the toll.
    """
    on_loop = start
    for _ in range(len(arcs)):  # Going back so far must end on the loop.
        if arcs[on_loop].before != _NO_ARC:
            on_loop = arcs[on_loop].before
    toll = 0.0
    index = on_loop
    for _ in range(len(arcs)):
        toll += arcs[index].rise
        index = arcs[index].before
        if index == on_loop or index == _NO_ARC:
            break
    toll = max(toll, 0.0) if index == on_loop else 0.0
    for arc in arcs:
        if arc.receiver == arcs[on_loop].receiver:
            arc.rise -= toll
    return toll


@inner
def _added_by_rise_price(
    priced: PricedBlocks, chain: int, state: int, rise_price: float, tolerance: float
) -> float:
    """Return how an arc's least cost changes if it is paid for the rise of the voltage along it."""
    block = priced.blocks[chain]
    option = priced.options[state]  # the chain's block in that state; its `sender` is a side
    near = PER_END * option.sender + VOLTAGE
    far = PER_END * (1 - option.sender) + VOLTAGE
    near_price = block.price[near]
    far_price = block.price[far]
    block.price[near] += rise_price
    block.price[far] -= rise_price
    cost = least_option_cost(priced, block, option, tolerance)
    block.price[near] = near_price
    block.price[far] = far_price
    return cost - option.least_cost
