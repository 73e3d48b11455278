"""A quadratic approximation of each piece, on which prices are sought. No bound rests on it.

It is fitted at the piece's *point*: a squared voltage v₀ of its junction, and a power S₀ passed on.
With S = S₀ + drift · (v − v₀) + d, each *output* (loss, P and Q drawn, far voltage, and the squared
loading less 1) is taken as

    at + per_v · (v − v₀) + per_p · Re d + per_q · Im d + bend · |d|² / v.

At given prices the sum of these has the same form, so the cheapest d ÷ v is −gradient ÷ (2 bend).
Only an *arc*, a piece that feeds through from its chain's *near* end to its *far* one, passes any
power on. The prices are in the slots of the chain's block; see blocks.py.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import Array, Floats, Holds
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.formulation.linearise import settle
from hybrid_recon.models.formulation.pieces import PieceRecord
from hybrid_recon.models.prices.blocks import (
    ACTIVE,
    PER_END,
    RATING,
    REACTIVE,
    SURPLUS,
    VOLTAGE,
    BlockRecord,
)
from hybrid_recon.models.prices.safe_bound import (
    PointRecord,
    PricedBlocks,
    bend_of,
    linearise_cost,
    set_prices,
)

LOSS, DRAWN_P, DRAWN_Q, FAR_V, LOADING = range(5)
OUTPUTS = 5

APPROXIMATION = record(
    v="f8",  # v₀, or NaN before it is fitted
    flow="c16",  # S₀
    drift="c16",
    at=("f8", OUTPUTS),
    per_v=("f8", OUTPUTS),
    per_p=("f8", OUTPUTS),
    per_q=("f8", OUTPUTS),
    bend=("f8", OUTPUTS),
)
ApproximationTable = Annotated[Array, Holds(APPROXIMATION)]
ApproximationRecord = Any

# A flow that leaves no more than this share of the squared voltage is halved before the fit.
_NEAR_COLLAPSE = 0.5
_MOST_HALVINGS = 12
# Without resistance an arc would take any flow for the slightest gain. Giving it some only holds
# it near its point, which moves with each new approximation.
_LEAST_BEND = 1e-8
_LEAST_R_OVER_X = 0.05
# Prices that reward loss may take the cost's bend down to this share of the loss's own.
_LEAST_BEND_SHARE = 0.2


@inner
def cheapest_change(
    fit: ApproximationRecord, block: BlockRecord, sender: int
) -> tuple[complex, float, float]:
    """Find the change of flow at which an arc that is fed from the end `sender` costs least.

    Return that d ÷ v, the bend of the cost at the block's prices, and how much of that bend was
    added to keep the cost convex.
    """
    near = PER_END * sender
    far = PER_END * (1 - sender)
    per_p = block.loss_price * fit.per_p[LOSS]
    per_p -= block.price[far + ACTIVE] + block.price[far + SURPLUS]
    per_q = block.loss_price * fit.per_q[LOSS] - block.price[far + REACTIVE]
    bend = block.loss_price * fit.bend[LOSS]
    for output in range(LOSS + 1, OUTPUTS):
        price = block.price[slot_of(output, near, far)]
        per_p += price * fit.per_p[output]
        per_q += price * fit.per_q[output]
        bend += price * fit.bend[output]
    added_bend = max(_LEAST_BEND_SHARE * block.loss_price * fit.bend[LOSS] - bend, 0.0)
    bend += added_bend
    scale = -0.5 / bend
    return complex(per_p * scale, per_q * scale), bend, added_bend


@inner
def slot_of(output: int, near: int, far: int) -> int:
    """Return the slot that prices an output other than the loss, given each end's first slot."""
    if output == LOADING:
        return RATING
    if output == FAR_V:
        return far + VOLTAGE
    return near + (ACTIVE if output == DRAWN_P else REACTIVE)


@kernel
def move_points(
    priced: PricedBlocks, approximations: ApproximationTable, multipliers: Floats
) -> None:
    """Move each arc's point to the flow that the multipliers make cheapest, within its range."""
    set_prices(priced, multipliers)
    for block in priced.blocks:
        for index in range(block.first_option, block.end_option):
            option = priced.options[index]
            if option.sender < 0:
                continue
            piece_index = option.piece[option.sender]
            fit = approximations[piece_index]
            change_over_v, _, _ = cheapest_change(fit, block, option.sender)
            flow = fit.flow + change_over_v * fit.v
            magnitude = abs(flow)
            if magnitude < np.inf:  # NaN fails this test too.
                most_flow = priced.pieces[piece_index].most_flow
                if magnitude > most_flow:
                    flow *= most_flow / magnitude
                priced.points[piece_index].flow = flow


@kernel
def refit(
    priced: PricedBlocks,
    approximations: ApproximationTable,
    voltages: Floats,
    most_dv: float,
    most_loss: float,
) -> None:
    """Fit the allowed pieces again, where they have moved too far from their last fit.

    `voltages` has each piece's new squared voltage, which may have moved by `most_dv`. Its point's
    flow may have moved until the bend term of its loss is `most_loss`.
    """
    for index in range(len(approximations)):
        piece = priced.pieces[index]
        point = priced.points[index]
        fit = approximations[index]
        v = min(max(voltages[index], piece.bottom), piece.top)
        flow_has_moved = fit.bend[LOSS] * squared(point.flow - fit.flow) > most_loss
        v_has_moved = not abs(v - fit.v) <= most_dv  # It is NaN before the first fit.
        if priced.allowed[piece.state] and (flow_has_moved or v_has_moved):
            point.v = v
            _fit_piece(priced, piece, point, fit)


@inner
def _fit_piece(
    priced: PricedBlocks, piece: PieceRecord, point: PointRecord, fit: ApproximationRecord
) -> None:
    """Run a piece's power flow at its point, and approximate each output there."""
    for _ in range(_MOST_HALVINGS):
        settle(priced.segments, piece, priced.work, point.v, point.flow)
        if priced.work[piece.last].v > _NEAR_COLLAPSE * point.v:
            break
        point.flow *= 0.5
    fit.v = point.v
    fit.flow = point.flow
    point.most_loaded = _most_loaded_segment(priced, piece)
    for output in range(OUTPUTS):  # The loss comes first, since it sets the drift.
        if output != LOADING or point.most_loaded:
            _fit_output(priced, piece, point, fit, output)
    fit.bend[LOSS] = max(fit.bend[LOSS], _LEAST_R_OVER_X * abs(fit.bend[DRAWN_Q]))


@inner
def _fit_output(
    priced: PricedBlocks,
    piece: PieceRecord,
    point: PointRecord,
    fit: ApproximationRecord,
    output: int,
) -> None:
    """Approximate one output of the piece in `work`, as its cost if only that has a price, of 1."""
    loss_price = 1.0 if output == LOSS else 0.0
    power_price = complex(1.0 if output == DRAWN_P else 0.0, 1.0 if output == DRAWN_Q else 0.0)
    far_v_price = 1.0 if output == FAR_V else 0.0
    rating_price = 1.0 if output == LOADING else 0.0
    linearise_cost(priced, piece, point, loss_price, power_price, far_v_price, rating_price)
    fit.bend[output] = bend_of(priced, piece)
    if output == LOSS:
        fit.bend[LOSS] = max(fit.bend[LOSS], _LEAST_BEND)
        fit.drift = _drift_times_bend(priced, piece) * (1 / fit.bend[LOSS])

    tangent = priced.affine[0]  # y + w·v + p·P + q·Q
    by_flow = tangent.p * point.flow.real + tangent.q * point.flow.imag
    by_drift = tangent.p * fit.drift.real + tangent.q * fit.drift.imag
    fit.at[output] = tangent.y + tangent.w * point.v + by_flow
    fit.per_v[output] = tangent.w + by_drift
    fit.per_p[output] = tangent.p
    fit.per_q[output] = tangent.q


@inner
def _most_loaded_segment(priced: PricedBlocks, piece: PieceRecord) -> int:
    """Return the segment on an arc's way through that is nearest to its highest current.

    The arc's power flow must be in `work`. A piece that passes nothing on gets 0.
    """
    if not piece.most_flow > 0:
        return 0
    most_loaded = i = as_int(piece.last)
    highest_loading = 0.0
    while i > 0:
        segment = priced.segments[piece.first + i]
        loading = priced.work[i].current / segment.most_current**2
        if loading > highest_loading:
            most_loaded = i
            highest_loading = loading
        i = as_int(segment.up)
    return most_loaded


@inner
def _drift_times_bend(priced: PricedBlocks, piece: PieceRecord) -> complex:
    """Add up S ÷ v over an arc's way through, weighted by each segment's term in the loss's bend.

    A segment's loss |S|² ÷ v is linear along the line on which S ÷ v stays as it is. So the drift,
    the weighted mean of S ÷ v, is the direction in which the arc's loss bends least.
    """
    total = 0j
    if not piece.most_flow > 0:
        return total
    i = as_int(piece.last)
    while i > 0:
        row = priced.work[i]
        total += complex(row.per_slack * row.slope_p, row.per_slack * row.slope_q)
        i = as_int(priced.segments[piece.first + i].up)
    return total
