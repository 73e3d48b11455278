"""Annealing over switches and sites, in which every candidate gets its best sizes."""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import can_close, topology_of
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE, spent
from hybrid_recon.engine.native.arrays import Array, FloatRows, Holds, Integers, SwitchStates
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.heuristics.encoding import exchange, extra_operations, pick_exchange
from hybrid_recon.heuristics.search import Search
from hybrid_recon.models.placement.pruning import weigh_flows
from hybrid_recon.models.placement.sizer import Sizer
from hybrid_recon.models.placement.sizing import size_units
from hybrid_recon.models.placement.steps import pruning_gain, take_sites
from hybrid_recon.models.placement.tree import lay_out, list_limits

_BATCH = 500
_LAST_TEMPERATURE = 0.0003
_NEIGHBOUR_SHARE = 0.6  # of the moves of a unit
_ESTIMATE_ERROR = 0.004  # in a change of the loss, as a share of the loss
_MOST_BOXES = 12

# `per_estimate` is the AC loss over the lossless estimate, as last accepted.
_STANDING = record(score="f8", per_estimate="f8", spare_operations="f8")
_StandingTable = Annotated[Array, Holds(_STANDING)]


class _Walk(Struct):
    state: SwitchStates
    up: Integers
    ties: Integers
    loop: Integers
    site_of_node: Integers  # or -1
    standing: _StandingTable  # one record


def anneal(search: Search, sizer: Sizer, state: Array, steps: int, temperature: float) -> None:
    """Walk from a configuration and the sizer's sites. The sizer keeps the best that it meets."""
    walk, cooling = _walk_from(search, sizer, state), _LAST_TEMPERATURE / temperature
    _walk(sizer, walk, np.zeros((0, 4)))
    for done in range(0, steps, _BATCH):
        if search.evaluator.spent:
            return
        moments = np.arange(done, min(done + _BATCH, steps)) / steps
        draws = search.rng.random((len(moments), 4))
        draws[:, 3] = -temperature * cooling**moments * np.log1p(-draws[:, 3])
        _walk(sizer, walk, draws)


def _walk_from(search: Search, sizer: Sizer, state: Array) -> _Walk:
    circuit: Circuit = search.circuit
    site_of_node = np.full(len(circuit.nodes), -1)
    site_of_node[sizer.site_nodes] = np.arange(len(sizer.site_nodes))
    standing = np.zeros(1, _STANDING)
    standing["score"] = np.inf
    standing["spare_operations"] = search.evaluator.study.max_operations - circuit.operations(state)
    ties = np.flatnonzero((state != 0) & can_close(circuit))
    up = topology_of(circuit, state).up
    return _Walk(state.copy(), up, ties, search.loops.loop, site_of_node, standing)


@inner
def _size_sites(sizer: Sizer, walk: _Walk, acceptable: float) -> bool:
    """Whether the switches and sites in hand are accepted. Most fail by their estimate alone."""
    tree, notes, standing = sizer.tree, sizer.notes[0], walk.standing[0]
    if not lay_out(tree, walk.state):
        return standing.score == np.inf
    for i in range(1, tree.facts[0].count):
        tree.spots[i].ceiling = 1.0
    squares = weigh_flows(tree, sizer.reach[0].turn)
    take_sites(sizer)
    estimate = squares.real + squares.imag - pruning_gain(sizer)
    notes.cutoff = acceptable if acceptable < INFEASIBLE else np.inf
    if estimate * standing.per_estimate > notes.cutoff * (1 + _ESTIMATE_ERROR):
        return False
    list_limits(tree)
    size_units(sizer, walk.state, as_int(_MOST_BOXES if notes.cutoff < np.inf else 1))
    if notes.score > acceptable:
        return False
    standing.score = notes.score
    standing.per_estimate = (
        notes.score / estimate if notes.score < INFEASIBLE and estimate > 0 else 0
    )
    return True


@kernel
def _walk(sizer: Sizer, walk: _Walk, draws: FloatRows) -> None:
    """Without draws, it sizes the start. A second kernel for that would compile for 5 s."""
    if not len(draws):
        _size_sites(sizer, walk, np.inf)
    for draw in draws:
        if spent(sizer):
            return
        slot = int(draw[0] * (len(walk.ties) + len(sizer.sites)))
        acceptable = walk.standing[0].score * (1 + draw[3])
        if slot < len(walk.ties):
            _try_exchange(sizer, walk, slot, draw, acceptable)
        else:
            _try_site(sizer, walk, slot - len(walk.ties), draw, acceptable)


@inner
def _try_exchange(sizer: Sizer, walk: _Walk, slot: int, draw: Array, acceptable: float) -> None:
    edges, state, tie = sizer.tree.edges, walk.state, walk.ties[slot]
    near_the_tie = draw[1] ** 2 / 2 if draw[2] < 0.5 else (1 - draw[1] ** 2 / 2) * (1 - 1e-12)
    middle, chosen = pick_exchange(edges, walk.up, tie, walk.loop, near_the_tie)
    opened, way = walk.loop[chosen], state[tie]
    operations = extra_operations(edges, state, tie, opened)
    if opened == tie or operations > walk.standing[0].spare_operations:
        return
    state[tie], state[opened] = 0, edges[opened].usual_open
    if _size_sites(sizer, walk, acceptable):
        exchange(edges, state, walk.up, walk.loop, middle, chosen)
        walk.ties[slot] = opened
        walk.standing[0].spare_operations -= operations
    else:
        state[tie], state[opened] = way, 0


@inner
def _try_site(sizer: Sizer, walk: _Walk, unit: int, draw: Array, acceptable: float) -> None:
    """To a neighbouring bus or to any. If another unit stands there, the two swap."""
    sites, old = sizer.sites, sizer.sites[unit]
    new, node = -1, sizer.tree.nodes[sizer.site_nodes[old]]
    if draw[2] < _NEIGHBOUR_SHARE and node.end_link > node.first_link:
        link = sizer.tree.links[node.first_link + int(draw[1] * (node.end_link - node.first_link))]
        new = walk.site_of_node[link.other]
    if new < 0:
        new = int(draw[1] * len(sizer.site_nodes))
    _swap(sites, old, new)
    if not _size_sites(sizer, walk, acceptable):
        _swap(sites, old, new)


@inner
def _swap(sites: Array, one: int, other: int) -> None:
    for unit in range(len(sites)):
        if sites[unit] == one or sites[unit] == other:
            sites[unit] = one + other - sites[unit]
