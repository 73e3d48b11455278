"""Interval arithmetic through one piece: what it can draw, and the voltage that it passes on.

A span is a pair (lowest, highest). Each holds in every AC solution that keeps the limits, if
the spans that it is worked out from do. See docs/bound.md.
"""

from typing import Any

import numpy as np

from hybrid_recon.engine.balanced.sweep import squared
from hybrid_recon.engine.jit import Array, as_int, inner
from hybrid_recon.engine.layout import record
from hybrid_recon.models.formulation.linearise import gather_shunts, highest_allowed

LOW, HIGH = 0, 1
SPAN = ("f8", 2)

# Voltages and currents are squared, as everywhere in the model.
PART_SPANS = record(v=SPAN, p=SPAN, q=SPAN, current=SPAN)
PIECE_SPANS = record(
    passed_p=SPAN,  # what it passes on: nothing, unless it feeds through
    passed_q=SPAN,
    drawn_p=SPAN,
    drawn_q=SPAN,
    last_v=SPAN,
    widths=("f8", 3),  # of the junction's voltage and the power passed on, when last worked out
)

_PASSES = 2  # The second knows the voltages inside the piece.
_ROUNDING = 1e-10


@inner
def span_piece(parts: Array, piece: Any, v: Array, own: Any, work: Array, spans: Array) -> bool:
    """Narrow `own` for this span of the junction's voltage. False if the limits rule it out."""
    gather_shunts(parts, piece, work)
    # The junction's own limits are in its span already, and a source has none.
    spans[0].v[LOW], spans[0].v[HIGH] = 0.0, piece.open_v_high if piece.last == 0 else np.inf
    for i in range(1, piece.count):
        part = parts[piece.first + i]
        spans[i].v[LOW] = part.v_low
        spans[i].v[HIGH] = min(part.v_top, highest_allowed(parts, piece, i))
    if not (narrow(spans[0].v, v[LOW], v[HIGH]) and _share(spans[piece.last].v, own.last_v)):
        return False
    for _ in range(_PASSES):
        if not (_span_flows(parts, piece, own, work, spans) and _span_voltages(parts, piece, spans)):
            return False
    drawn = _share(own.drawn_p, spans[0].p) and _share(own.drawn_q, spans[0].q)
    return drawn and _share(own.last_v, spans[piece.last].v)


@inner
def narrow(span: Array, low: float, high: float) -> bool:
    """Keep what also lies between these. Returns whether anything is left."""
    span[LOW] = max(span[LOW], low - _ROUNDING * (1 + abs(low)))
    span[HIGH] = min(span[HIGH], high + _ROUNDING * (1 + abs(high)))
    return not span[LOW] > span[HIGH]


@inner
def _share(span: Array, other: Array) -> bool:
    return narrow(span, other[LOW], other[HIGH])


@inner
def _times(factor: float, span: Array, end: int) -> float:
    """One end of the span of a product."""
    return factor * span[end if factor >= 0 else 1 - end]


@inner
def _span_flows(parts: Array, piece: Any, own: Any, work: Array, spans: Array) -> bool:
    """From the far ends to the junction."""
    for i in range(piece.count):
        part, span = parts[piece.first + i], spans[i]
        for end in range(2):
            span.p[end] = part.load.real + _times(work[i].g, span.v, end)
            span.q[end] = part.load.imag + _times(-work[i].b, span.v, end)
        span.p[HIGH if part.unsure_load.real > 0 else LOW] += part.unsure_load.real
        span.q[HIGH if part.unsure_load.imag > 0 else LOW] += part.unsure_load.imag
    for end in range(2):
        spans[piece.last].p[end] += own.passed_p[end]
        spans[piece.last].q[end] += own.passed_q[end]
    for i in range(piece.count - 1, 0, -1):
        part, span = parts[piece.first + i], spans[i]
        if not _span_current(part, span):
            return False
        for end in range(2):
            spans[part.up].p[end] += span.p[end] + _times(part.z.real, span.current, end)
            spans[part.up].q[end] += span.q[end] + _times(part.z.imag, span.current, end)
    return True


@inner
def _span_current(part: Any, span: Any) -> bool:
    nearest = complex(max(span.p[LOW], -span.p[HIGH], 0.0), max(span.q[LOW], -span.q[HIGH], 0.0))
    farthest = complex(max(-span.p[LOW], span.p[HIGH]), max(-span.q[LOW], span.q[HIGH]))
    span.current[LOW] = squared(nearest) / (part.far_gain * span.v[HIGH])
    span.current[HIGH] = part.most_current**2
    if squared(farthest) < span.current[HIGH] * part.far_gain * span.v[LOW]:
        span.current[HIGH] = squared(farthest) / (part.far_gain * span.v[LOW])
    return not span.current[LOW] > part.most_current**2


@inner
def _span_voltages(parts: Array, piece: Any, spans: Array) -> bool:
    """From the junction to the far ends."""
    for i in range(1, piece.count):
        part, span = parts[piece.first + i], spans[i]
        above = spans[part.up].v
        low = part.near_gain * above[LOW] - _drop(part, span, as_int(HIGH))
        high = part.near_gain * above[HIGH] - _drop(part, span, as_int(LOW))
        if not narrow(span.v, low / part.far_gain, high / part.far_gain):
            return False
    return True


@inner
def _drop(part: Any, span: Any, end: int) -> float:
    by_flow = _times(part.z.real, span.p, end) + _times(part.z.imag, span.q, end)
    return 2 * by_flow + squared(part.z) * span.current[end]
