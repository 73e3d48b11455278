"""Every set of sites on every tree, through ever finer sieves: each is a valid bound.

On one axis the pruning bound falls by at most πᵀR⁻¹π, with π the sites' potentials and R the weight
that their paths share. Sites are chosen one after another, and each choice is one step of
Gaussian elimination, so the last site of a set costs a few operations.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.evaluation.scoring import spent
from hybrid_recon.engine.evaluation.siting import Siting
from hybrid_recon.engine.native.arrays import (
    Array,
    Flags,
    FloatBlocks,
    FloatRows,
    Holds,
    Integers,
    SwitchStateRows,
)
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.placement.pruning import allowance, lower_ceilings, weigh_flows
from hybrid_recon.models.placement.safe_bound import least_over_sizes
from hybrid_recon.models.placement.sizer import Sizer
from hybrid_recon.models.placement.sizing import size_units
from hybrid_recon.models.placement.steps import pruning_gain, take_sites
from hybrid_recon.models.placement.tree import lay_out, list_limits

_ROUNDING = 1e-9  # of the pruning bound's own arithmetic, as a share of its value without units

# One unit's turn in the scan. Pairs hold a value for each axis.
_TURN = record(
    low=("f8", 2),
    high=("f8", 2),
    level=("i8", 2),  # how many earlier units act on the axis
    follows_its_kind="?",  # then its site comes after the last one, so no set is met twice
    gain="f8",  # of the earlier units together, without their caps
    solo_gain="f8",  # the sum of what each of them gains alone, within its cap
    later_solo_gain="f8",  # the most that the later units can add to that
)
_TurnTable = Annotated[Array, Holds(_TURN)]


class Scan(Struct):
    turns: _TurnTable
    site_rows: Integers
    is_taken: Flags
    solo_gains: FloatRows  # [unit, site]
    # [axis, level, site], as the elimination leaves them.
    potentials: FloatBlocks
    weights: FloatBlocks
    columns: FloatBlocks


def new_scan(siting: Siting, reach: Array) -> Scan:
    kinds, sites = siting.kinds, len(siting.site_nodes)
    turns = np.zeros(len(kinds), _TURN)
    most = kinds["direction"] * kinds["most"] * reach["turn"]
    turns["high"][:, 0] = most.real
    turns["high"][:, 1] = most.imag * reach["moves_imag"]
    turns["low"][kinds["most_free"] > 0, 1] = -np.inf
    turns["high"][kinds["most_free"] > 0, 1] = np.inf
    turns["level"][1:] = np.cumsum(turns["high"] > 0, axis=0)[:-1]
    turns["follows_its_kind"][1:] = kinds["is_generator"][1:] == kinds["is_generator"][:-1]
    return Scan(
        turns,
        np.zeros(sites, dtype=np.int64),
        np.zeros(sites, dtype=bool),
        np.zeros((len(kinds), sites)),
        *(np.zeros((2, len(kinds), sites)) for _ in range(3)),
    )


@kernel
def scan_trees(sizer: Sizer, scan: Scan, states: SwitchStateRows, with_sites: bool) -> bool:
    """Whether all were covered. Without sites, a tree counts as unproven at its floor."""
    notes, reach, tree = sizer.notes[0], sizer.reach[0], sizer.tree
    for state in states:
        if spent(sizer):
            return False
        if not lay_out(tree, state) or not lower_ceilings(tree, reach, notes.cutoff):
            continue
        squares = weigh_flows(tree, reach.turn) * (1 - _ROUNDING)
        extra = allowance(tree, reach, notes.cutoff)
        floor = extra + squares.real * (not reach.moves_real)
        floor += squares.imag * (not reach.moves_imag)
        if not with_sites:
            notes.unproven = min(notes.unproven, floor)
        elif floor < notes.cutoff:
            list_limits(tree)
            _scan_sites(sizer, scan, state, extra + squares.real + squares.imag)
    return not spent(sizer)


@inner
def _gain(potential: float, weight: float, low: float, high: float) -> float:
    """The most that 2 · potential · u − weight · u² can be, for u between low and high."""
    size = min(max(potential / weight, low), high)
    return size * (2 * potential - weight * size)


@inner
def _begin(sizer: Sizer, scan: Scan) -> None:
    tree, largest = sizer.tree, 1e-30
    for i in range(1, tree.facts[0].count):
        largest = max(largest, tree.spots[i].path_weight)
    for site in range(len(scan.site_rows)):
        scan.site_rows[site] = tree.row_of_node[sizer.site_nodes[site]]
        spot = tree.spots[scan.site_rows[site]]
        scan.potentials[0, 0, site] = spot.potential.real
        scan.potentials[1, 0, site] = spot.potential.imag
        # A trace of weight of its own keeps each pivot positive. `_ROUNDING` covers what it hides.
        scan.weights[0, 0, site] = scan.weights[1, 0, site] = spot.path_weight + 1e-13 * largest
        scan.is_taken[site] = False
    later = 0.0
    for unit in range(len(scan.turns) - 1, -1, -1):
        turn, best = scan.turns[unit], 0.0
        for site in range(len(scan.site_rows)):
            # Injections of one sign only get in each other's way. Of both signs they may not.
            gain = np.inf if turn.low[1] < 0 else _own_gain(scan, turn, site, as_int(0), as_int(0))
            scan.solo_gains[unit, site], best = gain, max(best, gain)
        turn.later_solo_gain, later = later, later + best


@inner
def _own_gain(scan: Scan, turn: Any, site: int, real_level: int, imag_level: int) -> float:
    gain = 0.0
    if turn.high[0] > 0:
        potential, weight = scan.potentials[0, real_level, site], scan.weights[0, real_level, site]
        gain += _gain(potential, weight, turn.low[0], turn.high[0])
    if turn.high[1] > 0:
        potential, weight = scan.potentials[1, imag_level, site], scan.weights[1, imag_level, site]
        gain += _gain(potential, weight, turn.low[1], turn.high[1])
    return gain


@inner
def _scan_sites(sizer: Sizer, scan: Scan, state: Array, without_units: float) -> None:
    """Depth first through the sets of sites. `without_units` is the pruning bound's L₀."""
    notes, sites, last = sizer.notes[0], sizer.sites, len(scan.turns) - 1
    _begin(sizer, scan)
    notes.cut, unit, site = -np.inf, as_int(0), as_int(0)
    while unit >= 0 and not spent(sizer):
        site = _next_site(scan, unit, site, without_units - notes.cutoff)
        if site < 0:
            unit -= 1
            site = sites[unit]
            scan.is_taken[site] = False
            site += 1
            continue
        sites[unit] = site
        if unit == last:
            _examine(sizer, state, without_units)
            site += 1
        else:
            _take(sizer, scan, unit, site)
            unit += 1
            site = site + 1 if scan.turns[unit].follows_its_kind else 0


@inner
def _next_site(scan: Scan, unit: int, first: int, needed: float) -> int:
    """The next site at which the units may gain more than is needed, or -1."""
    turn, is_last = scan.turns[unit], unit == len(scan.turns) - 1
    needed_alone = needed - turn.solo_gain - turn.later_solo_gain
    for site in range(first, len(scan.site_rows)):
        if scan.is_taken[site] or scan.solo_gains[unit, site] < needed_alone:
            continue
        if not is_last:
            return site
        if not turn.gain + _own_gain(scan, turn, site, turn.level[0], turn.level[1]) < needed:
            return site
    return -1


@inner
def _take(sizer: Sizer, scan: Scan, unit: int, site: int) -> None:
    """Eliminate a site on each axis that its unit acts on."""
    rows, spots, turn = sizer.tree.rows, sizer.tree.spots, scan.turns[unit]
    on_path = scan.site_rows[site]
    for i in range(sizer.tree.facts[0].count - 1, 0, -1):
        spots[i].shared = spots[i].path_weight if i == on_path else -1.0
        on_path = as_int(rows[i].up) if i == on_path else on_path
    for i in range(1, sizer.tree.facts[0].count):
        spots[i].shared = max(spots[i].shared, spots[rows[i].up].shared)
    following = scan.turns[unit + 1]
    following.gain, following.solo_gain = turn.gain, turn.solo_gain + scan.solo_gains[unit, site]
    for axis in range(2):
        if turn.high[axis] > 0:
            following.gain += _eliminate(scan, spots, axis, turn.level[axis], site)
    scan.is_taken[site] = True


@inner
def _eliminate(scan: Scan, spots: Array, axis: int, level: int, site: int) -> float:
    """Returns what the site gains without a cap."""
    potentials, weights, columns = scan.potentials[axis], scan.weights[axis], scan.columns[axis]
    scale = 1 / np.sqrt(weights[level, site])
    pivot, column = potentials[level, site] * scale, columns[level]
    for other in range(len(column)):
        column[other] = spots[scan.site_rows[other]].shared * scale
    for earlier in range(level):
        factor = columns[earlier, site] * scale
        for other in range(len(column)):
            column[other] -= factor * columns[earlier, other]
    for other in range(len(column)):
        potentials[level + 1, other] = potentials[level, other] - pivot * column[other]
        weights[level + 1, other] = max(weights[level, other] - column[other] ** 2, 1e-30)
    return pivot * pivot


@inner
def _examine(sizer: Sizer, state: Array, without_units: float) -> None:
    """The finer sieves for the sites in hand: the tree's last cut, the caps, and the AC sizing."""
    notes = sizer.notes[0]
    take_sites(sizer)
    if notes.cut > -np.inf:
        for size in sizer.sizes:
            size.slope = -(sizer.tree.spots[size.row].price * size.direction.conjugate()).real
        if notes.cut + least_over_sizes(sizer) > (notes.cutoff if notes.cut_has_loss else 0.0):
            return
    bound = without_units - pruning_gain(sizer)
    if not _pruning_holds_within_caps(sizer):
        bound = -np.inf
    if not bound >= notes.cutoff:
        unproven = size_units(sizer, state, sizer.notes[0].most_boxes)
        notes.unproven = min(notes.unproven, max(unproven, bound))


@inner
def _pruning_holds_within_caps(sizer: Sizer) -> bool:
    """The maximum principle needs sizes that act on one axis each, and are not made to absorb."""
    holds = not sizer.reach[0].is_coupled
    for size in sizer.sizes:
        holds &= size.low >= 0 or size.value > size.low / 2
    return holds
