"""Bounds for one tree and one set of sites, from tangents at an AC power flow.

The *Lagrangian* is a multiple of the loss, plus any multiples of the limits' excesses. It is linear
in each row's flows P and Q, squared voltage v and squared current ℓ, and its coefficients are the
`on_…` fields of `sizer.work`. `linearise` rewrites it as an affine function of the units' sizes
plus Σ c·s, where each s ≥ 0 is the excess of a row's ℓ over its tangent, and c is its `per_slack`.

Where every c ≥ 0, the affine function's minimum over the sizes' ranges is a bound. Any other term
is charged at the most that s can be. See step 3 of "How it is proven" in docs/placing.md.

The tree has a row for each node, parents first, and row 0 stands for the sources. Over several
load cases it has those rows for each, and the loss is their mean over time.
"""

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import TOLERANCE_PU, converge, squared
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.models.formulation.linearise import sensitivities
from hybrid_recon.models.placement.sizer import Sizer, direction_in_case
from hybrid_recon.models.placement.tree import LIMIT_MARGIN, row_in_case

_MOST_SWEEPS = 200
_MOST_SHIFT_ROUNDS = 30
_WORTHWHILE_SHRINKING = 0.9  # Another round follows if some shift fell below this share of itself.
# A converged power flow is no exact solution, but its currents are out by less than this share.
_FLOW_ERROR = 100 * TOLERANCE_PU


@inner
def run_flow(sizer: Sizer) -> float:
    """Run the AC power flow at the current sizes, take tangents there, and return the loss."""
    rows = sizer.tree.rows
    summary = sizer.tree.summary[0]
    for i in range(1, summary.row_count):
        rows[i].load = sizer.tree.row_bounds[i].load
    for size in sizer.sizes:
        for load_case in range(len(sizer.tree.shares)):
            row = rows[row_in_case(sizer.tree, size.row, load_case)]
            row.load -= direction_in_case(sizer.tree, size, load_case) * size.value
    is_solved = converge(rows, summary.row_count, as_int(_MOST_SWEEPS))
    if not is_solved:
        converge(rows, summary.row_count, as_int(1))  # One sweep leaves finite figures.
    sizer.notes[0].is_solved = is_solved
    sizer.counters[0].evaluations += 1

    sizer.piece[0].count = summary.row_count
    loss = summary.source_loss
    for i in range(1, summary.row_count):
        _take_tangents(sizer, i, is_solved)
        of_row = rows[i].z.real * sizer.work[i].current + rows[i].leak * sizer.work[i].v
        loss += sizer.tree.row_bounds[i].share * of_row
    return loss


@inner
def _take_tangents(sizer: Sizer, row_index: int, is_solved: bool) -> None:
    """Copy a row and its power flow into the form that `linearise` reads.

    Tangents are valid wherever they touch. If the power flow diverged, they touch at no load.
    """
    row = sizer.tree.rows[row_index]
    work = sizer.work[row_index]
    power = row.v * row.j.conjugate()
    work.p = power.real
    work.q = power.imag
    work.v = squared(row.v)
    work.current = squared(row.j)
    work.slope_p = work.p / work.v if is_solved else 0.0
    work.slope_q = work.q / work.v if is_solved else 0.0
    work.g = row.shunt.real
    work.b = row.shunt.imag

    segment = sizer.segments[row_index]
    segment.up = row.up
    segment.z = row.z
    segment.burden = row.z
    segment.load = sizer.tree.row_bounds[row_index].load
    if row.current_load != 0:
        # It draws in proportion to √v, whose tangent at the magnitude m is m / 2 + v / 2m.
        magnitude = np.sqrt(work.v) if is_solved else 1.0
        segment.load += row.current_load * (magnitude / 2)
        work.g += row.current_load.real / (2 * magnitude)
        work.b -= row.current_load.imag / (2 * magnitude)


@inner
def start_lagrangian(sizer: Sizer, loss_weight: float) -> float:
    """Make the Lagrangian a multiple of the loss alone, and return its constant term."""
    summary = sizer.tree.summary[0]
    for i in range(1, summary.row_count):
        row = sizer.tree.rows[i]
        work = sizer.work[i]
        work.on_p = work.on_q = 0.0
        weight = loss_weight * sizer.tree.row_bounds[i].share
        work.on_v = weight * row.leak
        work.on_current = weight * row.z.real
    return loss_weight * summary.source_loss


@inner
def add_limit(sizer: Sizer, limit_index: int, multiplier: float) -> float:
    """Add a multiple of a limit's excess to the Lagrangian, and return that term's constant."""
    limit = sizer.tree.limits[limit_index]
    work = sizer.work[limit.row]
    work.on_p += multiplier * limit.on_p
    work.on_q += multiplier * limit.on_q
    work.on_v += multiplier * limit.on_v
    work.on_current += multiplier * limit.on_current
    return -multiplier * limit.most


@inner
def linearise(sizer: Sizer) -> float:
    """Set each size's `slope` in the Lagrangian's affine function, and return its value at 0.

    That value lacks the constants that `start_lagrangian` and `add_limit` returned. It is NaN if
    the adjoint sweep, which finds the coefficients, does not converge.
    """
    affine = sizer.affine[0]
    if not sensitivities(sizer.segments, sizer.piece[0], sizer.work, affine):
        return np.nan
    for size in sizer.sizes:
        size.slope = 0.0
        for load_case in range(len(sizer.tree.shares)):
            work = sizer.work[row_in_case(sizer.tree, size.row, load_case)]
            direction = direction_in_case(sizer.tree, size, load_case)
            size.slope -= work.per_p * direction.real + work.per_q * direction.imag
    return affine.y + affine.w  # the constant term, and that of the root's voltage, which is 1


@inner
def least_over_sizes(sizer: Sizer) -> float:
    """Return the minimum of Σ slope · size, within the ranges and the cap on the generators' total.

    Any price on that cap gives a lower bound. The best is 0, or what one generator gains per unit.
    """
    most_total = sizer.notes[0].most_total
    least = _least_at_price(sizer, 0.0)
    if most_total < np.inf:
        for size in sizer.sizes:
            if size.counts_to_total and size.slope < 0:
                price = -size.slope
                least = max(least, _least_at_price(sizer, price) - price * most_total)
    return least


@inner
def _least_at_price(sizer: Sizer, price: float) -> float:
    """Return the minimum of Σ slope · size within the ranges, if generation also costs a price."""
    total = 0.0
    for size in sizer.sizes:
        slope = size.slope + price if size.counts_to_total else size.slope
        total += min(slope * size.low, slope * size.high)
    return total


@inner
def is_convex(sizer: Sizer) -> bool:
    """Tell whether the Lagrangian never falls below its affine function."""
    for i in range(1, sizer.tree.summary[0].row_count):
        if sizer.work[i].per_slack < 0 or _slope_in_magnitude(sizer, i) > 0:
            return False
    return True


@inner
def _slope_in_magnitude(sizer: Sizer, row_index: int) -> float:
    """Return how the Lagrangian grows with a row's √v, through its constant-current load.

    √v lies below its tangent, so a positive slope takes the Lagrangian below its affine function.
    """
    load = sizer.tree.rows[row_index].current_load
    work = sizer.work[row_index]
    return work.per_p * load.real + work.per_q * load.imag


@inner
def most_shortfall(sizer: Sizer) -> float:
    """Return how far the Lagrangian can fall below its affine function, within the sizes' ranges.

    Let J₀ and V₀ be a row's phasors in the last power flow. Its ℓ exceeds the tangent by
    s = |J − J₀ V / V₀|², and |V| falls short of its tangent by (|V| − |V₀|)² / 2|V₀|. Both are
    bounded by how far J and V can shift.
    """
    if is_convex(sizer):
        return 0.0
    is_solved = sizer.notes[0].is_solved
    if is_solved:
        _bound_shifts(sizer)
    shortfall = 0.0
    for i in range(1, sizer.tree.summary[0].row_count):
        bounds = sizer.tree.row_bounds[i]
        work = sizer.work[i]
        magnitude = np.sqrt(work.v) if is_solved else 1.0
        voltage_shift = bounds.voltage_shift if is_solved else np.inf
        if work.per_slack < 0:
            if not is_solved:
                return np.inf
            distance = bounds.current_shift + np.sqrt(work.current) * voltage_shift / magnitude
            shortfall -= work.per_slack * distance**2
        to_upper_limit = np.sqrt(bounds.v_high) - magnitude
        to_lower_limit = magnitude - np.sqrt(bounds.v_low)
        magnitude_shift = min(voltage_shift, max(to_upper_limit, to_lower_limit) + LIMIT_MARGIN)
        shortfall += max(_slope_in_magnitude(sizer, i), 0.0) * magnitude_shift**2 / (2 * magnitude)
    return shortfall


@inner
def _bound_shifts(sizer: Sizer) -> None:
    """Bound how far the phasors of any solution within the ranges lie from the last power flow's.

    At first a voltage may be anywhere within its upper limit. By Kirchhoff's laws, the voltages'
    shifts bound the currents', and those the voltages' again. The bounds hold after every round.
    """
    rows = sizer.tree.rows
    row_bounds = sizer.tree.row_bounds
    row_count = sizer.tree.summary[0].row_count
    for i in range(1, row_count):
        bounds = row_bounds[i]
        bounds.voltage_shift = np.sqrt(bounds.v_high) + np.sqrt(sizer.work[i].v) + LIMIT_MARGIN
        bounds.apparent_load = np.sqrt(squared(rows[i].load))
        bounds.most_change = 0.0
    for size in sizer.sizes:
        change = max(size.high - size.value, size.value - size.low)
        for load_case in range(len(sizer.tree.shares)):
            bounds = row_bounds[row_in_case(sizer.tree, size.row, load_case)]
            direction = direction_in_case(sizer.tree, size, load_case)
            bounds.most_change += np.sqrt(squared(direction)) * change

    for _ in range(_MOST_SHIFT_ROUNDS):
        for i in range(1, row_count):
            row_bounds[i].current_shift = _most_shift_of_drawn_current(sizer, i)
        for i in range(row_count - 1, 0, -1):
            row_bounds[rows[i].up].current_shift += row_bounds[i].current_shift
        is_shrinking = False
        for i in range(1, row_count):
            bounds = row_bounds[i]
            shift = row_bounds[rows[i].up].voltage_shift
            shift += np.sqrt(squared(rows[i].z)) * bounds.current_shift
            is_shrinking |= shift < _WORTHWHILE_SHRINKING * bounds.voltage_shift
            bounds.voltage_shift = min(bounds.voltage_shift, shift)
        if not is_shrinking:
            return


@inner
def _most_shift_of_drawn_current(sizer: Sizer, row_index: int) -> float:
    """Bound how far the current that one row draws can lie from that of the last power flow.

    Its units may change their power. And as its voltage shifts, so do the currents of its constant
    power, of its shunt, and of its constant current, which turns with the voltage's angle.
    """
    row = sizer.tree.rows[row_index]
    bounds = sizer.tree.row_bounds[row_index]
    magnitude = np.sqrt(sizer.work[row_index].v)
    voltage_shift = bounds.voltage_shift + _FLOW_ERROR
    lowest = max(np.sqrt(bounds.v_low) - LIMIT_MARGIN, magnitude - voltage_shift)
    per_shift = bounds.apparent_load / (lowest * magnitude) + np.sqrt(squared(row.shunt))
    per_shift += np.sqrt(squared(row.current_load) / (lowest * magnitude))
    return bounds.most_change / lowest + per_shift * voltage_shift
