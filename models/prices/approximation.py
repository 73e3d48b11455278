"""A quadratic approximation of each piece, on which prices are sought. No bound rests on it.

It is fitted at a squared voltage v₀ of the piece's junction and a power S₀ passed on. With
S = S₀ + drift · (v − v₀) + d, each output (loss, P and Q drawn, far voltage, and the squared
loading less 1) is taken as

    at + per_v · (v − v₀) + per_p · Re d + per_q · Im d + bend · |d|² / v.

At given prices the sum of these has the same form, so the cheapest d ÷ v is −gradient ÷ (2 bend).
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import Array, Floats, Holds
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.linearise import settle
from hybrid_recon.models.prices.blocks import ACTIVE, PER_END, RATING, REACTIVE, SURPLUS, VOLTAGE
from hybrid_recon.models.prices.safe_bound import Subproblem, bend_of, price_piece, set_prices

LOSS, DRAWN_P, DRAWN_Q, FAR_V, LOADING = range(5)
OUTPUTS = 5

QUADRATIC = record(
    v="f8",  # v₀, or NaN before it is fitted
    flow="c16",
    drift="c16",
    at=("f8", OUTPUTS),
    per_v=("f8", OUTPUTS),
    per_p=("f8", OUTPUTS),
    per_q=("f8", OUTPUTS),
    bend=("f8", OUTPUTS),
)
QuadraticTable = Annotated[Array, Holds(QUADRATIC)]

# A flow that leaves no more than this share of the squared voltage is halved first.
_NEAR_COLLAPSE, _MOST_HALVINGS = 0.5, 12
# Without resistance an arc would take any flow for the slightest gain. Lending it some only holds
# it near its point, which moves with each new approximation.
_LEAST_BEND, _LEAST_R_OVER_X = 1e-8, 0.05


@inner
def best_change(quadratic: Any, block: Any, sender: int) -> tuple[complex, float, float]:
    """For an arc at its block's prices: the cheapest d ÷ v, the bend of its cost, and how much
    of that bend is lent, because these prices would reward loss."""
    near, far = PER_END * sender, PER_END * (1 - sender)
    per_p = block.loss_price * quadratic.per_p[LOSS]
    per_p -= block.price[far + ACTIVE] + block.price[far + SURPLUS]
    per_q = block.loss_price * quadratic.per_q[LOSS] - block.price[far + REACTIVE]
    bend = block.loss_price * quadratic.bend[LOSS]
    for output in range(1, OUTPUTS):
        price = block.price[slot_of(output, near, far)]
        per_p += price * quadratic.per_p[output]
        per_q += price * quadratic.per_q[output]
        bend += price * quadratic.bend[output]
    lent = max(0.2 * block.loss_price * quadratic.bend[LOSS] - bend, 0.0)
    scale = -0.5 / (bend + lent)
    return complex(per_p * scale, per_q * scale), bend + lent, lent


@inner
def slot_of(output: int, near: int, far: int) -> int:
    """The slot that prices an output other than the loss."""
    if output == LOADING:
        return RATING
    if output == FAR_V:
        return far + VOLTAGE
    return near + (ACTIVE if output == DRAWN_P else REACTIVE)


@kernel
def aim(subproblem: Subproblem, quadratics: QuadraticTable, multipliers: Floats) -> None:
    """Move each arc's point to the flow that these prices make cheapest."""
    set_prices(subproblem, multipliers)
    for block in subproblem.blocks:
        for index in range(block.first_option, block.end_option):
            option = subproblem.options[index]
            if option.sender >= 0:
                number = option.piece[option.sender]
                quadratic, most = quadratics[number], subproblem.pieces[number].most_flow
                flow = (
                    quadratic.flow + best_change(quadratic, block, option.sender)[0] * quadratic.v
                )
                if abs(flow) < np.inf:
                    subproblem.points[number].flow = (
                        flow if abs(flow) <= most else flow * (most / abs(flow))
                    )


@kernel
def refit(
    subproblem: Subproblem,
    quadratics: QuadraticTable,
    voltages: Floats,
    most_dv: float,
    most_loss: float,
) -> None:
    """Approximate a piece again if its junction's voltage has moved by more than `most_dv`, or its
    point by more than a bend of `most_loss`."""
    for number in range(len(quadratics)):
        piece, point, quadratic = (
            subproblem.pieces[number],
            subproblem.points[number],
            quadratics[number],
        )
        v = min(max(voltages[number], piece.bottom), piece.top)
        moved = quadratic.bend[LOSS] * squared(point.flow - quadratic.flow) > most_loss
        if subproblem.allowed[piece.state] and (moved or not abs(v - quadratic.v) <= most_dv):
            point.v = v
            _fit(subproblem, piece, point, quadratic)


@inner
def _fit(subproblem: Subproblem, piece: Any, point: Any, quadratic: Any) -> None:
    for _ in range(_MOST_HALVINGS):
        settle(subproblem.segments, piece, subproblem.work, point.v, point.flow)
        if subproblem.work[piece.last].v > _NEAR_COLLAPSE * point.v:
            break
        point.flow *= 0.5
    quadratic.v, quadratic.flow, tangent = point.v, point.flow, subproblem.affine[0]
    point.most_loaded = _most_loaded(subproblem, piece)
    for output in range(OUTPUTS if point.most_loaded else LOADING):
        power = complex(1.0 * (output == DRAWN_P), 1.0 * (output == DRAWN_Q))
        loss, far_v = 1.0 * (output == LOSS), 1.0 * (output == FAR_V)
        price_piece(subproblem, piece, point, loss, power, far_v, 1.0 * (output == LOADING))
        quadratic.bend[output] = bend_of(subproblem, piece)
        if output == LOSS:
            quadratic.bend[LOSS] = max(quadratic.bend[LOSS], _LEAST_BEND)
            quadratic.drift = _drift(subproblem, piece) * (1 / quadratic.bend[LOSS])
        at_flow = tangent.p * point.flow.real + tangent.q * point.flow.imag
        quadratic.at[output] = tangent.y + tangent.w * point.v + at_flow
        drifting = tangent.p * quadratic.drift.real + tangent.q * quadratic.drift.imag
        quadratic.per_v[output] = tangent.w + drifting
        quadratic.per_p[output], quadratic.per_q[output] = tangent.p, tangent.q
    quadratic.bend[LOSS] = max(quadratic.bend[LOSS], _LEAST_R_OVER_X * abs(quadratic.bend[DRAWN_Q]))


@inner
def _most_loaded(subproblem: Subproblem, piece: Any) -> int:
    """The segment of a settled arc that is nearest to its highest current. Other pieces have 0."""
    i = found = as_int(piece.last if piece.most_flow > 0 else 0)
    highest = 0.0
    while i > 0:
        segment = subproblem.segments[piece.first + i]
        loading = subproblem.work[i].current / segment.most_current**2
        if loading > highest:
            found, highest = i, loading
        i = as_int(segment.up)
    return found


@inner
def _drift(subproblem: Subproblem, piece: Any) -> complex:
    """The loss is straight where the flow rises with the voltage by this, over the bend."""
    total, i = 0j, as_int(piece.last if piece.most_flow > 0 else 0)
    while i > 0:
        row = subproblem.work[i]
        total += complex(row.per_slack * row.slope_p, row.per_slack * row.slope_q)
        i = as_int(subproblem.segments[piece.first + i].up)
    return total
