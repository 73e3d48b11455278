"""A quick likeness of each piece, on which the search for prices runs. No bound rests on it.

It is linear in the junction's squared voltage, and quadratic in the power passed on.
"""

from typing import Any

import numpy as np

from hybrid_recon.engine.balanced.sweep import squared
from hybrid_recon.engine.jit import Array, as_int, inner, kernel
from hybrid_recon.engine.layout import record
from hybrid_recon.models.formulation.linearise import settle
from hybrid_recon.models.prices.blocks import ACTIVE, PER_END, REACTIVE, SURPLUS, VOLTAGE
from hybrid_recon.models.prices.certificate import Market, bend_of, price_piece, set_prices

LOSS, DRAWN_P, DRAWN_Q, FAR_V = range(4)
_OUTPUTS = 4

# With the flow at flow + drift · (v − v₀) + d, each output is
#     at + per_v · (v − v₀) + per_p · Re d + per_q · Im d + bend · |d|² / v.
SKETCH = record(
    v="f8",  # v₀, or NaN before it is drawn
    flow="c16",
    drift="c16",
    at=("f8", _OUTPUTS),
    per_v=("f8", _OUTPUTS),
    per_p=("f8", _OUTPUTS),
    per_q=("f8", _OUTPUTS),
    bend=("f8", _OUTPUTS),
)

# A flow that leaves no more than this share of the squared voltage is halved, to sketch it.
_NEAR_COLLAPSE, _MOST_HALVINGS = 0.5, 12
# Without resistance an arc would take any flow for the slightest gain. Lending it some only holds
# it near its point, which moves with each new sketch.
_LEAST_BEND, _LEAST_R_OVER_X = 1e-8, 0.05


@inner
def best_change(sketch: Any, block: Any, sender: int) -> tuple[complex, float, float]:
    """For an arc at its block's prices: the cheapest d ÷ v, the bend of its cost, and how much
    of that bend is lent, because these prices would reward loss."""
    near, far = PER_END * sender, PER_END * (1 - sender)
    per_p = block.loss_price * sketch.per_p[LOSS]
    per_p -= block.price[far + ACTIVE] + block.price[far + SURPLUS]
    per_q = block.loss_price * sketch.per_q[LOSS] - block.price[far + REACTIVE]
    bend = block.loss_price * sketch.bend[LOSS]
    for output in range(1, _OUTPUTS):
        price = block.price[slot_of(output, near, far)]
        per_p += price * sketch.per_p[output]
        per_q += price * sketch.per_q[output]
        bend += price * sketch.bend[output]
    lent = max(0.2 * block.loss_price * sketch.bend[LOSS] - bend, 0.0)
    scale = -0.5 / (bend + lent)
    return complex(per_p * scale, per_q * scale), bend + lent, lent


@inner
def slot_of(output: int, near: int, far: int) -> int:
    """The slot that prices an output other than the loss."""
    if output == FAR_V:
        return far + VOLTAGE
    return near + (ACTIVE if output == DRAWN_P else REACTIVE)


@kernel
def aim(market: Market, sketches: Array, multipliers: Array) -> None:
    """Move each arc's point to the flow that these prices make cheapest."""
    set_prices(market, multipliers)
    for block in market.blocks:
        for index in range(block.first_option, block.end_option):
            option = market.options[index]
            if option.sender >= 0:
                number = option.piece[option.sender]
                sketch, most = sketches[number], market.pieces[number].most_flow
                flow = sketch.flow + best_change(sketch, block, option.sender)[0] * sketch.v
                if abs(flow) < np.inf:
                    market.points[number].flow = (
                        flow if abs(flow) <= most else flow * (most / abs(flow))
                    )


@kernel
def redraw(
    market: Market, sketches: Array, voltages: Array, most_dv: float, most_loss: float
) -> None:
    """Sketch a piece again if its junction's voltage has moved by more than `most_dv`, or its
    point by more than a bend of `most_loss`."""
    for number in range(len(sketches)):
        piece, point, sketch = market.pieces[number], market.points[number], sketches[number]
        v = min(max(voltages[number], piece.bottom), piece.top)
        moved = sketch.bend[LOSS] * squared(point.flow - sketch.flow) > most_loss
        if market.allowed[piece.state] and (moved or not abs(v - sketch.v) <= most_dv):
            point.v = v
            _draw(market, piece, point, sketch)


@inner
def _draw(market: Market, piece: Any, point: Any, sketch: Any) -> None:
    for _ in range(_MOST_HALVINGS):
        settle(market.parts, piece, market.work, point.v, point.flow)
        if market.work[piece.last].v > _NEAR_COLLAPSE * point.v:
            break
        point.flow *= 0.5
    sketch.v, sketch.flow, tangent = point.v, point.flow, market.affine[0]
    for output in range(_OUTPUTS):
        power = complex(1.0 * (output == DRAWN_P), 1.0 * (output == DRAWN_Q))
        price_piece(market, piece, 1.0 * (output == LOSS), power, 1.0 * (output == FAR_V))
        sketch.bend[output] = bend_of(market, piece)
        if output == LOSS:
            sketch.bend[LOSS] = max(sketch.bend[LOSS], _LEAST_BEND)
            sketch.drift = _drift(market, piece) * (1 / sketch.bend[LOSS])
        at_flow = tangent.p * point.flow.real + tangent.q * point.flow.imag
        sketch.at[output] = tangent.y + tangent.w * point.v + at_flow
        drifting = tangent.p * sketch.drift.real + tangent.q * sketch.drift.imag
        sketch.per_v[output] = tangent.w + drifting
        sketch.per_p[output], sketch.per_q[output] = tangent.p, tangent.q
    sketch.bend[LOSS] = max(sketch.bend[LOSS], _LEAST_R_OVER_X * abs(sketch.bend[DRAWN_Q]))


@inner
def _drift(market: Market, piece: Any) -> complex:
    """The loss is straight where the flow rises with the voltage by this, over the bend."""
    total, i = 0j, as_int(piece.last if piece.most_flow > 0 else 0)
    while i > 0:
        row = market.work[i]
        total += complex(row.per_slack * row.slope_p, row.per_slack * row.slope_q)
        i = as_int(market.parts[piece.first + i].up)
    return total
