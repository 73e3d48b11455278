"""Going through every set of sites on every tree, with bounds that get tighter and slower in turn.

The pruning bound of pruning.py is a quadratic in the units' sizes, on each of two *axes* of power,
which are P and Q, rotated so that the generators act on one alone where that is possible. Its value
without units is L₀, and their *gain* is how far they lower it. Only a set of sites whose gain could
take it below the *cutoff* needs more work. See "How it is proven" in docs/placing.md.

On one axis the gain is at most πᵀR⁻¹π, with π the sites' potentials and R the weights that their
paths share. A branch's *weight* is r / v̄, its resistance over the highest squared voltage, and a
site's *potential* is the sum of weight · flow along its path from the source.

Sites are chosen one unit after another, and each choice is one step of a Cholesky elimination of R.
Its *level* on an axis is the number of steps made. What it leaves of the other sites' potentials
and weights gives their further gain, so a set's last site costs a few operations.

A second test uses *solo gains*: units together gain no more than the sum of what each gains alone.
That holds at each level too, for what the later units gain beyond the earlier ones.

Over several load cases, π and R are sums over them, with the units' factor in each, and its square.
That takes units which all follow the profile, or of which none does. An axis with both kinds is not
scanned: all its loss counts as gained.
"""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.evaluation.scoring import spent
from hybrid_recon.engine.evaluation.siting import NOWHERE
from hybrid_recon.engine.native.arrays import (
    Array,
    Flags,
    FloatBlocks,
    FloatRows,
    Floats,
    Holds,
    IntegerRows,
    Integers,
    SwitchStateRows,
    SwitchStates,
)
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.placement.pruning import (
    narrow_voltages,
    quadratic_correction,
    set_up_quadratic,
)
from hybrid_recon.models.placement.safe_bound import least_over_sizes
from hybrid_recon.models.placement.sizer import Sizer, direction_in_case
from hybrid_recon.models.placement.sizing import size_units
from hybrid_recon.models.placement.steps import pruning_gain, reset_sizes
from hybrid_recon.models.placement.tree import RadialTree, lay_out, list_limits, row_in_case

_ROUNDING = 1e-9  # of the pruning bound's own arithmetic, as a share of its value without units
# Each site's weight gets this share of the largest on top, which keeps each pivot positive.
# `_ROUNDING` covers the gain that this hides.
_EXTRA_WEIGHT_SHARE = 1e-13
_LEAST_WEIGHT = 1e-30
_MOST_KEPT_COLUMNS = 256  # of R
_REAL = 0
_IMAG = 1

# What the scan knows of one unit. A pair holds a value for each axis.
_SCANNED_UNIT = record(
    low=("f8", 2),  # the range of its injection
    high=("f8", 2),
    level=("i8", 2),  # how many earlier units act on the axis
    first_site="i8",  # that it may take
    end_site="i8",
    follows_its_kind="?",  # then its site comes after the last one, so no set is met twice
    ends_with_its_kind="?",  # then no later unit needs the sites before its own
    earlier_gain="f8",  # of the earlier units together, at their sites and without their caps
    earlier_solo_gain="f8",  # the sum of what each of them gains alone, within its cap
    later_solo_gain="f8",  # the most that the later units can add to that
    later_gain="f8",  # the same for `earlier_gain`: each later unit alone beside the earlier ones
    may_help_others="?",  # by absorbing, so that no solo gain is a bound
)
_ScannedUnitTable = Annotated[Array, Holds(_SCANNED_UNIT)]


class Scan(Struct):
    """One thread's memory for going through the sets of sites on a tree."""

    units: _ScannedUnitTable
    site_rows: Integers  # by site: its row in the tree
    is_taken: Flags  # by site
    solo_gains: FloatRows  # [unit, site]
    gains: FloatRows  # [unit, site], beside the earlier units at their sites
    is_left_out: Flags  # by axis
    factors: FloatRows  # [axis, load case], on the units that act on the axis
    path_weights: FloatRows  # [axis, row of the first load case], summed over the load cases
    shared_weights: Floats  # by row: the path weight that it shares with one site
    kept_columns: FloatBlocks  # [axis, slot, site]: columns of R on this tree
    site_of_slot: IntegerRows  # [axis, slot], or −1
    # [axis, level, site]: π and the diagonal of R as the elimination leaves them, and its factor.
    potentials: FloatBlocks
    weights: FloatBlocks
    columns: FloatBlocks


def new_scan(sizer: Sizer) -> Scan:
    """Allocate a scan, and work out which units act on each axis."""
    units = _scanned_units(sizer)
    factors = np.ones((2, len(sizer.tree.factors)))
    is_left_out = np.zeros(2, dtype=bool)
    for axis in (_REAL, _IMAG):
        follows_profile = sizer.kinds["follows_profile"][units["high"][:, axis] > 0]
        if follows_profile.all():
            factors[axis] = sizer.tree.factors
        elif follows_profile.any() and (sizer.tree.factors != 1).any():
            is_left_out[axis] = True
            units["low"][:, axis] = 0.0
            units["high"][:, axis] = 0.0
    units["level"][1:] = np.cumsum(units["high"] > 0, axis=0)[:-1]

    site_count = len(sizer.site_nodes)
    most_rows = len(sizer.tree.row_of_node) + 1
    slot_count = min(site_count, _MOST_KEPT_COLUMNS)
    by_axis_level_and_site = (2, len(units), site_count)
    return Scan(
        units=units,
        site_rows=np.zeros(site_count, dtype=np.int64),
        is_taken=np.zeros(site_count, dtype=bool),
        solo_gains=np.zeros((len(units), site_count)),
        gains=np.zeros((len(units), site_count)),
        is_left_out=is_left_out,
        factors=factors,
        path_weights=np.zeros((2, most_rows)),
        shared_weights=np.zeros(most_rows),
        kept_columns=np.zeros((2, slot_count, site_count)),
        site_of_slot=np.zeros((2, slot_count), dtype=np.int64),
        potentials=np.zeros(by_axis_level_and_site),
        weights=np.zeros(by_axis_level_and_site),
        columns=np.zeros(by_axis_level_and_site),
    )


def _scanned_units(sizer: Sizer) -> _ScannedUnitTable:
    """Work out each unit's sites, and the range of its injection on each axis."""
    kinds = sizer.kinds
    units = np.zeros(len(kinds), _SCANNED_UNIT)
    most_injected = kinds["direction"] * kinds["most"] * sizer.capability["rotation"]
    units["high"][:, _REAL] = most_injected.real
    if sizer.capability["moves_imag"][0]:
        units["high"][:, _IMAG] = most_injected.imag
    has_free_power_factor = kinds["most_free"] > 0
    units["low"][has_free_power_factor, _IMAG] = -np.inf
    units["high"][has_free_power_factor, _IMAG] = np.inf

    is_new = kinds["own_site"] == NOWHERE
    units["first_site"] = np.where(is_new, 0, kinds["own_site"])
    units["end_site"] = np.where(is_new, sizer.notes["open_site_count"], kinds["own_site"] + 1)
    is_of_same_kind = kinds["is_generator"][1:] == kinds["is_generator"][:-1]
    units["follows_its_kind"][1:] = is_of_same_kind & is_new[:-1]
    for unit in range(len(units)):
        units["ends_with_its_kind"][unit] = units["follows_its_kind"][unit + 1 :].all()
    return units


@kernel
def scan_trees(sizer: Sizer, scan: Scan, states: SwitchStateRows, with_sites: bool) -> bool:
    """Cut off or size every set of sites on some configurations. Return whether time sufficed.

    The sizer keeps any better placement, and as `unproven` the least bound that stayed below the
    cutoff. Without `with_sites`, each tree gets only one quick bound, which holds for any sites.
    """
    notes = sizer.notes[0]
    capability = sizer.capability[0]
    tree = sizer.tree
    for number in range(len(states)):
        state = states[number]  # Iterating would give `grow` a row of an undeclared type.
        if spent(sizer):
            return False
        if not lay_out(tree, state) or not narrow_voltages(tree, capability, notes.cutoff):
            continue
        loss_by_axis = set_up_quadratic(tree, capability.rotation) * (1 - _ROUNDING)
        correction = quadratic_correction(tree, capability, notes.cutoff)
        # At best, the units remove all the loss on the axes that they act on.
        for_any_sites = correction
        if not capability.moves_real:
            for_any_sites += loss_by_axis.real
        if not capability.moves_imag:
            for_any_sites += loss_by_axis.imag
        if not with_sites:
            notes.unproven = min(notes.unproven, for_any_sites)
        elif for_any_sites < notes.cutoff:
            list_limits(tree)
            _credit_axes_left_out(scan, loss_by_axis)
            _scan_sites(sizer, scan, state, correction + loss_by_axis.real + loss_by_axis.imag)
    return not spent(sizer)


@inner
def _credit_axes_left_out(scan: Scan, loss_by_axis: complex) -> None:
    """Count all the loss on an axis that is not scanned as gained, before the first unit."""
    gain = scan.is_left_out[_REAL] * loss_by_axis.real + scan.is_left_out[_IMAG] * loss_by_axis.imag
    scan.units[0].earlier_gain = gain
    scan.units[0].earlier_solo_gain = gain


@inner
def _scan_sites(sizer: Sizer, scan: Scan, state: SwitchStates, without_units: float) -> None:
    """Go depth first through the sets of sites on the tree that is laid out for `state`.

    `without_units` is the tree's pruning bound before the units' gain is taken off.
    """
    notes = sizer.notes[0]
    notes.cut = -np.inf  # A cut holds for one tree only.
    _start_elimination(sizer, scan)
    _find_solo_gains(sizer.tree, scan)
    last_unit = len(scan.units) - 1
    unit = as_int(0)
    first_untried = as_int(0)
    while not spent(sizer):
        site = _next_site(scan, unit, first_untried, without_units - notes.cutoff)
        if site < 0:
            if unit == 0:
                return
            unit -= 1
            scan.is_taken[sizer.sites[unit]] = False
            first_untried = sizer.sites[unit] + 1
            continue
        sizer.sites[unit] = site
        first_untried = site + 1
        if unit == last_unit:
            _examine_sites(sizer, state, without_units)
        else:
            _take_site(sizer, scan, unit, site)
            unit += 1
            if not scan.units[unit].follows_its_kind:
                first_untried = 0


@inner
def _start_elimination(sizer: Sizer, scan: Scan) -> None:
    """Fill level 0 with each site's potentials and path weight on the tree, with no site taken."""
    tree = sizer.tree
    for site in range(len(scan.site_rows)):
        scan.site_rows[site] = tree.row_of_node[sizer.site_nodes[site]]
        scan.is_taken[site] = False
    for axis in range(2):
        for slot in range(scan.site_of_slot.shape[1]):
            scan.site_of_slot[axis, slot] = -1
        largest_weight = _sum_path_weights(tree, scan, axis)
        for site in range(len(scan.site_rows)):
            site_row = scan.site_rows[site]
            potential = 0j
            for load_case in range(len(tree.shares)):
                bounds = tree.row_bounds[row_in_case(tree, site_row, load_case)]
                potential += scan.factors[axis, load_case] * bounds.potential
            scan.potentials[axis, 0, site] = potential.real if axis == _REAL else potential.imag
            weight = scan.path_weights[axis, site_row]
            scan.weights[axis, 0, site] = weight + _EXTRA_WEIGHT_SHARE * largest_weight


@inner
def _sum_path_weights(tree: RadialTree, scan: Scan, axis: int) -> float:
    """Add up each node's path weights on an axis over the load cases, and return the largest."""
    largest_weight = _LEAST_WEIGHT
    for i in range(1, tree.summary[0].rows_per_case + 1):  # Row 0 stands for the sources.
        weight = 0.0
        for load_case in range(len(tree.shares)):
            bounds = tree.row_bounds[row_in_case(tree, i, load_case)]
            weight += scan.factors[axis, load_case] ** 2 * bounds.path_weight
        scan.path_weights[axis, i] = weight
        largest_weight = max(largest_weight, weight)
    return largest_weight


@inner
def _find_solo_gains(tree: RadialTree, scan: Scan) -> None:
    """Work out what each unit gains alone at each site, and the most that the later ones can.

    Injections of one sign only get in each other's way. Those of both signs may help each other,
    and then no solo gain is a bound.
    """
    absorbing_may_pay = _absorbing_may_pay(tree)
    later_solo_gain = 0.0
    for unit in range(len(scan.units) - 1, -1, -1):
        scanned = scan.units[unit]
        scanned.may_help_others = absorbing_may_pay and scanned.low[_IMAG] < 0
        _fill_gains(scan, unit, as_int(0), scanned.first_site)
        best_gain = 0.0
        for site in range(scanned.first_site, scanned.end_site):
            gain = np.inf if scanned.may_help_others else scan.gains[unit, site]
            scan.solo_gains[unit, site] = gain
            best_gain = max(best_gain, gain)
        scanned.later_solo_gain = later_solo_gain
        later_solo_gain += best_gain
    scan.units[0].later_gain = _later_gain(scan, as_int(0), scan.units[0].first_site)


@inner
def _absorbing_may_pay(tree: RadialTree) -> bool:
    """Tell whether a unit may absorb reactive power at the quadratic's minimum.

    By the maximum principle none does in a single load case, if every row draws reactive power.
    """
    may_pay = len(tree.shares) > 1
    for i in range(1, tree.summary[0].row_count):
        may_pay |= tree.row_bounds[i].injected.imag < 0
    return may_pay


@inner
def _later_gain(scan: Scan, unit: int, first_site: int) -> float:
    """Return the most that the units after one can add to its gain, beside those before it.

    The unit's own `gains` must be filled from `first_site` on, which is the first it may take.
    """
    total = 0.0
    best_gain = 0.0
    for later in range(unit + 1, len(scan.units)):
        scanned = scan.units[later]
        if scanned.may_help_others or scan.units[unit].may_help_others:
            return np.inf
        if not scanned.follows_its_kind:
            _fill_gains(scan, later, unit, scanned.first_site)
            best_gain = _largest(scan.gains[later, scanned.first_site : scanned.end_site])
        elif later == unit + 1:
            best_gain = _largest(scan.gains[unit, first_site + 1 : scanned.end_site])
        total += best_gain
    return total


@inner
def _largest(gains: Floats) -> float:
    """Return the largest of some gains, or 0 if there is none."""
    largest = 0.0
    for i in range(len(gains)):
        largest = max(largest, gains[i])
    return largest


@inner
def _fill_gains(scan: Scan, unit: int, first_unplaced: int, first_site: int) -> None:
    """Work out a unit's `gains` from a site on, beside the units before `first_unplaced`."""
    scanned = scan.units[unit]
    gains = scan.gains[unit, first_site : scanned.end_site]
    for i in range(len(gains)):
        gains[i] = 0.0
    for axis in range(2):
        low = scanned.low[axis]
        high = scanned.high[axis]
        if high > 0:
            level = scan.units[first_unplaced].level[axis]
            potentials = scan.potentials[axis, level, first_site:]
            weights = scan.weights[axis, level, first_site:]
            for i in range(len(gains)):
                gains[i] += _gain_on_axis(potentials[i], weights[i], low, high)


@inner
def _gain_on_axis(potential: float, weight: float, low: float, high: float) -> float:
    """Return the most that 2 · potential · size − weight · size² can be, for low ≤ size ≤ high."""
    size = min(max(potential / weight, low), high)
    return size * (2 * potential - weight * size)


@inner
def _next_site(scan: Scan, unit: int, first_site: int, needed_gain: float) -> int:
    """Return a unit's next free site at which all units could reach the needed gain, or -1.

    The search starts at `first_site`. A site is tested by the solo gains, and by the joint gain of
    the units so far, with the most that the later ones can add.
    """
    scanned = scan.units[unit]
    needed_solo_gain = needed_gain - scanned.earlier_solo_gain - scanned.later_solo_gain
    needed_own_gain = needed_gain - scanned.earlier_gain - scanned.later_gain
    for site in range(max(first_site, scanned.first_site), scanned.end_site):
        if scan.gains[unit, site] < needed_own_gain or scan.is_taken[site]:
            continue
        if scan.solo_gains[unit, site] < needed_solo_gain:
            continue
        return site
    return -1


@inner
def _take_site(sizer: Sizer, scan: Scan, unit: int, site: int) -> None:
    """Put a unit that is not the last at a site, and hand the gains so far on to the next unit."""
    scanned = scan.units[unit]
    following = scan.units[unit + 1]
    following.earlier_solo_gain = scanned.earlier_solo_gain + scan.solo_gains[unit, site]
    following.earlier_gain = scanned.earlier_gain
    first_needed = site + 1 if scanned.ends_with_its_kind else 0
    for axis in range(2):
        if scanned.high[axis] > 0:
            of_site = scan.kept_columns[axis, _keep_column(sizer.tree, scan, axis, site)]
            level = scanned.level[axis]
            following.earlier_gain += _eliminate(scan, of_site, axis, level, site, first_needed)
    scan.is_taken[site] = True
    first_site = site + 1 if following.follows_its_kind else following.first_site
    _fill_gains(scan, unit + 1, unit + 1, first_site)
    following.later_gain = _later_gain(scan, unit + 1, first_site)


@inner
def _keep_column(tree: RadialTree, scan: Scan, axis: int, site: int) -> int:
    """Return the slot that holds a site's column of R. The site comes again in many sets."""
    slot = site % _MOST_KEPT_COLUMNS
    column = scan.kept_columns[axis, slot]
    if scan.site_of_slot[axis, slot] != site:
        scan.site_of_slot[axis, slot] = site
        _find_shared_weights(tree, scan, axis, scan.site_rows[site])
        for other in range(len(column)):
            column[other] = scan.shared_weights[scan.site_rows[other]]
    return slot


@inner
def _find_shared_weights(tree: RadialTree, scan: Scan, axis: int, site_row: int) -> None:
    """Fill `shared_weights` with the weight that each row's path shares with a site's path."""
    rows = tree.rows
    shared = scan.shared_weights
    end_row = tree.summary[0].rows_per_case + 1
    # A row on the site's path shares all its own, and any other row what its parent does.
    for i in range(end_row):
        shared[i] = 0.0
    on_path = site_row
    while on_path:
        shared[on_path] = scan.path_weights[axis, on_path]
        on_path = as_int(rows[on_path].up)
    for i in range(1, end_row):
        shared[i] = max(shared[i], shared[rows[i].up])


@inner
def _eliminate(
    scan: Scan, of_site: Floats, axis: int, level: int, site: int, first_needed: int
) -> float:
    """Make one step of the elimination on an axis, with a site as pivot, to fill the next level.

    `of_site` is the site's column of R. Only the sites from `first_needed` on are filled. Return
    what a unit without a cap gains at the pivot, beyond the earlier units.
    """
    scale = 1 / np.sqrt(scan.weights[axis, level, site])
    scaled_potential = scan.potentials[axis, level, site] * scale

    # Each loop runs over slices from their start, which lets the compiler use vector instructions.
    shared = of_site[first_needed:]
    column = scan.columns[axis, level, first_needed:]
    for i in range(len(column)):
        column[i] = shared[i] * scale
    for earlier in range(level):
        factor = scan.columns[axis, earlier, site] * scale
        earlier_column = scan.columns[axis, earlier, first_needed:]
        for i in range(len(column)):
            column[i] -= factor * earlier_column[i]

    potentials = scan.potentials[axis, level, first_needed:]
    weights = scan.weights[axis, level, first_needed:]
    next_potentials = scan.potentials[axis, level + 1, first_needed:]
    next_weights = scan.weights[axis, level + 1, first_needed:]
    for i in range(len(column)):
        next_potentials[i] = potentials[i] - scaled_potential * column[i]
        next_weights[i] = max(weights[i] - column[i] ** 2, _LEAST_WEIGHT)
    return scaled_potential * scaled_potential


@inner
def _examine_sites(sizer: Sizer, state: SwitchStates, without_units: float) -> None:
    """Try the slower bounds on the sizer's current sites, and size the units if none cuts them off.

    `without_units` is the pruning bound of the tree for `state`, before the gain is taken off.
    """
    notes = sizer.notes[0]
    reset_sizes(sizer)
    if _last_cut_rules_out(sizer):
        return
    bound = without_units - pruning_gain(sizer)
    if not _pruning_holds_within_caps(sizer):
        bound = -np.inf
    if bound >= notes.cutoff:
        return
    unproven = size_units(sizer, state, notes.most_boxes)
    notes.unproven = min(notes.unproven, max(unproven, bound))


@inner
def _last_cut_rules_out(sizer: Sizer) -> bool:
    """Tell whether the cut from this tree's last sizing also rules out the current sites.

    The cut is affine in the injections, with the rows' prices as its slopes. It bounds the loss,
    or else the limits' excess, which must not be positive.
    """
    tree = sizer.tree
    notes = sizer.notes[0]
    if notes.cut == -np.inf:
        return False
    for size in sizer.sizes:
        size.slope = 0.0
        for load_case in range(len(tree.shares)):
            price = tree.row_bounds[row_in_case(tree, size.row, load_case)].price
            size.slope -= (price * direction_in_case(tree, size, load_case).conjugate()).real
    threshold = notes.cutoff if notes.cut_has_loss else 0.0
    return notes.cut + least_over_sizes(sizer) > threshold


@inner
def _pruning_holds_within_caps(sizer: Sizer) -> bool:
    """Tell whether the quadratic's minimum within the caps, where the sizes now are, is a bound.

    Its correction assumes that no unit in use stands at a negative potential. That needs sizes that
    act on one axis each, and none that absorbs anywhere near its cap. The correction over
    several load cases holds for any sizes.
    """
    if len(sizer.tree.shares) > 1:
        return True
    holds = not sizer.capability[0].is_coupled
    for size in sizer.sizes:
        holds &= size.low >= 0 or size.value > size.low / 2
    return holds
