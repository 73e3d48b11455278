"""Interval arithmetic through one piece: what it can draw, and the voltage that it passes on.

A span is a pair (lowest, highest). Each holds in every AC solution that keeps the limits, if
the spans that it is worked out from do. See docs/bound.md.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import Array, Holds
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.linearise import gather_shunts, highest_allowed

LOW, HIGH = 0, 1
SPAN = ("f8", 2)
POWER_SPAN = ("c16", 2)  # the lowest P + jQ, and the highest

# Voltages and currents are squared, as everywhere in the model.
PART_SPANS = record(v=SPAN, power=POWER_SPAN, current=SPAN)
PartSpansTable = Annotated[Array, Holds(PART_SPANS)]
PIECE_SPANS = record(
    passed=POWER_SPAN,  # what it passes on: nothing, unless it feeds through
    used=POWER_SPAN,  # by its own loads, shunts and losses
    first_v=SPAN,  # of its junction, if the piece is chosen
    last_v=SPAN,
    widths=("f8", 3),  # of the junction's voltage and of P and Q passed on, when last worked out
)
PieceSpansTable = Annotated[Array, Holds(PIECE_SPANS)]

_PASSES = 2  # The second knows the voltages inside the piece.
_ROUNDING = 1e-10


@inner
def span_piece(segments: Array, piece: Any, v: Array, own: Any, work: Array, spans: Array) -> bool:
    """Narrow `own` for this span of the junction's voltage. False if the limits rule it out."""
    gather_shunts(segments, piece, work)
    # The junction's own limits are in its span already, and a source has none.
    spans[0].v[LOW], spans[0].v[HIGH] = 0.0, piece.open_v_high if piece.last == 0 else np.inf
    for i in range(1, piece.count):
        segment = segments[piece.first + i]
        spans[i].v[LOW] = segment.v_low
        spans[i].v[HIGH] = min(segment.v_top, highest_allowed(segments, piece, i))
    last = spans[piece.last]
    if not (narrow(spans[0].v, v[LOW], v[HIGH]) and narrow(last.v, own.last_v[0], own.last_v[1])):
        return False
    for _ in range(_PASSES):
        if not _span_flows(segments, piece, own, work, spans):
            return False
        if not _span_voltages(segments, piece, spans):
            return False
    fits = _span_voltages_back(segments, piece, spans) and narrow(own.last_v, last.v[0], last.v[1])
    return fits and narrow(own.first_v, spans[0].v[LOW], spans[0].v[HIGH])


@inner
def narrow(span: Array, low: float, high: float) -> bool:
    """Keep what also lies between these. Returns whether anything is left."""
    span[LOW], span[HIGH] = max(span[LOW], _below(low)), min(span[HIGH], -_below(-high))
    return not span[LOW] > span[HIGH]


@inner
def narrow_power(span: Array, low: complex, high: complex) -> bool:
    span[LOW] = greater(span[LOW], complex(_below(low.real), _below(low.imag)))
    span[HIGH] = lesser(span[HIGH], -complex(_below(-high.real), _below(-high.imag)))
    return not (span[LOW].real > span[HIGH].real or span[LOW].imag > span[HIGH].imag)


@inner
def _below(value: float) -> float:
    return value - _ROUNDING * (1 + abs(value))


@inner
def lesser(one: complex, other: complex) -> complex:
    return complex(min(one.real, other.real), min(one.imag, other.imag))


@inner
def greater(one: complex, other: complex) -> complex:
    return complex(max(one.real, other.real), max(one.imag, other.imag))


@inner
def _times(factor: complex, span: Array, end: int) -> complex:
    """One end of the span of a product."""
    real = factor.real * span[end if factor.real >= 0 else 1 - end]
    return complex(real, factor.imag * span[end if factor.imag >= 0 else 1 - end])


@inner
def _span_flows(segments: Array, piece: Any, own: Any, work: Array, spans: Array) -> bool:
    """From the far ends to the junction."""
    own.used[LOW] = own.used[HIGH] = 0j
    for i in range(piece.count):
        segment, span = segments[piece.first + i], spans[i]
        for end in range(2):
            unsure = (
                greater(segment.unsure_load, 0j) if end == HIGH else lesser(segment.unsure_load, 0j)
            )
            used = segment.load + unsure + _times(complex(work[i].g, -work[i].b), span.v, end)
            span.power[end] = used + (own.passed[end] if i == piece.last else 0j)
            own.used[end] += used
    for i in range(piece.count - 1, 0, -1):
        segment, span = segments[piece.first + i], spans[i]
        if not _span_current(segment, span, piece.is_mean):
            return False
        for end in range(2):
            lost = _times(segment.z, span.current, end)
            spans[segment.up].power[end] += span.power[end] + lost
            own.used[end] += lost
    return True


@inner
def _span_current(segment: Any, span: Any, is_mean: bool) -> bool:
    nearest = squared(greater(greater(span.power[LOW], -span.power[HIGH]), 0j))
    farthest = squared(greater(-span.power[LOW], span.power[HIGH]))
    span.current[LOW] = nearest / (segment.far_gain * span.v[HIGH])
    span.current[HIGH] = segment.most_current**2
    if not is_mean and farthest < span.current[HIGH] * segment.far_gain * span.v[LOW]:
        span.current[HIGH] = farthest / (segment.far_gain * span.v[LOW])
    return not span.current[LOW] > segment.most_current**2


@inner
def _span_voltages(segments: Array, piece: Any, spans: Array) -> bool:
    """From the junction to the far ends."""
    for i in range(1, piece.count):
        segment, span = segments[piece.first + i], spans[i]
        low = segment.near_gain * spans[segment.up].v[LOW] - _drop(segment, span, as_int(HIGH))
        high = segment.near_gain * spans[segment.up].v[HIGH] - _drop(segment, span, as_int(LOW))
        if not narrow(span.v, low / segment.far_gain, high / segment.far_gain):
            return False
    return True


@inner
def _span_voltages_back(segments: Array, piece: Any, spans: Array) -> bool:
    """What the limits inside the piece ask of its junction."""
    for i in range(piece.count - 1, 0, -1):
        segment, span = segments[piece.first + i], spans[i]
        low = segment.far_gain * span.v[LOW] + _drop(segment, span, as_int(LOW))
        high = segment.far_gain * span.v[HIGH] + _drop(segment, span, as_int(HIGH))
        if not narrow(spans[segment.up].v, low / segment.near_gain, high / segment.near_gain):
            return False
    return True


@inner
def _drop(segment: Any, span: Any, end: int) -> float:
    by_p = segment.z.real * span.power[end if segment.z.real >= 0 else 1 - end].real
    by_q = segment.z.imag * span.power[end if segment.z.imag >= 0 else 1 - end].imag
    return 2 * (by_p + by_q) + squared(segment.z) * span.current[end]
