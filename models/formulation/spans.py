"""Interval arithmetic through one piece: what it can draw, and the voltage that it passes on.

A *span* is a pair (lowest, highest). A span of power holds the lowest P + jQ and the highest, with
P and Q each by itself. Each span holds in every AC solution that keeps the limits, if the spans
that it is worked out from do. Voltages and currents are squared. `linearise.py` has the equations
of a piece's segments. See "Ranges at a node" in docs/bound.md.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import Array, Complexes, Floats, Holds
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.linearise import WorkTable, gather_shunts, highest_allowed
from hybrid_recon.models.formulation.pieces import PieceRecord, SegmentRecord, SegmentTable

LOW = 0
HIGH = 1
SPAN = ("f8", 2)
POWER_SPAN = ("c16", 2)

# The voltage at a segment's node, the power at its edge's far end, and the edge's current.
SEGMENT_SPANS = record(v=SPAN, power=POWER_SPAN, current=SPAN)
SegmentSpansTable = Annotated[Array, Holds(SEGMENT_SPANS)]
SegmentSpansRecord = Any

PIECE_SPANS = record(
    passed=POWER_SPAN,  # what it passes on: nothing, unless it feeds through
    used=POWER_SPAN,  # by its own loads, shunts and losses
    first_v=SPAN,  # of its junction, if the piece is chosen
    last_v=SPAN,  # of the segment at which the chain goes on, or is open
    last_power=POWER_SPAN,  # at the far end of that segment's edge
    widths=("f8", 3),  # of the junction's voltage and of P and Q passed on, when last worked out
)
PieceSpansTable = Annotated[Array, Holds(PIECE_SPANS)]
PieceSpansRecord = Any

_ROUNDING = 1e-10
_NEARLY_FULL = 0.5  # of the most squared current. Below that, the terminals are not looked at.


@inner
def span_piece(
    segments: SegmentTable,
    piece: PieceRecord,
    junction_v: Floats,
    of_piece: PieceSpansRecord,
    work: WorkTable,
    spans: SegmentSpansTable,
    passes: int,
) -> bool:
    """Narrow a piece's spans for a span of its junction's voltage. False if it breaks a limit.

    `work` and `spans` are working memory, with a row for each segment. Each of the `passes` after
    the first knows the voltages inside the piece better.
    """
    gather_shunts(segments, piece, work)
    first_v = spans[0].v
    last_v = spans[piece.last].v
    # The junction's own limits are in its span already, and a source has none.
    first_v[LOW] = 0.0
    first_v[HIGH] = piece.open_v_high if piece.last == 0 else np.inf
    for i in range(1, piece.count):
        segment = segments[piece.first + i]
        spans[i].v[LOW] = segment.v_low
        spans[i].v[HIGH] = min(segment.v_top, highest_allowed(segments, piece, i))
    if not narrow(first_v, junction_v[LOW], junction_v[HIGH]):
        return False
    if not narrow(last_v, of_piece.last_v[LOW], of_piece.last_v[HIGH]):
        return False
    for _ in range(passes):
        if not _span_flows(segments, piece, of_piece, work, spans):
            return False
        if not _span_voltages(segments, piece, spans):
            return False
    for end in range(2):
        of_piece.last_power[end] = spans[piece.last].power[end]
    return (
        _span_voltages_back(segments, piece, spans)
        and narrow(of_piece.last_v, last_v[LOW], last_v[HIGH])
        and narrow(of_piece.first_v, first_v[LOW], first_v[HIGH])
    )


@inner
def narrow(span: Floats, low: float, high: float) -> bool:
    """Keep only what also lies between `low` and `high`. Returns whether anything is left."""
    span[LOW] = max(span[LOW], _just_below(low))
    span[HIGH] = min(span[HIGH], -_just_below(-high))
    return not span[LOW] > span[HIGH]  # So a NaN rules nothing out.


@inner
def narrow_power(span: Complexes, low: complex, high: complex) -> bool:
    """Narrow a span of power, in P and in Q. Returns whether anything is left of both."""
    span[LOW] = greater(span[LOW], complex(_just_below(low.real), _just_below(low.imag)))
    span[HIGH] = lesser(span[HIGH], -complex(_just_below(-high.real), _just_below(-high.imag)))
    return not (span[LOW].real > span[HIGH].real or span[LOW].imag > span[HIGH].imag)


@inner
def _just_below(value: float) -> float:
    """Lower a value by more than its rounding error can be."""
    return value - _ROUNDING * (1 + abs(value))


@inner
def lesser(one: complex, other: complex) -> complex:
    """Return the lesser P and the lesser Q of two powers."""
    return complex(min(one.real, other.real), min(one.imag, other.imag))


@inner
def greater(one: complex, other: complex) -> complex:
    """Return the greater P and the greater Q of two powers."""
    return complex(max(one.real, other.real), max(one.imag, other.imag))


@inner
def _times(factor: complex, span: Floats, end: int) -> complex:
    """Return the LOW or the HIGH end of factor × span. A negative factor swaps the ends."""
    real = factor.real * span[end if factor.real >= 0 else 1 - end]
    imag = factor.imag * span[end if factor.imag >= 0 else 1 - end]
    return complex(real, imag)


@inner
def _span_flows(
    segments: SegmentTable,
    piece: PieceRecord,
    of_piece: PieceSpansRecord,
    work: WorkTable,
    spans: SegmentSpansTable,
) -> bool:
    """Work out the spans of power and current from the voltages. False if a current is too high."""
    of_piece.used[LOW] = of_piece.used[HIGH] = 0j
    # What each node draws.
    for i in range(piece.count):
        segment = segments[piece.first + i]
        span = spans[i]
        per_squared_volt = complex(work[i].g, -work[i].b)
        for end in range(2):
            if end == HIGH:
                unsure = greater(segment.unsure_load, 0j)
            else:
                unsure = lesser(segment.unsure_load, 0j)
            used = segment.load + unsure + _times(per_squared_volt, span.v, end)
            span.power[end] = used + (of_piece.passed[end] if i == piece.last else 0j)
            of_piece.used[end] += used
    # Add that up, with the losses, from the far ends to the junction.
    for i in range(piece.count - 1, 0, -1):
        segment = segments[piece.first + i]
        span = spans[i]
        if not _span_current(segment, span, piece.is_mean):
            return False
        is_nearly_full = span.current[LOW] > _NEARLY_FULL * segment.most_current**2
        if is_nearly_full and _breaks_a_rating(segment, span, spans[segment.up].v):
            return False
        for end in range(2):
            lost = _times(segment.z, span.current, end)
            spans[segment.up].power[end] += span.power[end] + lost
            of_piece.used[end] += lost
    return True


@inner
def _span_current(segment: SegmentRecord, span: SegmentSpansRecord, is_mean: bool) -> bool:
    """Work out a segment's span of ℓ = |S|² / u. False if all of it is above the most current.

    For the mean of several power flows, that equation bounds ℓ from below only.
    """
    least_squared_power = _least_squared(span.power[LOW], span.power[HIGH])
    most_squared_power = squared(greater(-span.power[LOW], span.power[HIGH]))
    limit = segment.most_current**2
    span.current[LOW] = least_squared_power / (segment.far_gain * span.v[HIGH])
    span.current[HIGH] = limit
    if not is_mean and most_squared_power < limit * segment.far_gain * span.v[LOW]:
        span.current[HIGH] = most_squared_power / (segment.far_gain * span.v[LOW])
    return not span.current[LOW] > limit


@inner
def _breaks_a_rating(segment: SegmentRecord, span: SegmentSpansRecord, near_v: Floats) -> bool:
    """Say whether the current at either terminal of a segment's edge must be above its rating.

    The most current of the series impedance allows for the worst phase of the edge's shunts.
    """
    far_shunt = -segment.own_far_shunt.conjugate()
    low = span.power[LOW] + _times(far_shunt, span.v, as_int(LOW))
    high = span.power[HIGH] + _times(far_shunt, span.v, as_int(HIGH))
    if _least_squared(low, high) > segment.far_rating**2 * span.v[HIGH]:
        return True
    near_shunt = segment.near_shunt.conjugate()
    low = span.power[LOW] + _times(segment.z, span.current, as_int(LOW))
    low += _times(near_shunt, near_v, as_int(LOW))
    high = span.power[HIGH] + _times(segment.z, span.current, as_int(HIGH))
    high += _times(near_shunt, near_v, as_int(HIGH))
    return _least_squared(low, high) > segment.near_rating**2 * min(near_v[HIGH], segment.rated_v)


@inner
def _least_squared(low: complex, high: complex) -> float:
    """Return the least |S|² in a span of power."""
    return squared(greater(greater(low, -high), 0j))


@inner
def _span_voltages(segments: SegmentTable, piece: PieceRecord, spans: SegmentSpansTable) -> bool:
    """Narrow each voltage by the one that feeds it, outwards. False if a span becomes empty."""
    for i in range(1, piece.count):
        segment = segments[piece.first + i]
        span = spans[i]
        low = segment.near_gain * spans[segment.up].v[LOW] - _drop(segment, span, as_int(HIGH))
        high = segment.near_gain * spans[segment.up].v[HIGH] - _drop(segment, span, as_int(LOW))
        if not narrow(span.v, low / segment.far_gain, high / segment.far_gain):
            return False
    return True


@inner
def _span_voltages_back(
    segments: SegmentTable, piece: PieceRecord, spans: SegmentSpansTable
) -> bool:
    """Narrow each voltage by those that it feeds, inwards. False if a span becomes empty."""
    for i in range(piece.count - 1, 0, -1):
        segment = segments[piece.first + i]
        span = spans[i]
        low = segment.far_gain * span.v[LOW] + _drop(segment, span, as_int(LOW))
        high = segment.far_gain * span.v[HIGH] + _drop(segment, span, as_int(HIGH))
        if not narrow(spans[segment.up].v, low / segment.near_gain, high / segment.near_gain):
            return False
    return True


@inner
def _drop(segment: SegmentRecord, span: SegmentSpansRecord, end: int) -> float:
    """Return the LOW or the HIGH end of an edge's voltage drop, 2(rP + xQ) + |z|²ℓ."""
    by_p = segment.z.real * span.power[end if segment.z.real >= 0 else 1 - end].real
    by_q = segment.z.imag * span.power[end if segment.z.imag >= 0 else 1 - end].imag
    return 2 * (by_p + by_q) + squared(segment.z) * span.current[end]
