"""Linear under-estimates of what a piece does, valid for every AC solution.

DistFlow for the edge that feeds a segment, with P and Q at its far end and squared voltages v:

    far_gain · v = near_gain · v_up − 2(rP + xQ) − |z|²ℓ,      ℓ = (P² + Q²) / (far_gain · v)

The second law is convex, so ℓ = tangent + s with s ≥ 0, for a tangent at any point. All else is
linear. Any linear function f of the piece therefore equals an affine function of its inputs
plus Σ c·s, and `sensitivities` finds those coefficients. See docs/bound.md.

A segment's `unsure_load` enters in the same way, times a share t between 0 and 1.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import Array, Holds
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.pieces import PieceTable, SegmentTable

# What a piece puts out, in the order of a group's columns, and then what it must keep ≤ 0.
# From AMP_KM on, the outputs are convex, and f is a tangent that bounds them from below only.
LOSS, REACTIVE, SHUNTED, DROP, AMP_KM, SUM_DEVIATION, SQUARED_DEVIATION, LOAD_BALANCE = range(8)
OUTPUTS = 8
TOO_LOW, TOO_HIGH, CURRENT, TRANSIT, BACKFLOW = range(OUTPUTS, OUTPUTS + 5)
NOTHING = -1

_LOWEST_TANGENT_V = 0.1
_CONVERGED = 1e-13

WORK = record(
    leak="f8",  # conductance that counts as loss
    g="f8",
    b="f8",
    p="f8",
    q="f8",
    v="f8",
    current="f8",  # squared
    slope_p="f8",  # the tangent is 2·slope_p·P + 2·slope_q·Q − (slope_p² + slope_q²)·u
    slope_q="f8",
    # The weights of f, and the multipliers of the four equations.
    on_p="f8",
    on_q="f8",
    on_v="f8",
    on_current="f8",
    per_p="f8",
    per_q="f8",
    per_v="f8",
    per_slack="f8",
    loss_per_slack="f8",
    pull="f8",
)
WorkTable = Annotated[Array, Holds(WORK)]

# Pieces that share their outputs, and the column of each output.
GROUP = record(first="i4", end="i4", column=("i4", OUTPUTS))
GroupTable = Annotated[Array, Holds(GROUP)]
AFFINE = record(y="f8", w="f8", p="f8", q="f8")
AffineTable = Annotated[Array, Holds(AFFINE)]


@inner
def gather_shunts(segments: Array, piece: Any, work: Array) -> None:
    """Add up the admittances at each segment."""
    for i in range(piece.count):
        segment, row = segments[piece.first + i], work[i]
        shunt = segment.far_shunt + (piece.open_shunt if i == piece.last else 0j)
        row.leak, row.g, row.b = shunt.real, shunt.real, shunt.imag + segment.bus_shunt.imag
        row.g += segment.bus_shunt.real
        if i:
            work[segment.up].leak += segment.near_shunt.real
            work[segment.up].g += segment.near_shunt.real
            work[segment.up].b += segment.near_shunt.imag


@inner
def settle(segments: Array, piece: Any, work: Array, v: float, flow: complex) -> None:
    """Run the piece's own power flow, to find where to take tangents. Any point is valid."""
    gather_shunts(segments, piece, work)
    for i in range(piece.count):
        segment = segments[piece.first + i]
        work[i].v = work[segment.up].v * segment.near_gain / segment.far_gain if i else v
    for _ in range(20):
        for i in range(piece.count):
            load, row = segments[piece.first + i].load + (flow if i == piece.last else 0j), work[i]
            row.p, row.q = load.real + row.g * row.v, load.imag - row.b * row.v
        for i in range(piece.count - 1, 0, -1):
            segment, row = segments[piece.first + i], work[i]
            u = 1.0 if piece.lossless else max(segment.far_gain * row.v, _LOWEST_TANGENT_V)
            most = 2 * segment.most_current
            row.slope_p = min(max(row.p / u, -most), most)
            row.slope_q = min(max(row.q / u, -most), most)
            row.current = (row.slope_p * row.slope_p + row.slope_q * row.slope_q) * u
            work[segment.up].p += row.p + segment.burden.real * row.current
            work[segment.up].q += row.q + segment.burden.imag * row.current
        change = 0.0
        for i in range(1, piece.count):
            segment, row = segments[piece.first + i], work[i]
            r, x = segment.z.real, segment.z.imag
            drop = 2 * (r * row.p + x * row.q) + squared(segment.burden) * row.current
            new = max((segment.near_gain * work[segment.up].v - drop) / segment.far_gain, 0.0)
            change, row.v = max(change, abs(new - row.v)), new
        if change < 1e-8:
            break


@inner
def highest_allowed(segments: Array, piece: Any, where: int) -> float:
    """The upper limit of a segment's squared voltage, by its own limit or by an open cable's."""
    return min(
        segments[piece.first + where].v_high, piece.open_v_high if where == piece.last else np.inf
    )


@inner
def weigh(segments: Array, piece: Any, work: Array, what: int, where: int, transit: float) -> float:
    """Set the weights of f to an output, or to a limit at one segment. Returns f's constant."""
    constant = 0.0
    for i in range(piece.count):
        segment, row = segments[piece.first + i], work[i]
        row.on_p = row.on_q = row.on_v = row.on_current = 0.0
        if what == LOSS:
            row.on_v, row.on_current = row.leak, segment.z.real
        elif what == REACTIVE:
            row.on_v, row.on_current = -row.b, segment.burden.imag
        elif what == SHUNTED:
            row.on_v = row.g if piece.lossless else row.g - row.leak
        elif what == AMP_KM and i:
            # |I| = |S| / √u, and |S| is at least its projection on any direction.
            size = np.sqrt(row.p * row.p + row.q * row.q) + 1e-12
            weight = segment.amp_km / (size * np.sqrt(segment.far_gain * segment.v_top))
            row.on_p, row.on_q = weight * row.p, weight * row.q
        elif what == LOAD_BALANCE:
            row.on_current = segment.load_balance
        elif what == SUM_DEVIATION or what == SQUARED_DEVIATION:
            at_zero, row.on_v = _deviation_tangent(segment, max(row.v, _LOWEST_TANGENT_V), what)
            constant += at_zero
    segment, row = segments[piece.first + where], work[where]
    if what == DROP:
        work[piece.last].on_v = -1.0
        return piece.far_top
    if what == TOO_LOW or what == TOO_HIGH:
        row.on_v = -1.0 if what == TOO_LOW else 1.0
        return segment.v_low if what == TOO_LOW else -highest_allowed(segments, piece, where)
    if what == CURRENT:
        row.on_current = 1 / segment.most_current**2
        return -1.0
    if what == TRANSIT or what == BACKFLOW:
        row.on_p = (1.0 if what == TRANSIT else -1.0) / transit
        row.on_current = 0.0 if what == TRANSIT else -segment.z.real / transit
        return -1.0
    return constant


@inner
def _deviation_tangent(segment: Any, v: float, what: int) -> tuple[float, float]:
    """A line in v below the deviation of a segment's buses: its value at 0, and its slope.

    (1 − √v)² and 1 − √v are convex. Above 1 pu, √v − 1 lies above its chord to the highest v.
    """
    root = np.sqrt(v)
    if what == SQUARED_DEVIATION:
        return segment.buses * (1 - root), segment.buses * (1 - 1 / root)
    if v <= 1:
        return segment.buses * (1 - root / 2), -segment.buses / (2 * root)
    slope = segment.buses / (1 + np.sqrt(max(segment.v_top, 1.0)))
    return -slope, slope


@inner
def value_of(piece: Any, work: Array) -> float:
    """f at the settled point, without its constant."""
    total = work[0].on_v * work[0].v
    for i in range(1, piece.count):
        row = work[i]
        total += row.on_p * row.p + row.on_q * row.q + row.on_v * row.v
        total += row.on_current * row.current
    return total


@inner
def sensitivities(segments: Array, piece: Any, work: Array, out: Any) -> bool:
    """Solve the adjoint equations by sweeps. The result is valid only if they converge."""
    for i in range(piece.count):
        work[i].per_p = work[i].per_q = work[i].per_v = work[i].per_slack = 0.0
    for _ in range(60):
        change = size = 0.0
        work[0].pull = work[0].on_v
        for i in range(1, piece.count):
            segment, row = segments[piece.first + i], work[i]
            r, x, up = segment.z.real, segment.z.imag, work[segment.up]
            passed_on = segment.burden.real * up.per_p + segment.burden.imag * up.per_q
            row.per_slack = row.on_current + passed_on - squared(segment.burden) * row.per_v
            row.per_p = row.on_p + up.per_p + 2 * (row.slope_p * row.per_slack - r * row.per_v)
            row.per_q = row.on_q + up.per_q + 2 * (row.slope_q * row.per_slack - x * row.per_v)
            steepness = (
                0.0 if piece.lossless else segment.far_gain * (row.slope_p**2 + row.slope_q**2)
            )
            row.pull = row.on_v + row.g * row.per_p - row.b * row.per_q - steepness * row.per_slack
        for i in range(piece.count - 1, 0, -1):
            segment, row = segments[piece.first + i], work[i]
            new = row.pull / segment.far_gain
            change, size = change + abs(new - row.per_v), size + abs(new)
            row.per_v = new
            work[segment.up].pull += segment.near_gain * new
        if change <= _CONVERGED * size:
            out.y, out.w = 0.0, work[0].pull
            out.p, out.q = work[piece.last].per_p, work[piece.last].per_q
            for i in range(1, piece.count):
                load, row = segments[piece.first + i].load, work[i]
                out.y += row.per_p * load.real + row.per_q * load.imag
                if piece.lossless:
                    out.y -= (row.slope_p**2 + row.slope_q**2) * row.per_slack
            return size < 1e100
    return False


@inner
def most_slack(segment: Any, row: Any) -> float:
    """The largest that s can be: s = |I − slope · √u|², and both terms are bounded."""
    slope = np.sqrt(row.slope_p**2 + row.slope_q**2)
    return (segment.most_current + slope * np.sqrt(segment.far_gain * segment.v_top)) ** 2


@inner
def per_unsure_load(segment: Any, row: Any, what: int) -> float:
    """How much f rises if a segment draws all of its unsure load."""
    per_p = row.per_p + (1.0 if what == SHUNTED else 0.0)
    per_q = row.per_q + (1.0 if what == REACTIVE else 0.0)
    return per_p * segment.unsure_load.real + per_q * segment.unsure_load.imag


@kernel
def lossless_drops(
    segments: SegmentTable, pieces: PieceTable, work: WorkTable, out: AffineTable
) -> None:
    """For each piece, an affine lower bound on minus its last squared voltage, or NaN."""
    for index in range(len(pieces)):
        piece = pieces[index]
        settle(segments, piece, work, 1.0, 0j)
        for i in range(piece.count):
            work[i].slope_p = work[i].slope_q = 0.0
        weigh(segments, piece, work, as_int(DROP), as_int(0), 1.0)
        if not sensitivities(segments, piece, work, out[index]):
            out[index].y = np.nan
        for i in range(1, piece.count):
            segment, row = segments[piece.first + i], work[i]
            out[index].y += min(row.per_slack, 0.0) * most_slack(segment, row)
            out[index].y += min(per_unsure_load(segment, row, as_int(DROP)), 0.0)
