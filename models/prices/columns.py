"""The allowed options as columns: each with its voltages at one end of their ranges.

A sketch is linear in the voltage, so a mix of these columns gives every voltage between.
"""

from typing import Any

from hybrid_recon.engine.balanced.sweep import squared
from hybrid_recon.engine.jit import Array, inner
from hybrid_recon.engine.layout import record
from hybrid_recon.models.prices.blocks import ACTIVE, PER_END, REACTIVE, SLOTS, SURPLUS, VOLTAGE
from hybrid_recon.models.prices.certificate import Market
from hybrid_recon.models.prices.sketch import DRAWN_P, DRAWN_Q, FAR_V, LOSS, best_change, slot_of

COLUMN = record(
    option="i4",
    is_arc="?",
    unpriced="f8",  # its cost without the prices
    cost="f8",
    weight="f8",  # a block's weights add up to 1
    slack="f8",  # how far its cost lies above the block's floor
    weight_step="f8",
    slack_step="f8",
    uses=("f8", SLOTS),
    # For an arc: how `uses` changes with the flow, and how readily prices move that.
    per_p=("f8", SLOTS),
    per_q=("f8", SLOTS),
    give="f8",
)
CORNERS = 4  # the most columns that an option has


@inner
def add_columns(market: Market, sketches: Array, index: int, columns: Array, count: int) -> int:
    """Write an option's columns after the first `count`, and return the new count."""
    option = market.options[index]
    for left in range(_corners(market, option.piece[0])):
        for right in range(_corners(market, option.piece[1])):
            column, count = columns[count], count + 1
            column.option, column.is_arc, column.unpriced = index, option.sender >= 0, option.cost
            for slot in range(SLOTS):
                column.uses[slot] = option.uses[slot]
            for slot in range(SLOTS if column.is_arc else 0):
                column.per_p[slot] = column.per_q[slot] = 0.0
            for side in range(2):
                if option.piece[side] >= 0:
                    piece = market.pieces[option.piece[side]]
                    v = piece.bottom if (right if side else left) else piece.top
                    _add_piece(column, sketches[option.piece[side]], PER_END * side, v)
    return count


@inner
def _corners(market: Market, piece: int) -> int:
    return 2 if piece >= 0 and market.pieces[piece].bottom < market.pieces[piece].top else 1


@inner
def _add_piece(column: Any, sketch: Any, near: int, v: float) -> None:
    column.unpriced += sketch.at[LOSS] + sketch.per_v[LOSS] * (v - sketch.v)
    column.uses[near + ACTIVE] = sketch.at[DRAWN_P] + sketch.per_v[DRAWN_P] * (v - sketch.v)
    column.uses[near + REACTIVE] = sketch.at[DRAWN_Q] + sketch.per_v[DRAWN_Q] * (v - sketch.v)
    column.uses[near + VOLTAGE] = v


@inner
def run_arc(market: Market, sketches: Array, block: Any, column: Any) -> None:
    """Let an arc's column carry the flow that the prices make cheapest."""
    option = market.options[column.option]
    number, near = option.piece[option.sender], PER_END * option.sender
    sketch, far, v = sketches[number], PER_END - near, column.uses[near + VOLTAGE]
    change, bend, lent = best_change(sketch, block, option.sender)
    dp, dq, dv, bent = change.real * v, change.imag * v, v - sketch.v, squared(change) * v
    for output in range(FAR_V + 1):
        amount = sketch.at[output] + sketch.per_v[output] * dv + sketch.bend[output] * bent
        amount += sketch.per_p[output] * dp + sketch.per_q[output] * dq
        if output == LOSS:
            column.unpriced = option.cost + amount + lent * bent / block.loss_price
            continue
        slot = slot_of(output, near, far)
        column.uses[slot] = amount
        column.per_p[slot] = sketch.per_p[output] + 2 * sketch.bend[output] * change.real
        column.per_q[slot] = sketch.per_q[output] + 2 * sketch.bend[output] * change.imag
    p = sketch.flow.real + sketch.drift.real * dv + dp
    column.uses[far + ACTIVE] = -p
    column.uses[far + SURPLUS] = market.pieces[number].least_flow.real - p
    column.uses[far + REACTIVE] = -(sketch.flow.imag + sketch.drift.imag * dv + dq)
    column.per_p[far + ACTIVE] = column.per_p[far + SURPLUS] = column.per_q[far + REACTIVE] = -1.0
    column.give = v / (2 * bend)
