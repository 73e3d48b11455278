"""The allowed options as columns: each with its voltages at one end of their ranges.

An approximation is linear in the voltage, so a mix of these columns gives every voltage between.
"""

from typing import Annotated, Any

from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import Array, Holds
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.prices.approximation import (
    DRAWN_P,
    DRAWN_Q,
    LOSS,
    OUTPUTS,
    best_change,
    slot_of,
)
from hybrid_recon.models.prices.blocks import ACTIVE, PER_END, REACTIVE, SLOTS, SURPLUS, VOLTAGE
from hybrid_recon.models.prices.safe_bound import Subproblem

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
ColumnTable = Annotated[Array, Holds(COLUMN)]
CORNERS = 4  # the most columns that an option has


@inner
def add_columns(
    subproblem: Subproblem, quadratics: Array, index: int, columns: Array, count: int
) -> int:
    """Write an option's columns after the first `count`, and return the new count."""
    option = subproblem.options[index]
    for left in range(_corners(subproblem, option.piece[0])):
        for right in range(_corners(subproblem, option.piece[1])):
            column, count = columns[count], count + 1
            column.option, column.is_arc, column.unpriced = index, option.sender >= 0, option.cost
            for slot in range(SLOTS):
                column.uses[slot] = option.uses[slot]
            for slot in range(SLOTS if column.is_arc else 0):
                column.per_p[slot] = column.per_q[slot] = 0.0
            for side in range(2):
                if option.piece[side] >= 0:
                    piece = subproblem.pieces[option.piece[side]]
                    v = piece.bottom if (right if side else left) else piece.top
                    _add_piece(column, quadratics[option.piece[side]], PER_END * side, v)
    return count


@inner
def _corners(subproblem: Subproblem, piece: int) -> int:
    return 2 if piece >= 0 and subproblem.pieces[piece].bottom < subproblem.pieces[piece].top else 1


@inner
def _add_piece(column: Any, quadratic: Any, near: int, v: float) -> None:
    column.unpriced += quadratic.at[LOSS] + quadratic.per_v[LOSS] * (v - quadratic.v)
    column.uses[near + ACTIVE] = quadratic.at[DRAWN_P] + quadratic.per_v[DRAWN_P] * (
        v - quadratic.v
    )
    column.uses[near + REACTIVE] = quadratic.at[DRAWN_Q] + quadratic.per_v[DRAWN_Q] * (
        v - quadratic.v
    )
    column.uses[near + VOLTAGE] = v


@inner
def run_arc(subproblem: Subproblem, quadratics: Array, block: Any, column: Any) -> None:
    """Let an arc's column carry the flow that the prices make cheapest."""
    option = subproblem.options[column.option]
    number, near = option.piece[option.sender], PER_END * option.sender
    quadratic, far, v = quadratics[number], PER_END - near, column.uses[near + VOLTAGE]
    change, bend, lent = best_change(quadratic, block, option.sender)
    dp, dq, dv, bent = change.real * v, change.imag * v, v - quadratic.v, squared(change) * v
    for output in range(OUTPUTS):
        amount = quadratic.at[output] + quadratic.per_v[output] * dv + quadratic.bend[output] * bent
        amount += quadratic.per_p[output] * dp + quadratic.per_q[output] * dq
        if output == LOSS:
            column.unpriced = option.cost + amount + lent * bent / block.loss_price
            continue
        slot = slot_of(output, near, far)
        column.uses[slot] = amount
        column.per_p[slot] = quadratic.per_p[output] + 2 * quadratic.bend[output] * change.real
        column.per_q[slot] = quadratic.per_q[output] + 2 * quadratic.bend[output] * change.imag
    p = quadratic.flow.real + quadratic.drift.real * dv + dp
    column.uses[far + ACTIVE] = -p
    column.uses[far + SURPLUS] = subproblem.pieces[number].least_flow.real - p
    column.uses[far + REACTIVE] = -(quadratic.flow.imag + quadratic.drift.imag * dv + dq)
    column.per_p[far + ACTIVE] = column.per_p[far + SURPLUS] = column.per_q[far + REACTIVE] = -1.0
    column.give = v / (2 * bend)
