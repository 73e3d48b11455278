"""The search for the prices that give the highest bound: a primal-dual interior-point method.

Each block b *mixes* its columns k, with weights w_k, costs c_k and uses u_k, which have an entry
for each of the block's priced *slots*; see blocks.py and columns.py. This solves

    min Σ w_k c_k   with   Σ w_k u_k = 0,   Σ_{k in b} w_k = 1,   w ≥ 0,

whose dual is max Σ floor_b with slack_k = c_k + λᵀu_k − floor_b ≥ 0. Newton's method steers each
w_k · slack_k towards the *barrier* parameter μ, which shrinks step by step. A block's unknowns are
eliminated within it. With the *stiffness* d_k = w_k ÷ slack_k, and ū_b the mean of the block's uses
weighted by it, that leaves

    (Σ_k d_k (u_k − ū_b)(u_k − ū_b)ᵀ) Δλ = the imbalance,

one sparse system. It may stop or fail anywhere: only safe_bound.py turns λ into a bound.
"""

from typing import Annotated, Any

import numpy as np
from scipy import sparse

from hybrid_recon.engine.native.arrays import Array, Floats, Holds, Integers
from hybrid_recon.engine.native.jit import as_int, as_unsigned, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.prices.approximation import ApproximationTable
from hybrid_recon.models.prices.blocks import PER_END, RATING, SLOTS, SURPLUS, VOLTAGE, Blocks
from hybrid_recon.models.prices.cholesky import Factor, analyse, entries_at, factorise, substitute
from hybrid_recon.models.prices.columns import (
    COLUMN,
    MOST_COLUMNS_PER_OPTION,
    ColumnRecord,
    ColumnTable,
    add_columns,
    update_arc,
)
from hybrid_recon.models.prices.safe_bound import PricedBlocks, is_surplus, set_prices

# One block's mix of columns, and its share of Newton's equations.
_MIX = record(
    first="u8",  # the range of its columns
    end="u8",
    floor="f8",  # no column should cost less
    floor_step="f8",
    mean=("f8", SLOTS),  # ū
    imbalance=("f8", SLOTS),  # its share of the right-hand side
    price_step=("f8", SLOTS),
    curvature=("f8", SLOTS * SLOTS),  # its share of the matrix: the lower triangle, by rows
)
_MixTable = Annotated[Array, Holds(_MIX)]
_MixRecord = Any

# What an option's columns come to. Its overload is its squared loading less 1, times its weight.
MIXED_OPTION = record(weight="f8", cost="f8", overload="f8")
MixedOptionTable = Annotated[Array, Holds(MIXED_OPTION)]

# Sign times one cell of a block's `curvature` is added to one entry of the system's matrix.
_MATRIX_TERM = record(block="u4", cell="u4", entry="u4", sign="f4")
_MatrixTermTable = Annotated[Array, Holds(_MATRIX_TERM)]

_MOST_STEPS = 40
_CENTRING_ROUNDS = 4
_BARRIER_SHRINKS_TO = 0.25
_SHORTFALL_PER_BARRIER = 10.0
_DAMPING = 0.2  # It keeps prices from chasing an error of approximation, where ranges are thin.
_GAINABLE_SHARE_OF_GAP = 0.25  # of the duality gap, as an estimate of what is left to gain
_MOST_RISE_FACTOR = 3  # One step may raise the floors by this many times the way to the goal.
# A step goes this many times as far as the first weight or slack allows. Those that would
# pass zero keep a share of their value instead, which saves a third of the steps.
_OVERSHOOT = 4.0
_KEPT_SHARE = 0.2
_LEAST_FALL = 1e-9


class Ascent(Struct):
    """One thread's working memory for the search."""

    approximations: ApproximationTable
    columns: ColumnTable
    mixes: _MixTable  # by block
    matrix_terms: _MatrixTermTable
    positions: Integers  # by multiplier: where it stands in the factor's order
    direction: Floats  # Δλ, in that order
    factor: Factor


def new_ascent(blocks: Blocks, approximations: ApproximationTable) -> Ascent:
    """Allocate the memory for a search on some blocks, and work out its matrix's pattern.

    Two multipliers share an entry of the matrix for each pair of their terms in one block.
    """
    terms = blocks.terms
    term_in_block = sparse.eye_array(len(blocks.blocks), format="csr")[terms["block"]]
    row_indices, column_indices = (term_in_block @ term_in_block.T).nonzero()
    row_terms = terms[row_indices]
    column_terms = terms[column_indices]
    size = max(blocks.multiplier_count, 1)  # SciPy factorises no empty matrix.
    positions, factor = analyse(size, row_terms["multiplier"], column_terms["multiplier"])

    rows = positions[row_terms["multiplier"]]
    columns = positions[column_terms["multiplier"]]
    is_lower = rows >= columns
    row_terms = row_terms[is_lower]
    column_terms = column_terms[is_lower]
    low_slots, high_slots = np.sort([row_terms["slot"], column_terms["slot"]], axis=0)
    matrix_terms = np.zeros(len(row_terms), _MATRIX_TERM)
    matrix_terms["block"] = row_terms["block"]
    matrix_terms["cell"] = high_slots * SLOTS + low_slots
    matrix_terms["entry"] = entries_at(factor, rows[is_lower], columns[is_lower])
    matrix_terms["sign"] = row_terms["sign"] * column_terms["sign"]
    return Ascent(
        approximations=approximations,
        columns=np.zeros(MOST_COLUMNS_PER_OPTION * len(blocks.options), COLUMN),
        mixes=np.zeros(len(blocks.blocks), _MIX),
        matrix_terms=matrix_terms,
        positions=positions,
        direction=np.zeros(size),
        factor=factor,
    )


@kernel
def ascend(
    priced: PricedBlocks,
    ascent: Ascent,
    multipliers: Floats,
    expected_gain: float,
    goal: float,
    least_share: float,
    price_scale: float,
) -> float:
    """Improve the multipliers in place, and return their bound as the approximations have it.

    `expected_gain` is about how much better that may get, and sets the first barrier. The search
    ends at the `goal`, or when less than `least_share` of the way there is left to gain. The prices
    may have to be `price_scale` times as high as the loss alone would make them.
    """
    column_count = _list_columns(priced, ascent)
    _allow_shortfalls(priced, ascent, _SHORTFALL_PER_BARRIER * expected_gain / column_count)
    value = _price_columns(priced, ascent, multipliers)
    for mix in ascent.mixes:
        _centre(mix, ascent.columns, expected_gain / column_count)
    damping = _DAMPING * expected_gain / price_scale**2

    for _ in range(_MOST_STEPS):
        if not value < goal:  # NaN ends the search too.
            break
        duality_gap = 0.0
        for index in range(as_unsigned(column_count)):
            duality_gap += ascent.columns[index].weight * ascent.columns[index].slack
        barrier = _BARRIER_SHRINKS_TO * duality_gap / column_count
        _solve_for_direction(priced, ascent, barrier, damping)
        final_value, weight_length, slack_length = _complete_steps(priced, ascent)

        left_to_gain = max(abs(final_value - value), _GAINABLE_SHARE_OF_GAP * duality_gap)
        weights_are_near = _OVERSHOOT * weight_length >= 1  # Otherwise that estimate is unsound.
        if left_to_gain < least_share * (goal - value) and weights_are_near:
            break
        most_rise = _MOST_RISE_FACTOR * (goal - value + expected_gain)
        _take_step(ascent, multipliers, weight_length, slack_length, most_rise)
        value = _price_columns(priced, ascent, multipliers)
    return value


@inner
def _list_columns(priced: PricedBlocks, ascent: Ascent) -> int:
    """Write the columns of all allowed options, block after block, and return their number."""
    count = as_int(0)
    for block_index in range(len(priced.blocks)):
        block = priced.blocks[block_index]
        mix = ascent.mixes[block_index]
        mix.first = count
        for option in range(block.first_option, block.end_option):
            if priced.allowed[priced.options[option].state]:
                count = add_columns(priced, ascent.approximations, option, ascent.columns, count)
        mix.end = count
    return count


@inner
def _allow_shortfalls(priced: PricedBlocks, ascent: Ascent, shortfall: float) -> None:
    """Let each arc deliver a little less than its least flow, by widening its surplus's range.

    An arc may have no surplus at all. Its price, barrier ÷ surplus, would then run away.
    """
    for block_index in range(len(priced.blocks)):
        mix = ascent.mixes[block_index]
        if is_surplus(priced, priced.blocks[block_index]) and mix.first < mix.end:
            ascent.columns[mix.first].uses[SURPLUS] = -shortfall


@inner
def _price_columns(priced: PricedBlocks, ascent: Ascent, multipliers: Floats) -> float:
    """Work out each column's cost at the multipliers, and return the sum of each block's least."""
    set_prices(priced, multipliers)
    total = 0.0
    for block_index in range(len(priced.blocks)):
        block = priced.blocks[block_index]
        mix = ascent.mixes[block_index]
        cheapest = np.inf
        for index in range(mix.first, mix.end):
            column = ascent.columns[index]
            if column.is_arc:
                update_arc(priced, ascent.approximations, block, column)
            cost = block.loss_price * column.unpriced
            for slot in range(SLOTS):
                cost += block.price[slot] * column.uses[slot]
            column.cost = cost
            column.slack = max(column.slack, cost - mix.floor)
            cheapest = min(cheapest, cost)
        if mix.first < mix.end:
            total += cheapest
    return total


@inner
def _centre(mix: _MixRecord, columns: ColumnTable, barrier: float) -> None:
    """Start a mix on the central path: find the floor at which all barrier ÷ slack add up to 1."""
    mix.floor = np.inf
    for index in range(mix.first, mix.end):
        mix.floor = min(mix.floor, columns[index].cost - barrier)
    for _ in range(_CENTRING_ROUNDS):  # Newton's method on 1 ÷ total, which is nearly linear
        total = slope = 0.0
        for index in range(mix.first, mix.end):
            weight = barrier / (columns[index].cost - mix.floor)
            total += weight
            slope += weight * weight / barrier
        mix.floor -= total * (total - 1) / slope
    for index in range(mix.first, mix.end):
        columns[index].slack = columns[index].cost - mix.floor
        columns[index].weight = barrier / columns[index].slack
    _normalise(mix, columns)


@inner
def _normalise(mix: _MixRecord, columns: ColumnTable) -> None:
    """Scale the weights of a mix so that they add up to 1."""
    total = 0.0
    for index in range(mix.first, mix.end):
        total += columns[index].weight
    scale = 1 / total
    for index in range(mix.first, mix.end):
        columns[index].weight *= scale


@inner
def _solve_for_direction(
    priced: PricedBlocks, ascent: Ascent, barrier: float, damping: float
) -> None:
    """Assemble the system for Δλ, with `damping` on its diagonal, and solve it into `direction`."""
    for block_index in range(len(priced.blocks)):
        width = priced.blocks[block_index].width
        _eliminate(ascent.mixes[block_index], ascent.columns, width, barrier)

    matrix = ascent.factor.values
    for entry in range(len(matrix)):
        matrix[entry] = 0.0
    for cell in ascent.matrix_terms:
        matrix[cell.entry] += cell.sign * ascent.mixes[cell.block].curvature[cell.cell]

    direction = ascent.direction
    for position in range(len(direction)):
        direction[position] = 0.0
    for term in priced.terms:
        imbalance = ascent.mixes[term.block].imbalance[term.slot]
        direction[ascent.positions[term.multiplier]] += term.sign * imbalance

    factorise(ascent.factor, damping)
    substitute(ascent.factor, direction)


@inner
def _eliminate(mix: _MixRecord, columns: ColumnTable, width: int, barrier: float) -> None:
    """Work out a block's share of the system's matrix and right-hand side, in `width` slots.

    It also starts the steps of the block's own unknowns, as they would be if no price changed.
    For now a column's `weight_step` holds its whole new weight, at an unchanged floor.
    """
    for slot in range(width):
        mix.mean[slot] = 0.0
        for other in range(slot + 1):
            mix.curvature[slot * SLOTS + other] = 0.0
    total_stiffness = total_new_weight = 0.0
    for index in range(mix.first, mix.end):
        column = columns[index]
        stiffness = column.weight / column.slack
        column.slack_step = column.cost - mix.floor - column.slack
        column.weight_step = barrier / column.slack - stiffness * column.slack_step
        total_stiffness += stiffness
        total_new_weight += column.weight_step
        for slot in range(width):
            mix.mean[slot] += stiffness * column.uses[slot]
    scale = 1 / total_stiffness if total_stiffness else 0.0
    mix.floor_step = (1 - total_new_weight) * scale  # which makes the new weights add up to 1
    for slot in range(width):
        mix.mean[slot] *= scale
        mix.imbalance[slot] = mix.mean[slot]
    for index in range(mix.first, mix.end):
        _add_column(mix, columns[index], width)


@inner
def _add_column(mix: _MixRecord, column: ColumnRecord, width: int) -> None:
    """Add a column's terms to its block's `imbalance` and `curvature`, in `width` slots.

    Uses are taken from their mean first, since the stiffnesses span many powers of ten.
    """
    stiffness = column.weight / column.slack
    for slot in range(width):
        from_mean = column.uses[slot] - mix.mean[slot]
        mix.imbalance[slot] += column.weight_step * from_mean
        for other in range(slot + 1):
            term = stiffness * from_mean * (column.uses[other] - mix.mean[other])
            mix.curvature[slot * SLOTS + other] += term
    if not column.is_arc:
        return
    # An arc also answers a change of prices by changing its flow.
    flow_per_price = column.weight * column.flow_per_price
    for slot in range(width):
        p_per_price = flow_per_price * column.per_p[slot]
        q_per_price = flow_per_price * column.per_q[slot]
        for other in range(slot + 1):
            term = p_per_price * column.per_p[other] + q_per_price * column.per_q[other]
            mix.curvature[slot * SLOTS + other] += term


@inner
def _complete_steps(priced: PricedBlocks, ascent: Ascent) -> tuple[float, float, float]:
    """Work out the steps of the prices, floors, weights and slacks that go with the solved Δλ.

    Return the bound to expect in the end. Also return the length, as a share of the whole step, at
    which the first weight reaches 0, and that at which the first slack does.
    """
    for mix in ascent.mixes:
        for slot in range(SLOTS):
            mix.price_step[slot] = 0.0
    for term in priced.terms:
        step = ascent.direction[ascent.positions[term.multiplier]]
        ascent.mixes[term.block].price_step[term.slot] += term.sign * step

    mixed_cost = mixed_rise = 0.0
    weight_fall = slack_fall = _LEAST_FALL  # the largest, as shares of their values
    for mix in ascent.mixes:
        for slot in range(SLOTS):
            mix.floor_step += mix.mean[slot] * mix.price_step[slot]
        for index in range(mix.first, mix.end):
            column = ascent.columns[index]
            cost_rise = 0.0
            for slot in range(SLOTS):
                cost_rise += column.uses[slot] * mix.price_step[slot]
            mixed_cost += column.weight * column.cost
            mixed_rise += column.weight * cost_rise
            slack_rise = cost_rise - mix.floor_step
            column.weight_step -= column.weight * (1 + slack_rise / column.slack)
            column.slack_step += slack_rise
            weight_fall = max(weight_fall, -column.weight_step / column.weight)
            slack_fall = max(slack_fall, -column.slack_step / column.slack)
    # A Newton step on a quadratic gains half of what its slope promises.
    return mixed_cost + abs(mixed_rise) / 2, 1 / weight_fall, 1 / slack_fall


@inner
def _take_step(
    ascent: Ascent, multipliers: Floats, weight_length: float, slack_length: float, most_rise: float
) -> None:
    """Move all unknowns along their steps, given the two lengths from `_complete_steps`.

    The floors' sum changes by `most_rise` at most. Where no mix is feasible, prices could
    otherwise rise without end, and rounding would spoil them.
    """
    rise = 0.0
    for mix in ascent.mixes:
        rise += mix.floor_step
    primal_length = min(1.0, _OVERSHOOT * weight_length)
    dual_length = min(1.0, _OVERSHOOT * slack_length, most_rise / abs(rise))
    for index in range(len(multipliers)):
        multipliers[index] += dual_length * ascent.direction[ascent.positions[index]]
    for mix in ascent.mixes:
        mix.floor += dual_length * mix.floor_step
        for index in range(mix.first, mix.end):
            column = ascent.columns[index]
            weight = column.weight + primal_length * column.weight_step
            slack = column.slack + dual_length * column.slack_step
            column.weight = max(weight, _KEPT_SHARE * column.weight)
            column.slack = max(slack, _KEPT_SHARE * column.slack)
        _normalise(mix, ascent.columns)


@kernel
def read_mix(
    priced: PricedBlocks, ascent: Ascent, options: MixedOptionTable, voltages: Floats
) -> None:
    """Sum up the mix that `ascend` ended with, into each option and each junction's voltage."""
    for mixed in options:
        mixed.weight = 0.0
        mixed.cost = np.inf
        mixed.overload = 0.0
    for block_index in range(len(priced.blocks)):
        block = priced.blocks[block_index]
        mix = ascent.mixes[block_index]
        squared_voltage = 0.0
        for index in range(mix.first, mix.end):
            column = ascent.columns[index]
            mixed = options[column.option]
            mixed.weight += column.weight
            mixed.cost = min(mixed.cost, column.cost)
            mixed.overload += column.weight * column.uses[RATING]
            squared_voltage += column.weight * column.uses[VOLTAGE]
        if block.width == PER_END:  # Only a junction has one end. Its piece has its own index.
            junction = priced.options[block.first_option].piece[0]
            voltages[junction] = squared_voltage
