"""The allowed options as the columns of a linear programme, for the search for prices.

An *option* is one choice of a block, and has a piece at none, one or both of the block's ends. A
*column* is an option with each piece's voltage at one end of its range. The pieces' approximations
are linear in the voltage, so a mix of these columns gives every voltage between.

A column has a cost, and *uses* some amount in each of its block's priced slots. The slots of each
end start at PER_END times that end. An *arc* is an option that feeds through, from its *near* end
to its *far* one. Its flow is free, so its column changes with the prices.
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
    ApproximationRecord,
    ApproximationTable,
    cheapest_change,
    slot_of,
)
from hybrid_recon.models.prices.blocks import (
    ACTIVE,
    PER_END,
    REACTIVE,
    SLOTS,
    SURPLUS,
    VOLTAGE,
    BlockRecord,
)
from hybrid_recon.models.prices.safe_bound import PricedBlocks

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
    # For an arc: how `uses` changes with the flow, and how far a unit of price moves that flow.
    per_p=("f8", SLOTS),
    per_q=("f8", SLOTS),
    flow_per_price="f8",
)
ColumnTable = Annotated[Array, Holds(COLUMN)]
ColumnRecord = Any
MOST_COLUMNS_PER_OPTION = 4  # two voltages at each of two ends


@inner
def add_columns(
    priced: PricedBlocks,
    approximations: ApproximationTable,
    option_index: int,
    columns: ColumnTable,
    count: int,
) -> int:
    """Write an option's columns after the first `count`, and return the new count."""
    option = priced.options[option_index]
    # At each end, corner 0 is the piece's highest voltage, and corner 1 its lowest.
    for left_corner in range(_corner_count(priced, option.piece[0])):
        for right_corner in range(_corner_count(priced, option.piece[1])):
            column = columns[count]
            count += 1
            column.option = option_index
            column.is_arc = option.sender >= 0
            column.unpriced = option.cost
            for slot in range(SLOTS):
                column.uses[slot] = option.uses[slot]
            if column.is_arc:
                for slot in range(SLOTS):
                    column.per_p[slot] = column.per_q[slot] = 0.0
            for side in range(2):
                if option.piece[side] >= 0:
                    piece = priced.pieces[option.piece[side]]
                    corner = left_corner if side == 0 else right_corner
                    v = piece.top if corner == 0 else piece.bottom
                    _add_piece(column, approximations[option.piece[side]], PER_END * side, v)
    return count


@inner
def _corner_count(priced: PricedBlocks, piece_index: int) -> int:
    """Return 2 for a piece whose voltage has a range, and 1 for a fixed voltage or no piece."""
    if piece_index >= 0 and priced.pieces[piece_index].bottom < priced.pieces[piece_index].top:
        return 2
    return 1


@inner
def _add_piece(
    column: ColumnRecord, approximation: ApproximationRecord, first_slot: int, v: float
) -> None:
    """Add a piece at the squared voltage `v` to a column, in the slots of its end."""
    at = approximation.at
    per_v = approximation.per_v
    dv = v - approximation.v
    column.unpriced += at[LOSS] + per_v[LOSS] * dv
    column.uses[first_slot + ACTIVE] = at[DRAWN_P] + per_v[DRAWN_P] * dv
    column.uses[first_slot + REACTIVE] = at[DRAWN_Q] + per_v[DRAWN_Q] * dv
    column.uses[first_slot + VOLTAGE] = v


@inner
def update_arc(
    priced: PricedBlocks,
    approximations: ApproximationTable,
    block: BlockRecord,
    column: ColumnRecord,
) -> None:
    """Give an arc's column the cost and the uses of the flow that its block's prices make cheapest.

    Each output follows the formula of approximation.py, with the change d = dp + j dq of the flow.
    """
    option = priced.options[column.option]
    piece_index = option.piece[option.sender]
    fit = approximations[piece_index]
    near = PER_END * option.sender
    far = PER_END - near
    v = column.uses[near + VOLTAGE]
    dv = v - fit.v
    change_over_v, bend, added_bend = cheapest_change(fit, block, option.sender)
    dp = change_over_v.real * v
    dq = change_over_v.imag * v
    squared_change = squared(change_over_v) * v  # |d|² / v

    for output in range(OUTPUTS):
        amount = fit.at[output] + fit.per_v[output] * dv + fit.bend[output] * squared_change
        amount += fit.per_p[output] * dp + fit.per_q[output] * dq
        if output == LOSS:
            column.unpriced = option.cost + amount + added_bend * squared_change / block.loss_price
        else:
            slot = slot_of(output, near, far)
            column.uses[slot] = amount
            column.per_p[slot] = fit.per_p[output] + 2 * fit.bend[output] * change_over_v.real
            column.per_q[slot] = fit.per_q[output] + 2 * fit.bend[output] * change_over_v.imag

    # What it delivers at the far end counts as a negative use there.
    delivered_p = fit.flow.real + fit.drift.real * dv + dp
    delivered_q = fit.flow.imag + fit.drift.imag * dv + dq
    column.uses[far + ACTIVE] = -delivered_p
    column.uses[far + SURPLUS] = priced.pieces[piece_index].least_flow.real - delivered_p
    column.uses[far + REACTIVE] = -delivered_q
    column.per_p[far + ACTIVE] = column.per_p[far + SURPLUS] = column.per_q[far + REACTIVE] = -1.0
    column.flow_per_price = v / (2 * bend)
