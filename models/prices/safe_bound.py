"""The bound that a set of prices proves. It holds for any prices, however they were found.

With multipliers λ on the equations Σ_b u_b = 0 that join the blocks b, the Lagrangian dual is

    D(λ) = Σ_b min over b's allowed options of (cost + λᵀu_b).

A feasible configuration meets the equations, so its objective is at least D(λ). A piece's priced
cost is linear in its DistFlow variables, so `linearise` writes it as

    y + w·v + p·P + q·Q + Σ c·s,   0 ≤ s ≤ s_max,

with v its junction's squared voltage and P + jQ the power that it passes on. Each term is then
taken at the worse end of its range. See docs/bound.md.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.native.arrays import Array, Complexes, Flags, Floats, Holds, Integers
from hybrid_recon.engine.native.jit import as_int, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.models.formulation.linearise import (
    AffineTable,
    WorkTable,
    most_slack,
    sensitivities,
    settle,
)
from hybrid_recon.models.formulation.pieces import PieceTable, SegmentTable
from hybrid_recon.models.prices.blocks import (
    ACTIVE,
    PER_END,
    RATING,
    REACTIVE,
    SLOTS,
    SURPLUS,
    VOLTAGE,
    BlockTable,
    MultiplierTermTable,
    OptionTable,
)

# Where to take a piece's tangents: its junction's squared voltage, and the power passed on.
# Of an arc, `most_loaded` is the segment whose rating has the price. Any segment's would be valid.
POINT = record(v="f8", flow="c16", most_loaded="i8")
PointTable = Annotated[Array, Holds(POINT)]

# The error allowed for in the adjoint sweeps and the sums, as a share of the sizes of the terms.
_ROUNDING = 1e-11
_MOST_TURNS = 6


class Subproblem(Struct):
    """One thread's blocks with their prices, and its working memory for pieces."""

    segments: SegmentTable
    pieces: PieceTable
    blocks: BlockTable
    options: OptionTable
    terms: MultiplierTermTable
    allowed: Flags  # by state, and a last True for the options that have none
    points: PointTable  # by piece
    work: WorkTable
    affine: AffineTable  # one record


@inner
def set_prices(subproblem: Subproblem, multipliers: Array) -> None:
    for block in subproblem.blocks:
        for slot in range(block.width):
            block.price[slot] = block.base_price[slot]
    for term in subproblem.terms:
        subproblem.blocks[term.block].price[term.slot] += term.sign * multipliers[term.multiplier]


@inner
def is_surplus(subproblem: Subproblem, block: Any) -> bool:
    return block.width == 1 and subproblem.options[block.first_option].state >= 0


@kernel
def certify(subproblem: Subproblem, multipliers: Floats, tolerance: float, excess: Floats) -> float:
    """The bound, in units of loss. Each allowed option adds its `excess` to that if chosen.

    `tolerance` is how much of the bound an arc may give away to save time.
    """
    set_prices(subproblem, multipliers)
    total = 0.0
    for block in subproblem.blocks:
        if is_surplus(subproblem, block):
            continue  # A surplus only guides the search: the arcs' own ranges are used below.
        least = np.inf
        for index in range(block.first_option, block.end_option):
            option = subproblem.options[index]
            allowed = subproblem.allowed[option.state]
            excess[index] = _least_cost(subproblem, block, option, tolerance) if allowed else np.inf
            if not excess[index] > -np.inf:
                return -np.inf
            least = min(least, excess[index])
        for index in range(block.first_option, block.end_option):
            excess[index] -= least
        total += least
    return total


@inner
def _least_cost(subproblem: Subproblem, block: Any, option: Any, tolerance: float) -> float:
    cost, size = block.loss_price * option.cost, abs(option.cost)
    for slot in range(SLOTS):
        cost += block.price[slot] * option.uses[slot]
        size += abs(block.price[slot])
    for side in range(2):
        if option.piece[side] >= 0:
            own = _least_of_piece(subproblem, block, option, side, tolerance)
            cost, size = cost + own, size + abs(own)
    return cost - _ROUNDING * size


@inner
def _least_of_piece(
    subproblem: Subproblem, block: Any, option: Any, side: int, tolerance: float
) -> float:
    """The least of the piece's priced cost, over all its voltages and flows."""
    piece, point = subproblem.pieces[option.piece[side]], subproblem.points[option.piece[side]]
    near, far, is_arc = PER_END * side, PER_END * (1 - side), option.sender >= 0
    power = complex(block.price[near + ACTIVE], block.price[near + REACTIVE])
    earned = complex(block.price[far + ACTIVE], block.price[far + REACTIVE])
    far_voltage = block.price[far + VOLTAGE] if is_arc else 0.0
    rating = block.price[RATING] if is_arc else 0.0
    cost, per_flow = subproblem.affine[0], 0j
    settle(subproblem.segments, piece, subproblem.work, point.v, point.flow)
    for turn in range(_MOST_TURNS):
        if not price_piece(subproblem, piece, point, block.loss_price, power, far_voltage, rating):
            return -np.inf
        per_flow = complex(cost.p, cost.q) - earned if is_arc else 0j
        # A flow's range is wide, so the tangents should leave it no price but the surplus's.
        miss = per_flow - max(block.price[far + SURPLUS], 0.0) if is_arc else 0j
        if abs(miss) * piece.most_flow <= tolerance or turn == _MOST_TURNS - 1:
            break
        _turn_tangents(subproblem, piece, miss)
    per_volt = cost.w + block.price[near + VOLTAGE]
    return (
        cost.y
        + _least_remainder(subproblem, piece, power)
        + min(per_volt * piece.bottom, per_volt * piece.top)
        + min(per_flow.real * piece.least_flow.real, per_flow.real * piece.most_flow)
        + min(per_flow.imag * piece.least_flow.imag, per_flow.imag * piece.most_flow)
    )


@inner
def price_piece(
    subproblem: Subproblem,
    piece: Any,
    point: Any,
    loss: float,
    power: complex,
    far_v: float,
    rating: float,
) -> bool:
    """Put into `affine` the tangent of a settled piece's cost, at these prices.

    They are those of its loss, of the power that it draws, of its last squared voltage, and of
    its squared loading less 1.
    """
    loads = 0j
    for i in range(piece.count):
        segment, row = subproblem.segments[piece.first + i], subproblem.work[i]
        loads += segment.load
        row.on_p = row.on_q = 0.0
        row.on_v = loss * row.leak + power.real * row.g - power.imag * row.b
        row.on_current = (loss + power.real) * segment.z.real + power.imag * segment.z.imag
    subproblem.work[piece.last].on_v += far_v
    if point.most_loaded:
        most = subproblem.segments[piece.first + point.most_loaded].most_current
        subproblem.work[point.most_loaded].on_current += rating / (most * most)
    cost = subproblem.affine[0]
    converged = sensitivities(subproblem.segments, piece, subproblem.work, cost)
    cost.y += power.real * loads.real + power.imag * loads.imag - rating
    cost.p, cost.q = cost.p + power.real, cost.q + power.imag
    return converged


@inner
def bend_of(subproblem: Subproblem, piece: Any) -> float:
    """How the cost that was priced last grows with the square of a change in the flow."""
    total, i = 0.0, as_int(piece.last)
    while i > 0:
        total += subproblem.work[i].per_slack
        i = as_int(subproblem.segments[piece.first + i].up)
    return total


@inner
def _turn_tangents(subproblem: Subproblem, piece: Any, miss: complex) -> None:
    """A Newton step on the tangents along the chain. Any tangents are valid."""
    bend, i = bend_of(subproblem, piece), as_int(piece.last)
    while i > 0 and bend > 0:
        segment, row = subproblem.segments[piece.first + i], subproblem.work[i]
        most = 2 * segment.most_current
        row.slope_p = min(max(row.slope_p - miss.real / (2 * bend), -most), most)
        row.slope_q = min(max(row.slope_q - miss.imag / (2 * bend), -most), most)
        i = as_int(segment.up)


@inner
def _least_remainder(subproblem: Subproblem, piece: Any, power: complex) -> float:
    """What the slacks and the unsure loads can take off the tangent that was priced last."""
    total = 0.0
    for i in range(piece.count):
        segment, row = subproblem.segments[piece.first + i], subproblem.work[i]
        if row.per_slack < 0:
            total += row.per_slack * most_slack(segment, row)
        unsure = (row.per_p + power.real) * segment.unsure_load.real
        total += min(unsure + (row.per_q + power.imag) * segment.unsure_load.imag, 0.0)
    return total


@kernel
def bus_prices(
    subproblem: Subproblem, multipliers: Floats, starts: Integers, out: Complexes
) -> None:
    """The price of power at each segment of each allowed piece, from the piece's start in `out`."""
    set_prices(subproblem, multipliers)
    for block in subproblem.blocks:
        for index in range(block.first_option, block.end_option):
            option = subproblem.options[index]
            for side in range(2):
                if subproblem.allowed[option.state] and option.piece[side] >= 0:
                    _least_of_piece(subproblem, block, option, side, 1e-9)
                    _copy_prices(subproblem, block, option, side, out[starts[option.piece[side]] :])


@inner
def _copy_prices(subproblem: Subproblem, block: Any, option: Any, side: int, out: Array) -> None:
    """Of the piece that was priced last."""
    near = PER_END * side
    at_junction = complex(block.price[near + ACTIVE], block.price[near + REACTIVE])
    for i in range(subproblem.pieces[option.piece[side]].count):
        out[i] = at_junction + complex(subproblem.work[i].per_p, subproblem.work[i].per_q)
