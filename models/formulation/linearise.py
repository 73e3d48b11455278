"""Linear under-estimates of what a piece does, valid for every AC solution.

A *piece* is a small tree that hangs on a junction. Its *segments* are its nodes, each with the
edge that feeds it. Segment 0 is the junction, and each comes after `up`, the one that feeds it.
With P and Q at an edge's far end, squared voltages v and the squared current ℓ, DistFlow says

    u = far_gain · v = near_gain · v_up − 2(rP + xQ) − |z|²ℓ,      ℓ = (P² + Q²) / u.

The second law is convex, so ℓ = tangent + s with a *slack* s ≥ 0, for a tangent at any point. All
else is linear. So any linear function f of the piece equals an affine function of its inputs (the
junction's v, and the flow passed on) plus Σ c·s. A segment's `unsure_load` enters in the same
way, times a share between 0 and 1. See "Cuts" in docs/bound.md.

Three steps share one row of `work` for each segment: `settle` chooses the tangents, `weigh` says
what f is, and `sensitivities` finds the coefficients.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import Array, Holds
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.pieces import (
    PieceRecord,
    PieceTable,
    SegmentRecord,
    SegmentTable,
)

# What f can be. First come a piece's *outputs*, in the order of a group's columns: its loss, the
# reactive and the active power that its impedances and shunts draw besides, the drop at the
# junction that it feeds, and four measures. Those four are convex, and f is a tangent below them.
LOSS, REACTIVE, SHUNTED, DROP, AMP_KM, SUM_DEVIATION, SQUARED_DEVIATION, LOAD_BALANCE = range(8)
OUTPUTS = 8
# Then come the *limits* of one segment, as functions that must stay at or below 0: on its
# voltage, its current, and its active power in each direction.
TOO_LOW, TOO_HIGH, CURRENT, TRANSIT, REVERSE_TRANSIT = range(OUTPUTS, OUTPUTS + 5)
NOTHING = -1  # f = 0

_LOWEST_TANGENT_V = 0.1
_MOST_FLOW_SWEEPS = 20
_FLOW_TOLERANCE = 1e-8
_MOST_ADJOINT_SWEEPS = 400
_ADJOINT_TOLERANCE = 1e-13
_DIVERGED = 1e100

WORK = record(
    leak="f8",  # the conductance at the node that counts as loss
    g="f8",  # all conductance at the node
    b="f8",  # and all susceptance
    # The power flow.
    p="f8",
    q="f8",
    v="f8",
    current="f8",  # squared
    slope_p="f8",  # the tangent is 2·slope_p·P + 2·slope_q·Q − (slope_p² + slope_q²)·u
    slope_q="f8",
    # The weights of f: it is the sum of on_p · P + on_q · Q + on_v · v + on_current · ℓ.
    on_p="f8",
    on_q="f8",
    on_v="f8",
    on_current="f8",
    # How much f rises for each unit that is added to the equation of P, of Q, of u and of ℓ.
    per_p="f8",
    per_q="f8",
    per_v="f8",
    per_slack="f8",
    loss_per_slack="f8",  # a copy of `per_slack` from when f was the loss
    pull="f8",  # how much f rises with the node's v, through the node and all beyond it
)
WorkTable = Annotated[Array, Holds(WORK)]
WorkRecord = Any

# A run of pieces that share their outputs, and the LP's column of each output, or -1.
GROUP = record(first="i4", end="i4", column=("i4", OUTPUTS))
GroupTable = Annotated[Array, Holds(GROUP)]
GroupRecord = Any

# The function y + w · (the junction's squared voltage) + p · P + q · Q, of the flow passed on.
AFFINE = record(y="f8", w="f8", p="f8", q="f8")
AffineTable = Annotated[Array, Holds(AFFINE)]
AffineRecord = Any


@inner
def gather_shunts(segments: SegmentTable, piece: PieceRecord, work: WorkTable) -> None:
    """Add up the admittances at each segment's node, into `leak`, `g` and `b` of `work`."""
    for i in range(piece.count):
        segment = segments[piece.first + i]
        row = work[i]
        of_branches = segment.far_shunt + (piece.open_shunt if i == piece.last else 0j)
        row.leak = of_branches.real
        row.g = of_branches.real + segment.bus_shunt.real
        row.b = of_branches.imag + segment.bus_shunt.imag
        if i > 0:
            work[segment.up].leak += segment.near_shunt.real
            work[segment.up].g += segment.near_shunt.real
            work[segment.up].b += segment.near_shunt.imag


@inner
def settle(
    segments: SegmentTable, piece: PieceRecord, work: WorkTable, v: float, flow: complex
) -> None:
    """Run a piece's power flow in `work`, and take the tangents there.

    `v` is the junction's squared voltage, and `flow` what the piece passes on. A tangent is valid
    at any point, so the sweeps need not converge.
    """
    gather_shunts(segments, piece, work)
    work[0].v = v
    for i in range(1, piece.count):
        segment = segments[piece.first + i]
        work[i].v = work[segment.up].v * segment.near_gain / segment.far_gain
    for _ in range(_MOST_FLOW_SWEEPS):
        # What each node draws at its present voltage.
        for i in range(piece.count):
            load = segments[piece.first + i].load + (flow if i == piece.last else 0j)
            row = work[i]
            row.p = load.real + row.g * row.v
            row.q = load.imag - row.b * row.v
        # Flows and currents, from the far ends to the junction.
        for i in range(piece.count - 1, 0, -1):
            segment = segments[piece.first + i]
            row = work[i]
            u = 1.0 if piece.lossless else max(segment.far_gain * row.v, _LOWEST_TANGENT_V)
            steepest = 2 * segment.most_current
            row.slope_p = min(max(row.p / u, -steepest), steepest)
            row.slope_q = min(max(row.q / u, -steepest), steepest)
            row.current = (row.slope_p * row.slope_p + row.slope_q * row.slope_q) * u
            work[segment.up].p += row.p + segment.burden.real * row.current
            work[segment.up].q += row.q + segment.burden.imag * row.current
        # Voltages, from the junction to the far ends.
        change = 0.0
        for i in range(1, piece.count):
            segment = segments[piece.first + i]
            row = work[i]
            drop = 2 * (segment.z.real * row.p + segment.z.imag * row.q)
            drop += squared(segment.burden) * row.current
            new_v = max((segment.near_gain * work[segment.up].v - drop) / segment.far_gain, 0.0)
            change = max(change, abs(new_v - row.v))
            row.v = new_v
        if change < _FLOW_TOLERANCE:
            break


@inner
def highest_allowed(segments: SegmentTable, piece: PieceRecord, where: int) -> float:
    """Return the upper limit of the squared voltage at a piece's segment `where`.

    At the last segment, the charging current of the open cable may set a lower one.
    """
    by_open_cable = piece.open_v_high if where == piece.last else np.inf
    return min(segments[piece.first + where].v_high, by_open_cable)


@inner
def weigh(
    segments: SegmentTable,
    piece: PieceRecord,
    work: WorkTable,
    what: int,
    where: int,
    transit: float,
) -> float:
    """Make f the output or the limit `what`, by setting its weights. Returns f's constant term.

    A limit is that of the segment `where`. `transit` is the most active power that an edge may
    carry. The piece's power flow must be in `work`.
    """
    # Most outputs are sums over all segments.
    constant = 0.0
    for i in range(piece.count):
        segment = segments[piece.first + i]
        row = work[i]
        row.on_p = row.on_q = row.on_v = row.on_current = 0.0
        if what == LOSS:
            row.on_v = row.leak
            row.on_current = segment.z.real
        elif what == REACTIVE:
            row.on_v = -row.b
            row.on_current = segment.burden.imag
        elif what == SHUNTED:
            row.on_v = row.g if piece.lossless else row.g - row.leak
        elif what == AMP_KM and i > 0:
            # |I| = |S| / √u, and |S| is at least its projection on any direction.
            apparent = np.sqrt(row.p * row.p + row.q * row.q) + 1e-12
            weight = segment.amp_km / (apparent * np.sqrt(segment.far_gain * segment.v_top))
            row.on_p = weight * row.p
            row.on_q = weight * row.q
        elif what == LOAD_BALANCE:
            row.on_current = segment.load_balance
        elif what == SUM_DEVIATION or what == SQUARED_DEVIATION:
            at_zero, row.on_v = _deviation_tangent(segment, max(row.v, _LOWEST_TANGENT_V), what)
            constant += at_zero

    # The drop and the limits concern one segment.
    segment = segments[piece.first + where]
    row = work[where]
    if what == DROP:  # far_top − v
        work[piece.last].on_v = -1.0
        return piece.far_top
    if what == TOO_LOW:  # v_low − v
        row.on_v = -1.0
        return segment.v_low
    if what == TOO_HIGH:  # v − its limit
        row.on_v = 1.0
        return -highest_allowed(segments, piece, where)
    if what == CURRENT:  # ℓ / most_current² − 1
        row.on_current = 1 / segment.most_current**2
        return -1.0
    if what == TRANSIT:  # P / transit − 1
        row.on_p = 1.0 / transit
        return -1.0
    if what == REVERSE_TRANSIT:  # −(P + rℓ) / transit − 1
        row.on_p = -1.0 / transit
        row.on_current = -segment.z.real / transit
        return -1.0
    return constant


@inner
def _deviation_tangent(segment: SegmentRecord, v: float, what: int) -> tuple[float, float]:
    """Find a line in v below the deviation of a segment's buses: its value at 0, and its slope.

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
def value_of(piece: PieceRecord, work: WorkTable) -> float:
    """Return f at the power flow in `work`, without its constant term."""
    total = work[0].on_v * work[0].v
    for i in range(1, piece.count):
        row = work[i]
        total += row.on_p * row.p + row.on_q * row.q + row.on_v * row.v
        total += row.on_current * row.current
    return total


@inner
def sensitivities(
    segments: SegmentTable, piece: PieceRecord, work: WorkTable, affine: AffineRecord
) -> bool:
    """Write f as `affine` plus Σ per_slack · s. Returns False, and no valid result, on divergence.

    With the tangents in place, the piece is a linear system. This solves its adjoint, which is
    the chain rule through each equation, by sweeps in the directions opposite to a power flow's.
    """
    for i in range(piece.count):
        work[i].per_p = work[i].per_q = work[i].per_v = work[i].per_slack = 0.0
    for _ in range(_MOST_ADJOINT_SWEEPS):
        # Outwards: power drawn at a node adds to the flow upstream, the current and the drop.
        work[0].pull = work[0].on_v
        for i in range(1, piece.count):
            segment = segments[piece.first + i]
            row = work[i]
            up = work[segment.up]
            r = segment.z.real
            x = segment.z.imag
            upstream = segment.burden.real * up.per_p + segment.burden.imag * up.per_q
            row.per_slack = row.on_current + upstream - squared(segment.burden) * row.per_v
            row.per_p = row.on_p + up.per_p + 2 * (row.slope_p * row.per_slack - r * row.per_v)
            row.per_q = row.on_q + up.per_q + 2 * (row.slope_q * row.per_slack - x * row.per_v)
            steepness = 0.0  # how fast the tangent falls as v rises
            if not piece.lossless:
                steepness = segment.far_gain * (row.slope_p**2 + row.slope_q**2)
            row.pull = row.on_v + row.g * row.per_p - row.b * row.per_q - steepness * row.per_slack
        # Inwards: a node's voltage raises the voltage of all beyond it.
        change = size = 0.0
        for i in range(piece.count - 1, 0, -1):
            segment = segments[piece.first + i]
            row = work[i]
            per_v = row.pull / segment.far_gain
            change += abs(per_v - row.per_v)
            size += abs(per_v)
            row.per_v = per_v
            work[segment.up].pull += segment.near_gain * per_v
        if change <= _ADJOINT_TOLERANCE * size:
            break
    else:
        return False
    affine.w = work[0].pull
    affine.p = work[piece.last].per_p
    affine.q = work[piece.last].per_q
    affine.y = 0.0
    for i in range(1, piece.count):
        load = segments[piece.first + i].load
        row = work[i]
        affine.y += row.per_p * load.real + row.per_q * load.imag
        if piece.lossless:  # There u is 1, so the tangent's last term is a constant.
            affine.y -= (row.slope_p**2 + row.slope_q**2) * row.per_slack
    return size < _DIVERGED


@inner
def most_slack(segment: SegmentRecord, row: WorkRecord) -> float:
    """Return the largest that a segment's slack can be: s = |I − slope · √u|², in their ranges."""
    slope = np.sqrt(row.slope_p**2 + row.slope_q**2)
    return (segment.most_current + slope * np.sqrt(segment.far_gain * segment.v_top)) ** 2


@inner
def per_unsure_load(segment: SegmentRecord, row: WorkRecord, what: int) -> float:
    """Return how much f, which is `what`, rises if a segment draws all of its unsure load."""
    # The outputs SHUNTED and REACTIVE also count that load itself.
    per_p = row.per_p + (1.0 if what == SHUNTED else 0.0)
    per_q = row.per_q + (1.0 if what == REACTIVE else 0.0)
    return per_p * segment.unsure_load.real + per_q * segment.unsure_load.imag


@kernel
def lossless_drops(
    segments: SegmentTable, pieces: PieceTable, work: WorkTable, drops: AffineTable
) -> None:
    """Write for each piece an affine lower bound on minus its last segment's squared voltage.

    It takes the flat tangents ℓ ≥ 0. Where the sweeps diverge, the bound's constant is NaN.
    """
    for index in range(len(pieces)):
        piece = pieces[index]
        drop = drops[index]
        settle(segments, piece, work, 1.0, 0j)
        for i in range(piece.count):
            work[i].slope_p = work[i].slope_q = 0.0
        weigh(segments, piece, work, as_int(DROP), as_int(0), 1.0)
        if not sensitivities(segments, piece, work, drop):
            drop.y = np.nan
        for i in range(1, piece.count):
            segment = segments[piece.first + i]
            row = work[i]
            drop.y += min(row.per_slack, 0.0) * most_slack(segment, row)
            drop.y += min(per_unsure_load(segment, row, as_int(DROP)), 0.0)
