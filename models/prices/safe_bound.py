"""The bound that a set of prices proves. It holds for any prices, however they were found.

The model is split into *blocks*, each of which chooses one *option* and *uses* some amount u in
each of its priced slots; see blocks.py. With multipliers λ on the equations Σ_b u_b = 0 that join
the blocks b, the Lagrangian dual is

    D(λ) = Σ_b min over b's allowed options of (cost + λᵀu_b).

A feasible configuration meets the equations, so its objective is at least D(λ).

An option hangs a *piece*, a small tree of *segments*, on the junction at none, one or both of its
block's ends. An *arc* is a piece that feeds through, from its *near* end to its *far* one. A
piece's priced cost is linear in its DistFlow variables, so tangents to its squared currents give

    y + w·v + p·P + q·Q + Σ c·s,   0 ≤ s ≤ s_max,

with v its junction's squared voltage, P + jQ the power that it passes on, and s a squared current's
excess over its tangent. The first four coefficients are put in `affine`, and each c in `work`, as
`per_slack`. Each term is then taken at the worse end of its range. See "Prices" in docs/bound.md.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Complexes, Flags, Floats, Holds, Integers
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.formulation.linearise import (
    AffineTable,
    WorkRecord,
    WorkTable,
    most_slack,
    sensitivities,
    settle,
)
from hybrid_recon.models.formulation.pieces import PieceRecord, PieceTable, SegmentTable
from hybrid_recon.models.prices.blocks import (
    ACTIVE,
    PER_END,
    RATING,
    REACTIVE,
    SLOTS,
    SURPLUS,
    VOLTAGE,
    BlockRecord,
    BlockTable,
    MultiplierTermTable,
    OptionRecord,
    OptionTable,
)

# Where to take a piece's tangents.
POINT = record(
    v="f8",  # its junction's squared voltage
    flow="c16",  # the power that it passes on
    most_loaded="i8",  # an arc's segment whose rating has the price, or 0; any would be valid
)
PointTable = Annotated[Array, Holds(POINT)]
PointRecord = Any

# The error allowed for in the adjoint sweeps and the sums, as a share of the sizes of the terms.
_ROUNDING = 1e-11
_MOST_TANGENT_ROUNDS = 6
_FINE_TOLERANCE = 1e-9


class PricedBlocks(Struct):
    """One thread's blocks with their prices, and its working memory for one piece at a time."""

    segments: SegmentTable
    pieces: PieceTable
    blocks: BlockTable
    options: OptionTable
    terms: MultiplierTermTable
    allowed: Flags  # by state, and a last True for the options that have none
    points: PointTable  # by piece
    work: WorkTable  # by segment of the current piece
    affine: AffineTable  # one record


@inner
def set_prices(priced: PricedBlocks, multipliers: Floats) -> None:
    """Work out the price in each slot of each block from the multipliers."""
    for block in priced.blocks:
        for slot in range(block.width):
            block.price[slot] = block.base_price[slot]
    for term in priced.terms:
        priced.blocks[term.block].price[term.slot] += term.sign * multipliers[term.multiplier]


@inner
def is_surplus(priced: PricedBlocks, block: BlockRecord) -> bool:
    """Tell whether a block is the slack of an arc's least flow: the only slack that has a state."""
    return block.width == 1 and priced.options[block.first_option].state >= 0


@kernel
def dual_bound(
    priced: PricedBlocks, multipliers: Floats, tolerance: float, reduced_costs: Floats
) -> float:
    """Return the bound D(λ), in units of loss, or minus infinity if some piece has none.

    `reduced_costs` is filled with how much each option would add to it, if chosen. `tolerance` is
    how much of the bound an arc may give away to save time.
    """
    set_prices(priced, multipliers)
    bound = 0.0
    for block in priced.blocks:
        if is_surplus(priced, block):
            continue  # A surplus only guides the search: the arcs' own ranges are used below.
        cheapest = np.inf
        for index in range(block.first_option, block.end_option):
            option = priced.options[index]
            cost = np.inf
            if priced.allowed[option.state]:
                cost = least_option_cost(priced, block, option, tolerance)
            reduced_costs[index] = option.least_cost = cost
            if not cost > -np.inf:  # NaN counts as no bound too.
                return -np.inf
            cheapest = min(cheapest, cost)
        for index in range(block.first_option, block.end_option):
            reduced_costs[index] -= cheapest
        bound += cheapest
    return bound


@inner
def least_option_cost(
    priced: PricedBlocks, block: BlockRecord, option: OptionRecord, tolerance: float
) -> float:
    """Bound an option's cost at its block's prices, with its pieces, and allow for rounding."""
    cost = block.loss_price * option.cost
    size_of_terms = abs(option.cost)
    for slot in range(SLOTS):
        cost += block.price[slot] * option.uses[slot]
        size_of_terms += abs(block.price[slot])
    for side in range(2):
        if option.piece[side] >= 0:
            piece_cost = _least_piece_cost(priced, block, option, side, tolerance)
            cost += piece_cost
            size_of_terms += abs(piece_cost)
    return cost - _ROUNDING * size_of_terms


@inner
def _least_piece_cost(
    priced: PricedBlocks, block: BlockRecord, option: OptionRecord, side: int, tolerance: float
) -> float:
    """Bound the priced cost of an option's piece at one side, over all its voltages and flows.

    An arc's flow has a wide range, so any slope of the cost in that flow weakens the bound. Its
    tangents are adjusted until that costs no more than `tolerance`.
    """
    piece = priced.pieces[option.piece[side]]
    point = priced.points[option.piece[side]]
    near = PER_END * side
    far = PER_END * (1 - side)
    is_arc = option.sender >= 0
    power_price = complex(block.price[near + ACTIVE], block.price[near + REACTIVE])
    far_power_price = complex(block.price[far + ACTIVE], block.price[far + REACTIVE])
    far_v_price = block.price[far + VOLTAGE] if is_arc else 0.0
    rating_price = block.price[RATING] if is_arc else 0.0

    cost = priced.affine[0]
    per_flow = 0j
    settle(priced.segments, piece, priced.work, point.v, point.flow)
    for attempt in range(_MOST_TANGENT_ROUNDS):
        has_converged = linearise_cost(
            priced, piece, point, block.loss_price, power_price, far_v_price, rating_price
        )
        if not has_converged:
            return -np.inf
        if not is_arc:
            break
        per_flow = complex(cost.p, cost.q) - far_power_price
        # The surplus's price is the one slope that does no harm: it holds the flow at its least.
        unwanted_slope = per_flow - max(block.price[far + SURPLUS], 0.0)
        is_last_attempt = attempt == _MOST_TANGENT_ROUNDS - 1
        if abs(unwanted_slope) * piece.most_flow <= tolerance or is_last_attempt:
            break
        _adjust_tangents(priced, piece, unwanted_slope)

    per_v = cost.w + block.price[near + VOLTAGE]
    return (
        cost.y
        + _least_remainder(priced, piece, power_price)
        + min(per_v * piece.bottom, per_v * piece.top)
        + min(per_flow.real * piece.least_flow.real, per_flow.real * piece.most_flow)
        + min(per_flow.imag * piece.least_flow.imag, per_flow.imag * piece.most_flow)
    )


@inner
def linearise_cost(
    priced: PricedBlocks,
    piece: PieceRecord,
    point: PointRecord,
    loss_price: float,
    power_price: complex,
    far_v_price: float,
    rating_price: float,
) -> bool:
    """Find the coefficients of a piece's priced cost, at the tangents that are in `work`.

    The prices are those of its loss, of the active and reactive power that it draws, of its last
    squared voltage, and of its squared loading less 1. Return False if the adjoint sweep diverges.
    """
    # It draws its loads, the flow that it passes on, and what its shunts and impedances take.
    total_load = 0j
    for i in range(piece.count):
        segment = priced.segments[piece.first + i]
        row = priced.work[i]
        total_load += segment.load
        row.on_p = row.on_q = 0.0
        row.on_v = loss_price * row.leak + power_price.real * row.g - power_price.imag * row.b
        per_resistance = loss_price + power_price.real
        row.on_current = per_resistance * segment.z.real + power_price.imag * segment.z.imag
    priced.work[piece.last].on_v += far_v_price
    if point.most_loaded:
        rating = priced.segments[piece.first + point.most_loaded].most_current
        priced.work[point.most_loaded].on_current += rating_price / (rating * rating)

    cost = priced.affine[0]
    has_converged = sensitivities(priced.segments, piece, priced.work, cost)
    cost.y += power_price.real * total_load.real + power_price.imag * total_load.imag - rating_price
    cost.p += power_price.real
    cost.q += power_price.imag
    return has_converged


@inner
def bend_of(priced: PricedBlocks, piece: PieceRecord) -> float:
    """Return how the cost that was linearised last grows with the square of a change in the flow.

    That is the sum of the c on the way from the junction to the piece's last segment.
    """
    bend = 0.0
    i = as_int(piece.last)
    while i > 0:
        bend += priced.work[i].per_slack
        i = as_int(priced.segments[piece.first + i].up)
    return bend


@inner
def _adjust_tangents(priced: PricedBlocks, piece: PieceRecord, unwanted_slope: complex) -> None:
    """Move the tangents along an arc by a Newton step, to take a slope off its cost in the flow.

    A segment's squared current (P² + Q²) / u lies above the tangent 2·p·P + 2·q·Q − (p² + q²)·u,
    for any p and q. Those are `slope_p` and `slope_q`, and the tangent touches at P / u and Q / u.
    So a step in p changes the cost's slope in P by 2 · bend times as much. Since any tangents are
    valid, they may be clipped, here generously at twice the highest current.
    """
    bend = bend_of(priced, piece)
    if not bend > 0:
        return
    i = as_int(piece.last)
    while i > 0:
        segment = priced.segments[piece.first + i]
        row = priced.work[i]
        steepest = 2 * segment.most_current
        row.slope_p = min(max(row.slope_p - unwanted_slope.real / (2 * bend), -steepest), steepest)
        row.slope_q = min(max(row.slope_q - unwanted_slope.imag / (2 * bend), -steepest), steepest)
        i = as_int(segment.up)


@inner
def _least_remainder(priced: PricedBlocks, piece: PieceRecord, power_price: complex) -> float:
    """Return the least of what the cost that was linearised last has beside its affine function.

    That is 0 or less. It comes from each negative c, and from each `unsure_load`, of which a
    segment may draw any share.
    """
    remainder = 0.0
    for i in range(piece.count):
        segment = priced.segments[piece.first + i]
        row = priced.work[i]
        if row.per_slack < 0:
            slack = most_slack(segment, row)
            has_spans = i == piece.last and piece.last_v[0] > 0
            if has_spans and not piece.is_mean:
                slack = min(slack, _most_slack_in_spans(piece, segment.far_gain, row))
            remainder += row.per_slack * slack
        active_cost = (row.per_p + power_price.real) * segment.unsure_load.real
        reactive_cost = (row.per_q + power_price.imag) * segment.unsure_load.imag
        remainder += min(active_cost + reactive_cost, 0.0)
    return remainder


@inner
def _most_slack_in_spans(piece: PieceRecord, far_gain: float, row: WorkRecord) -> float:
    """Return the largest slack |S − slope · u|² / u of a piece's last segment, within its spans.

    It is convex in S and u, so the largest is at a corner.
    """
    most = 0.0
    for v in piece.last_v:
        u = far_gain * v
        low = piece.last_power[0] - complex(row.slope_p, row.slope_q) * u
        high = piece.last_power[1] - complex(row.slope_p, row.slope_q) * u
        most = max(most, (max(low.real**2, high.real**2) + max(low.imag**2, high.imag**2)) / u)
    return most


@kernel
def fill_segment_prices(
    priced: PricedBlocks, multipliers: Floats, starts: Integers, segment_prices: Complexes
) -> None:
    """Work out the price of active and reactive power at each segment of each allowed piece.

    `starts` says where in `segment_prices` those of each piece begin.
    """
    set_prices(priced, multipliers)
    for block in priced.blocks:
        for index in range(block.first_option, block.end_option):
            option = priced.options[index]
            for side in range(2):
                piece_index = option.piece[side]
                if not priced.allowed[option.state] or piece_index < 0:
                    continue
                # This leaves in `work` how much more power costs at each segment than at the first.
                _least_piece_cost(priced, block, option, side, _FINE_TOLERANCE)
                near = PER_END * side
                at_junction = complex(block.price[near + ACTIVE], block.price[near + REACTIVE])
                for i in range(priced.pieces[piece_index].count):
                    markup = complex(priced.work[i].per_p, priced.work[i].per_q)
                    segment_prices[starts[piece_index] + i] = at_junction + markup
