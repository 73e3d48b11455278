"""The search for the prices that give the highest bound: a primal-dual interior-point method.

Each block b mixes its columns k, with weights w_k, costs c_k and uses u_k. This solves

    min Σ w_k c_k   with   Σ w_k u_k = 0,   Σ_{k in b} w_k = 1,   w ≥ 0,

whose dual is max Σ floor_b with slack_k = c_k + λᵀu_k − floor_b ≥ 0. Newton's method steers each
w_k · slack_k towards the barrier parameter μ, which shrinks step by step. A block's unknowns are
eliminated within it. With d_k = w_k ÷ slack_k, and ū_b the mean of its uses by d, that leaves

    (Σ_k d_k (u_k − ū_b)(u_k − ū_b)ᵀ) Δλ = the imbalance,

one sparse system. It may stop or fail anywhere: only the certificate turns λ into a bound.
"""

from typing import Annotated, Any

import numpy as np
from scipy import sparse

from hybrid_recon.engine.native.arrays import Array, Floats, Holds, Integers
from hybrid_recon.engine.native.jit import as_int, as_unsigned, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.prices.approximation import QuadraticTable
from hybrid_recon.models.prices.blocks import PER_END, RATING, SLOTS, SURPLUS, VOLTAGE, Blocks
from hybrid_recon.models.prices.cholesky import Factor, analyse, entries_at, factorise, substitute
from hybrid_recon.models.prices.columns import COLUMN, CORNERS, ColumnTable, add_columns, run_arc
from hybrid_recon.models.prices.safe_bound import Subproblem, is_surplus, set_prices

# What a block's columns come to.
_MIX = record(
    first="u8",
    end="u8",
    floor="f8",  # no column should cost less
    floor_step="f8",
    mean=("f8", SLOTS),  # of `uses`, by weight ÷ slack
    pull=("f8", SLOTS),  # its share of the right-hand side, and then the step in its prices
    curvature=("f8", SLOTS * SLOTS),  # the lower triangle
)
_MixTable = Annotated[Array, Holds(_MIX)]
# An option in the mix. Its overload is its squared loading less 1, times its weight.
MIXED = record(weight="f8", cost="f8", overload="f8")
MixedTable = Annotated[Array, Holds(MIXED)]
# One term of the system's matrix.
_PAIR = record(block="u4", place="u4", entry="u4", sign="f4")
_PairTable = Annotated[Array, Holds(_PAIR)]

_MOST_STEPS = 40
_BARRIER_SHRINKS_TO = 0.25
_SHORTFALL_PER_BARRIER = 10.0
_DAMPING = 0.2
# A step goes this many times as far as the first weight or slack allows. Those that would
# pass zero keep a share of their value instead, which saves a third of the steps.
_OVERSHOOT, _KEPT_SHARE = 4.0, 0.2


class Ascent(Struct):
    """One thread's working memory. Unknowns are in the factor's order."""

    quadratics: QuadraticTable
    columns: ColumnTable
    mixes: _MixTable
    pairs: _PairTable
    places: Integers  # of each multiplier
    direction: Floats
    factor: Factor


def new_ascent(blocks: Blocks, quadratics: Array) -> Ascent:
    terms, size = blocks.terms, max(blocks.multipliers, 1)  # SciPy factorises no empty matrix.
    of_block = sparse.eye_array(len(blocks.blocks), format="csr")[terms["block"]]
    one, other = (terms[index] for index in (of_block @ of_block.T).nonzero())
    places, factor = analyse(size, one["multiplier"], other["multiplier"])
    lower = places[one["multiplier"]] >= places[other["multiplier"]]
    one, other = one[lower], other[lower]
    pairs = np.zeros(len(one), _PAIR)
    pairs["block"], pairs["sign"] = one["block"], one["sign"] * other["sign"]
    slots = np.sort([one["slot"], other["slot"]], axis=0)
    pairs["place"] = slots[1] * SLOTS + slots[0]
    pairs["entry"] = entries_at(factor, places[one["multiplier"]], places[other["multiplier"]])
    return Ascent(
        quadratics=quadratics,
        columns=np.zeros(CORNERS * len(blocks.options), COLUMN),
        mixes=np.zeros(len(blocks.blocks), _MIX),
        pairs=pairs,
        places=places,
        direction=np.zeros(size),
        factor=factor,
    )


@kernel
def ascend(
    subproblem: Subproblem,
    ascent: Ascent,
    multipliers: Floats,
    spread: float,
    goal: float,
    share: float,
    scale: float,
) -> float:
    """Improve the multipliers, and return their bound as the approximations have it.

    `spread` is about how much better they may get. The search ends at the `goal`, or when it
    can close no more than this `share` of the way there. The prices may have to be `scale` times
    as high as the loss alone would make them.
    """
    count = _list_columns(subproblem, ascent)
    _allow_shortfalls(subproblem, ascent, _SHORTFALL_PER_BARRIER * spread / count)
    value = _price_columns(subproblem, ascent, multipliers)
    for mix in ascent.mixes:
        _centre(mix, ascent.columns, spread / count)
    for _ in range(_MOST_STEPS):
        if not value < goal:
            break
        unsettled = 0.0
        for index in range(as_unsigned(count)):
            unsettled += ascent.columns[index].weight * ascent.columns[index].slack
        # Damping keeps prices from chasing an error of approximation, where ranges are thin.
        _solve_for_direction(
            subproblem,
            ascent,
            _BARRIER_SHRINKS_TO * unsettled / count,
            _DAMPING * spread / scale**2,
        )
        foreseen, weight_reach, slack_reach = _follow_direction(subproblem, ascent)
        is_near = max(abs(foreseen - value), unsettled / 4) < share * (goal - value)
        if is_near and _OVERSHOOT * weight_reach >= 1:  # Otherwise the weights are far from right.
            break
        _step(ascent, multipliers, weight_reach, slack_reach, 3 * (goal - value + spread))
        value = _price_columns(subproblem, ascent, multipliers)
    return value


@inner
def _list_columns(subproblem: Subproblem, ascent: Ascent) -> int:
    count = as_int(0)
    for index in range(len(subproblem.blocks)):
        block, mix = subproblem.blocks[index], ascent.mixes[index]
        mix.first = count
        for option in range(block.first_option, block.end_option):
            if subproblem.allowed[subproblem.options[option].state]:
                count = add_columns(subproblem, ascent.quadratics, option, ascent.columns, count)
        mix.end = count
    return count


@inner
def _allow_shortfalls(subproblem: Subproblem, ascent: Ascent, shortfall: float) -> None:
    """An arc may have no surplus at all. Its price, barrier ÷ surplus, would then run away."""
    for number in range(len(subproblem.blocks)):
        mix = ascent.mixes[number]
        if is_surplus(subproblem, subproblem.blocks[number]) and mix.first < mix.end:
            ascent.columns[mix.first].uses[SURPLUS] = -shortfall


@inner
def _price_columns(subproblem: Subproblem, ascent: Ascent, multipliers: Array) -> float:
    """Work out each column's cost, and return the sum of each block's least."""
    set_prices(subproblem, multipliers)
    total = 0.0
    for number in range(len(subproblem.blocks)):
        block, mix, least = subproblem.blocks[number], ascent.mixes[number], np.inf
        for index in range(mix.first, mix.end):
            column = ascent.columns[index]
            if column.is_arc:
                run_arc(subproblem, ascent.quadratics, block, column)
            cost = block.loss_price * column.unpriced
            for slot in range(SLOTS):
                cost += block.price[slot] * column.uses[slot]
            column.cost, column.slack = cost, max(column.slack, cost - mix.floor)
            least = min(least, cost)
        total += least if mix.first < mix.end else 0.0
    return total


@inner
def _centre(mix: Any, columns: Array, barrier: float) -> None:
    """Find the floor at which the weights, each barrier ÷ slack, add up to 1."""
    mix.floor = np.inf
    for index in range(mix.first, mix.end):
        mix.floor = min(mix.floor, columns[index].cost - barrier)
    for _ in range(4):
        total = slope = 0.0
        for index in range(mix.first, mix.end):
            weight = barrier / (columns[index].cost - mix.floor)
            total, slope = total + weight, slope + weight * weight / barrier
        mix.floor -= total * (total - 1) / slope
    for index in range(mix.first, mix.end):
        columns[index].slack = columns[index].cost - mix.floor
        columns[index].weight = barrier / columns[index].slack
    _normalise(mix, columns)


@inner
def _normalise(mix: Any, columns: Array) -> None:
    total = 0.0
    for index in range(mix.first, mix.end):
        total += columns[index].weight
    scale = 1 / total
    for index in range(mix.first, mix.end):
        columns[index].weight *= scale


@inner
def _solve_for_direction(
    subproblem: Subproblem, ascent: Ascent, barrier: float, damping: float
) -> None:
    values, direction = ascent.factor.values, ascent.direction
    for number in range(len(subproblem.blocks)):
        _eliminate(ascent.mixes[number], ascent.columns, subproblem.blocks[number].width, barrier)
    for entry in range(len(values)):
        values[entry] = 0.0
    for pair in ascent.pairs:
        values[pair.entry] += pair.sign * ascent.mixes[pair.block].curvature[pair.place]
    for place in range(len(direction)):
        direction[place] = 0.0
    for term in subproblem.terms:
        direction[ascent.places[term.multiplier]] += (
            term.sign * ascent.mixes[term.block].pull[term.slot]
        )
    factorise(ascent.factor, damping)
    substitute(ascent.factor, direction)


@inner
def _eliminate(mix: Any, columns: Array, width: int, barrier: float) -> None:
    """A block's share of Newton's equations. Its steps start as those for unchanged prices."""
    for slot in range(width):
        mix.mean[slot] = 0.0
        for other in range(slot + 1):
            mix.curvature[slot * SLOTS + other] = 0.0
    total = wanted = 0.0
    for index in range(mix.first, mix.end):
        column = columns[index]
        stiffness = column.weight / column.slack
        column.slack_step = column.cost - mix.floor - column.slack
        column.weight_step = barrier / column.slack - stiffness * column.slack_step
        total, wanted = total + stiffness, wanted + column.weight_step
        for slot in range(width):
            mix.mean[slot] += stiffness * column.uses[slot]
    scale = 1 / total if total else 0.0
    mix.floor_step = (1 - wanted) * scale
    for slot in range(width):
        mix.mean[slot] *= scale
        mix.pull[slot] = mix.mean[slot]
    for index in range(mix.first, mix.end):
        _add_column(mix, columns[index], width)


@inner
def _add_column(mix: Any, column: Any, width: int) -> None:
    """Uses are taken from their mean first, since the stiffnesses span many powers of ten."""
    stiffness, give = column.weight / column.slack, column.weight * column.give
    for slot in range(width):
        apart = column.uses[slot] - mix.mean[slot]
        mix.pull[slot] += column.weight_step * apart
        for other in range(slot + 1):
            term = stiffness * apart * (column.uses[other] - mix.mean[other])
            mix.curvature[slot * SLOTS + other] += term
    for slot in range(width if column.is_arc else 0):
        by_p, by_q = give * column.per_p[slot], give * column.per_q[slot]
        for other in range(slot + 1):
            term = by_p * column.per_p[other] + by_q * column.per_q[other]
            mix.curvature[slot * SLOTS + other] += term


@inner
def _follow_direction(subproblem: Subproblem, ascent: Ascent) -> tuple[float, float, float]:
    """Finish the columns' steps. Returns the bound to expect in the end, and the share of
    its step that the first weight, and the first slack, can take before it is zero."""
    for mix in ascent.mixes:
        for slot in range(SLOTS):
            mix.pull[slot] = 0.0
    for term in subproblem.terms:
        step = ascent.direction[ascent.places[term.multiplier]]
        ascent.mixes[term.block].pull[term.slot] += term.sign * step
    mixed_cost = gain = 0.0
    weight_fall = slack_fall = 1e-9
    for mix in ascent.mixes:
        for slot in range(SLOTS):
            mix.floor_step += mix.mean[slot] * mix.pull[slot]
        for index in range(mix.first, mix.end):
            column, rise = ascent.columns[index], 0.0
            for slot in range(SLOTS):
                rise += column.uses[slot] * mix.pull[slot]
            mixed_cost, gain = mixed_cost + column.weight * column.cost, gain + column.weight * rise
            above = (rise - mix.floor_step) / column.slack
            column.weight_step -= column.weight * (1 + above)
            column.slack_step += rise - mix.floor_step
            weight_fall = max(weight_fall, -column.weight_step / column.weight)
            slack_fall = max(slack_fall, -column.slack_step / column.slack)
    return mixed_cost + abs(gain) / 2, 1 / weight_fall, 1 / slack_fall


@inner
def _step(
    ascent: Ascent, multipliers: Array, weight_reach: float, slack_reach: float, most_rise: float
) -> None:
    """Where no mix is feasible, prices could rise without end, and rounding would spoil them."""
    rise = 0.0
    for mix in ascent.mixes:
        rise += mix.floor_step
    for_weights = min(1.0, _OVERSHOOT * weight_reach)
    for_prices = min(1.0, _OVERSHOOT * slack_reach, most_rise / abs(rise))
    for index in range(len(multipliers)):
        multipliers[index] += for_prices * ascent.direction[ascent.places[index]]
    for mix in ascent.mixes:
        mix.floor += for_prices * mix.floor_step
        for index in range(mix.first, mix.end):
            column = ascent.columns[index]
            weight = column.weight + for_weights * column.weight_step
            slack = column.slack + for_prices * column.slack_step
            column.weight = max(weight, _KEPT_SHARE * column.weight)
            column.slack = max(slack, _KEPT_SHARE * column.slack)
        _normalise(mix, ascent.columns)


@kernel
def read_mix(subproblem: Subproblem, ascent: Ascent, options: MixedTable, voltages: Floats) -> None:
    """After `ascend`: a `MIXED` for each option, and each junction's squared voltage."""
    for mixed in options:
        mixed.weight, mixed.cost, mixed.overload = 0.0, np.inf, 0.0
    for number in range(len(subproblem.blocks)):
        mix, v = ascent.mixes[number], 0.0
        for index in range(mix.first, mix.end):
            column = ascent.columns[index]
            mixed = options[column.option]
            mixed.weight += column.weight
            mixed.cost = min(mixed.cost, column.cost)
            mixed.overload += column.weight * column.uses[RATING]
            v += column.weight * column.uses[VOLTAGE]
        option = subproblem.options[subproblem.blocks[number].first_option]
        if subproblem.blocks[number].width == PER_END:  # The junctions' own pieces come first.
            voltages[option.piece[0]] = v
