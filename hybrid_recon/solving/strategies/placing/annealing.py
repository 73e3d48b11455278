"""Simulated annealing over switches and sites, in which every candidate gets its best sizes.

A *move* is a branch exchange, which closes a tie and opens another switch on its loop, or it takes
one unit to another site. It is accepted if its score is at most a threshold, which is the current
score plus a random share that shrinks with the temperature. The random numbers are drawn in
batches beforehand, so that compiled code can make the moves.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.circuit.topology import can_close, topology_of
from hybrid_recon.engine.evaluation.scoring import INFEASIBLE, spent
from hybrid_recon.engine.evaluation.siting import NOWHERE
from hybrid_recon.engine.native.arrays import Array, Floats, Holds, Integers, SwitchStates
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.heuristics.encoding import exchange, extra_operations, pick_exchange
from hybrid_recon.heuristics.search import Search
from hybrid_recon.models.placement.pruning import set_up_quadratic
from hybrid_recon.models.placement.sizer import Sizer
from hybrid_recon.models.placement.sizing import size_units
from hybrid_recon.models.placement.steps import pruning_gain, reset_sizes
from hybrid_recon.models.placement.tree import lay_out, list_limits

_MOVES_IN_A_BATCH = 500
_LAST_TEMPERATURE = 0.0003
_NEIGHBOUR_SHARE = 0.6  # of the moves of a unit
_ESTIMATE_ERROR = 0.004  # in a change of the loss, as a share of the loss
_MOST_BOXES = 12  # ranges of sizes that are searched for one candidate
_JUST_BELOW_ONE = 1 - 1e-12

# The random numbers of one move. The first three are uniform from 0 to 1.
_DRAW = record(
    subject="f8",  # picks the tie or the unit to move
    target="f8",  # picks the switch to open, or the new site
    manner="f8",  # picks the side of the tie, or whether the new site is a neighbour
    tolerated_share="f8",  # by which the score may get worse
)
_DrawTable = Annotated[Array, Holds(_DRAW)]
_DrawRecord = Any

_ACCEPTED = record(
    score="f8",
    loss_per_estimate="f8",  # its AC loss over its quick estimate, or 0 if that is not known
    spare_operations="f8",
)
_AcceptedTable = Annotated[Array, Holds(_ACCEPTED)]


class _Annealer(Struct):
    """The configuration that was accepted last. Its sites are in the sizer."""

    state: SwitchStates
    up: Integers  # by node: the edge that feeds it
    ties: Integers  # the open edges that can close
    loop: Integers  # memory for the edges of one tie's loop
    site_of_node: Integers  # at which a new unit may stand, or -1
    new_units: Integers  # the others are dispatched, and cannot move
    accepted: _AcceptedTable  # one record


def anneal(
    search: Search, sizer: Sizer, state: SwitchStates, steps: int, temperature: float
) -> None:
    """Make `steps` moves from a configuration and the sizer's sites. The sizer keeps the best.

    The temperature is the mean share by which a move may worsen the score. It falls geometrically
    from the one given. Without steps, the units are just sized where they are.
    """
    annealer = _new_annealer(search, sizer, state)
    _make_moves(sizer, annealer, np.zeros(0, _DRAW))
    cooling = _LAST_TEMPERATURE / temperature
    for first_step in range(0, steps, _MOVES_IN_A_BATCH):
        if search.evaluator.spent:
            return
        shares_done = np.arange(first_step, min(first_step + _MOVES_IN_A_BATCH, steps)) / steps
        draws = _draw_moves(search.rng, temperature * cooling**shares_done)
        _make_moves(sizer, annealer, draws)


def _draw_moves(rng: np.random.Generator, temperatures: Floats) -> _DrawTable:
    """Draw the random numbers of one move at each temperature."""
    uniform = rng.random((len(temperatures), 4))
    draws = np.zeros(len(temperatures), _DRAW)
    draws["subject"] = uniform[:, 0]
    draws["target"] = uniform[:, 1]
    draws["manner"] = uniform[:, 2]
    # An exponential threshold is the same as Metropolis's rule.
    draws["tolerated_share"] = -temperatures * np.log1p(-uniform[:, 3])
    return draws


def _new_annealer(search: Search, sizer: Sizer, state: SwitchStates) -> _Annealer:
    """Start from a configuration that has no score yet."""
    circuit = search.circuit
    site_of_node = np.full(len(circuit.nodes), -1)
    open_sites = np.arange(sizer.notes["open_site_count"][0])
    site_of_node[sizer.site_nodes[open_sites]] = open_sites
    accepted = np.zeros(1, _ACCEPTED)
    accepted["score"] = np.inf
    accepted["spare_operations"] = search.evaluator.study.max_operations - circuit.operations(state)
    return _Annealer(
        state=state.copy(),
        up=topology_of(circuit, state).up,
        ties=np.flatnonzero((state != 0) & can_close(circuit)),
        loop=search.loops.loop,
        site_of_node=site_of_node,
        new_units=np.flatnonzero(sizer.kinds["own_site"] == NOWHERE),
        accepted=accepted,
    )


@kernel
def _make_moves(sizer: Sizer, annealer: _Annealer, draws: _DrawTable) -> None:
    """Try one move for each draw, with every tie and every unit equally likely to be moved.

    Without draws it scores the start instead. A second kernel for that would compile for 5 s.
    """
    if not len(draws):
        _accept_if_within(sizer, annealer, np.inf)
    tie_count = len(annealer.ties)
    for draw in draws:
        if spent(sizer):
            return
        threshold = annealer.accepted[0].score * (1 + draw.tolerated_share)
        subject = int(draw.subject * (tie_count + len(annealer.new_units)))
        if subject < tie_count:
            _try_exchange(sizer, annealer, subject, draw, threshold)
        elif len(annealer.new_units):
            _try_new_site(sizer, annealer, annealer.new_units[subject - tie_count], draw, threshold)


@inner
def _try_exchange(
    sizer: Sizer, annealer: _Annealer, tie_index: int, draw: _DrawRecord, threshold: float
) -> None:
    """Close one of the ties and open a random switch on its loop. Undo that unless accepted."""
    edges = sizer.tree.edges[0]
    state = annealer.state
    accepted = annealer.accepted[0]
    tie = annealer.ties[tie_index]
    tie_position, opened_position = pick_exchange(
        edges, annealer.up, tie, annealer.loop, _share_of_the_way_round(draw)
    )
    opened = annealer.loop[opened_position]
    operations = extra_operations(edges, state, tie, opened)
    if opened == tie or operations > accepted.spare_operations:
        return

    tie_state = state[tie]
    state[tie] = 0
    state[opened] = edges[opened].usual_open
    if _accept_if_within(sizer, annealer, threshold):
        # Only now is it worth bringing `up` into line with the switches.
        exchange(edges, state, annealer.up, annealer.loop, tie_position, opened_position)
        annealer.ties[tie_index] = opened
        accepted.spare_operations -= operations
    else:
        state[tie] = tie_state
        state[opened] = 0


@inner
def _share_of_the_way_round(draw: _DrawRecord) -> float:
    """Pick how far round its loop from a tie the switch to open lies, from 0 to just below 1.

    Both ends of that range are next to the tie. Squaring the draw favours them, since an exchange
    with a near switch moves little load, and is the likeliest to be accepted.
    """
    distance = draw.target**2 / 2
    if draw.manner < 0.5:
        return distance
    return (1 - distance) * _JUST_BELOW_ONE


@inner
def _try_new_site(
    sizer: Sizer, annealer: _Annealer, unit: int, draw: _DrawRecord, threshold: float
) -> None:
    """Move a unit to a neighbouring site or to any other. Undo that unless it is accepted.

    If another unit stands there, the two swap.
    """
    old_site = sizer.sites[unit]
    node = sizer.tree.nodes[0, sizer.site_nodes[old_site]]
    link_count = node.end_link - node.first_link
    new_site = -1
    if draw.manner < _NEIGHBOUR_SHARE and link_count > 0:
        link = sizer.tree.links[node.first_link + int(draw.target * link_count)]
        new_site = annealer.site_of_node[link.other]
    if new_site < 0:
        new_site = int(draw.target * sizer.notes[0].open_site_count)
    _swap_sites(sizer.sites, old_site, new_site)
    if not _accept_if_within(sizer, annealer, threshold):
        _swap_sites(sizer.sites, old_site, new_site)


@inner
def _swap_sites(site_of_unit: Integers, one: int, other: int) -> None:
    """Move any unit that stands at one of two sites to the other."""
    for unit in range(len(site_of_unit)):
        if site_of_unit[unit] == one:
            site_of_unit[unit] = other
        elif site_of_unit[unit] == other:
            site_of_unit[unit] = one


@inner
def _accept_if_within(sizer: Sizer, annealer: _Annealer, threshold: float) -> bool:
    """Size the units for the current switches and sites, and accept a score up to the threshold.

    Return whether they were accepted. Most fail on a quick estimate, without any power flow.
    """
    notes = sizer.notes[0]
    accepted = annealer.accepted[0]
    if not lay_out(sizer.tree, annealer.state):
        return accepted.score == np.inf  # While nothing has a score, any move may lead to one.
    estimate = _estimate_loss(sizer)
    notes.cutoff = threshold if threshold < INFEASIBLE else np.inf
    if estimate * accepted.loss_per_estimate > notes.cutoff * (1 + _ESTIMATE_ERROR):
        return False

    list_limits(sizer.tree)
    most_boxes = _MOST_BOXES if notes.cutoff < np.inf else 1
    size_units(sizer, annealer.state, as_int(most_boxes))
    if notes.score > threshold:
        return False
    accepted.score = notes.score
    accepted.loss_per_estimate = 0.0
    if notes.score < INFEASIBLE and estimate > 0:
        accepted.loss_per_estimate = notes.score / estimate
    return True


@inner
def _estimate_loss(sizer: Sizer) -> float:
    """Estimate the least loss at the current sites from lossless flows, with all voltages at 1 pu.

    The sizes are left at that minimum, which is a good start for the AC sizing.
    """
    tree = sizer.tree
    for i in range(1, tree.summary[0].row_count):
        tree.row_bounds[i].ceiling = 1.0
        tree.row_bounds[i].floor = 1.0
    without_units = set_up_quadratic(tree, sizer.capability[0].rotation)
    reset_sizes(sizer)
    return without_units.real + without_units.imag - pruning_gain(sizer)
