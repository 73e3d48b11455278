"""Bounds for one tree and one set of sites, from multipliers at an AC power flow.

`linearise` writes the loss, plus any multiples of the limits, as an affine function of the
sizes plus Σ c·s, where each s ≥ 0 is a current's excess over its tangent. Where every c ≥ 0, the
affine function's minimum is a bound. Any other term is charged at the most that s can be.
"""

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import TOLERANCE_PU, converge, squared
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.models.formulation.linearise import sensitivities
from hybrid_recon.models.placement.sizer import Sizer
from hybrid_recon.models.placement.tree import LIMIT_MARGIN

_MOST_SWEEPS = 200
_MOST_ENCLOSURES = 30
# The power flow in hand is no exact solution, but its currents are out by less than this share.
_FLOW_ERROR = 100 * TOLERANCE_PU


@inner
def run_flow(sizer: Sizer) -> float:
    """The loss at the sizes in hand. Takes tangents there, or at no load if the flow diverges."""
    rows, spots, facts = sizer.tree.rows, sizer.tree.spots, sizer.tree.facts[0]
    for i in range(1, facts.count):
        rows[i].load = spots[i].load
    for size in sizer.sizes:
        rows[size.row].load -= size.direction * size.value
    is_solved = sizer.notes[0].is_solved = converge(rows, facts.count, as_int(_MOST_SWEEPS))
    if not is_solved:
        converge(rows, facts.count, as_int(1))
    sizer.counters[0].evaluations += 1
    sizer.piece[0].count, loss = facts.count, facts.source_loss
    for i in range(1, facts.count):
        row, segment, work = rows[i], sizer.segments[i], sizer.work[i]
        power = row.v * row.j.conjugate()
        work.p, work.q, work.v = power.real, power.imag, squared(row.v)
        work.current = squared(row.j)
        work.slope_p = work.p / work.v if is_solved else 0.0
        work.slope_q = work.q / work.v if is_solved else 0.0
        segment.up, segment.z, segment.burden, segment.load = row.up, row.z, row.z, spots[i].load
        work.g, work.b = row.shunt.real, row.shunt.imag
        if row.current_load != 0:  # It draws in proportion to √v, so take that at its tangent.
            magnitude = np.sqrt(work.v) if is_solved else 1.0
            segment.load += row.current_load * (magnitude / 2)
            work.g += row.current_load.real / (2 * magnitude)
            work.b -= row.current_load.imag / (2 * magnitude)
        loss += row.z.real * work.current + row.leak * work.v
    return loss


@inner
def weigh_loss(sizer: Sizer, weight: float) -> float:
    """Make the function in hand this multiple of the loss. Returns its constant."""
    for i in range(1, sizer.tree.facts[0].count):
        row, work = sizer.tree.rows[i], sizer.work[i]
        work.on_p = work.on_q = 0.0
        work.on_v, work.on_current = weight * row.leak, weight * row.z.real
    return weight * sizer.tree.facts[0].source_loss


@inner
def add_limit(sizer: Sizer, number: int, weight: float) -> float:
    """Add a multiple of a limit's excess to the function in hand. Returns its constant."""
    limit = sizer.tree.limits[number]
    work = sizer.work[limit.row]
    work.on_p += weight * limit.on_p
    work.on_q += weight * limit.on_q
    work.on_v += weight * limit.on_v
    work.on_current += weight * limit.on_current
    return -weight * limit.most


@inner
def linearise(sizer: Sizer) -> float:
    """Set the sizes' slopes. Returns the affine part without units, or NaN if it is not found."""
    affine = sizer.affine[0]
    if not sensitivities(sizer.segments, sizer.piece[0], sizer.work, affine):
        return np.nan
    for size in sizer.sizes:
        work = sizer.work[size.row]
        size.slope = -work.per_p * size.direction.real - work.per_q * size.direction.imag
    return affine.y + affine.w


@inner
def least_over_sizes(sizer: Sizer) -> float:
    """The minimum of Σ slope · size. The best price for the total cap is 0 or a unit's own gain."""
    least = _least_at_price(sizer, 0.0)
    if sizer.notes[0].most_total < np.inf:
        for size in sizer.sizes:
            if size.counts_to_total and size.slope < 0:
                priced = _least_at_price(sizer, -size.slope)
                least = max(least, priced + size.slope * sizer.notes[0].most_total)
    return least


@inner
def _least_at_price(sizer: Sizer, price: float) -> float:
    total = 0.0
    for size in sizer.sizes:
        slope = size.slope + price * size.counts_to_total
        total += min(slope * size.low, slope * size.high)
    return total


@inner
def is_convex(sizer: Sizer) -> bool:
    """Whether the function in hand never falls below its affine part."""
    for i in range(1, sizer.tree.facts[0].count):
        if sizer.work[i].per_slack < 0 or _per_volt(sizer, i) > 0:
            return False
    return True


@inner
def _per_volt(sizer: Sizer, i: int) -> float:
    """How the function in hand grows with a row's voltage, through its constant current."""
    load = sizer.tree.rows[i].current_load
    return sizer.work[i].per_p * load.real + sizer.work[i].per_q * load.imag


@inner
def most_shortfall(sizer: Sizer) -> float:
    """How far the function in hand can fall below its affine part, within the ranges in hand."""
    if is_convex(sizer):
        return 0.0
    is_solved, total = sizer.notes[0].is_solved, 0.0
    if is_solved:
        _enclose(sizer)
    for i in range(1, sizer.tree.facts[0].count):
        spot, work = sizer.tree.spots[i], sizer.work[i]
        magnitude = np.sqrt(work.v) if is_solved else 1.0
        shift = spot.voltage_shift if is_solved else np.inf
        if work.per_slack < 0:  # s = |j − j₀ · v / v₀|²
            if not is_solved:
                return np.inf
            distance = spot.current_shift + np.sqrt(work.current) * shift / magnitude
            total -= work.per_slack * distance**2
        widest = max(np.sqrt(spot.v_high) - magnitude, magnitude - np.sqrt(spot.v_low))
        shift = min(shift, widest + LIMIT_MARGIN)
        total += max(_per_volt(sizer, i), 0.0) * shift**2 / (2 * magnitude)
    return total


@inner
def _enclose(sizer: Sizer) -> None:
    """Bound how far any solution's phasors lie from those in hand. Every round is valid."""
    rows, spots, count = sizer.tree.rows, sizer.tree.spots, sizer.tree.facts[0].count
    for i in range(1, count):
        spots[i].voltage_shift = np.sqrt(spots[i].v_high) + np.sqrt(sizer.work[i].v) + LIMIT_MARGIN
        spots[i].apparent_load, spots[i].most_change = np.sqrt(squared(rows[i].load)), 0.0
    for size in sizer.sizes:
        change = max(size.high - size.value, size.value - size.low)
        spots[size.row].most_change += np.sqrt(squared(size.direction)) * change
    for _ in range(_MOST_ENCLOSURES):
        for i in range(1, count):
            spots[i].current_shift = _most_drawn_shift(sizer, i)
        for i in range(count - 1, 0, -1):
            spots[rows[i].up].current_shift += spots[i].current_shift
        is_shrinking = False
        for i in range(1, count):
            shift = spots[rows[i].up].voltage_shift
            shift += np.sqrt(squared(rows[i].z)) * spots[i].current_shift
            is_shrinking |= shift < 0.9 * spots[i].voltage_shift
            spots[i].voltage_shift = min(spots[i].voltage_shift, shift)
        if not is_shrinking:
            return


@inner
def _most_drawn_shift(sizer: Sizer, i: int) -> float:
    row, spot, magnitude = sizer.tree.rows[i], sizer.tree.spots[i], np.sqrt(sizer.work[i].v)
    shift = spot.voltage_shift + _FLOW_ERROR
    lowest = max(np.sqrt(spot.v_low) - LIMIT_MARGIN, magnitude - shift)
    per_shift = spot.apparent_load / (lowest * magnitude) + np.sqrt(squared(row.shunt))
    per_shift += np.sqrt(squared(row.current_load) / (lowest * magnitude))
    return spot.most_change / lowest + per_shift * shift
