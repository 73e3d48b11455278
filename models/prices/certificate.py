"""The bound that a set of prices proves. It holds for any prices, however they were found.

In a feasible configuration every priced equation balances, so the blocks' priced costs add up
to its objective. No block costs less than its cheapest allowed option. See docs/bound.md.
"""

from typing import Any, NamedTuple

import numpy as np

from hybrid_recon.engine.jit import Array, as_int, inner, kernel
from hybrid_recon.engine.layout import record
from hybrid_recon.models.formulation.linearise import most_slack, sensitivities, settle
from hybrid_recon.models.prices.blocks import (
    ACTIVE,
    PER_END,
    REACTIVE,
    SLOTS,
    SURPLUS,
    VOLTAGE,
)

# Where to take a piece's tangents: its junction's squared voltage, and the power passed on.
POINT = record(v="f8", flow="c16")

# The error allowed for in the adjoint sweeps and the sums, as a share of the sizes of the terms.
_ROUNDING = 1e-11
_MOST_TURNS = 6


class Market(NamedTuple):
    """One thread's blocks with their prices, and its working memory for pieces."""

    parts: Array
    pieces: Array
    blocks: Array
    options: Array
    taps: Array
    allowed: Array  # by state, and a last True for the options that have none
    points: Array  # by piece
    work: Array
    affine: Array  # one record


@inner
def set_prices(market: Market, multipliers: Array) -> None:
    for block in market.blocks:
        for slot in range(block.width):
            block.price[slot] = block.base_price[slot]
    for tap in market.taps:
        market.blocks[tap.block].price[tap.slot] += tap.sign * multipliers[tap.multiplier]


@inner
def is_surplus(market: Market, block: Any) -> bool:
    return block.width == 1 and market.options[block.first_option].state >= 0


@kernel
def certify(market: Market, multipliers: Array, tolerance: float, excess: Array) -> float:
    """The bound, in units of loss. Each allowed option adds its `excess` to that if chosen.

    `tolerance` is how much of the bound an arc may give away to save time.
    """
    set_prices(market, multipliers)
    total = 0.0
    for block in market.blocks:
        if is_surplus(market, block):
            continue  # A surplus only guides the search: the arcs' own ranges are used below.
        least = np.inf
        for index in range(block.first_option, block.end_option):
            option = market.options[index]
            allowed = market.allowed[option.state]
            excess[index] = _least_cost(market, block, option, tolerance) if allowed else np.inf
            if not excess[index] > -np.inf:
                return -np.inf
            least = min(least, excess[index])
        for index in range(block.first_option, block.end_option):
            excess[index] -= least
        total += least
    return total


@inner
def _least_cost(market: Market, block: Any, option: Any, tolerance: float) -> float:
    cost, size = block.loss_price * option.cost, abs(option.cost)
    for slot in range(SLOTS):
        cost += block.price[slot] * option.uses[slot]
        size += abs(block.price[slot])
    for side in range(2):
        if option.piece[side] >= 0:
            own = _least_of_piece(market, block, option, side, tolerance)
            cost, size = cost + own, size + abs(own)
    return cost - _ROUNDING * size


@inner
def _least_of_piece(market: Market, block: Any, option: Any, side: int, tolerance: float) -> float:
    """The least of the piece's priced cost, over all its voltages and flows."""
    piece, point = market.pieces[option.piece[side]], market.points[option.piece[side]]
    near, far, is_arc = PER_END * side, PER_END * (1 - side), option.sender >= 0
    power = complex(block.price[near + ACTIVE], block.price[near + REACTIVE])
    earned = complex(block.price[far + ACTIVE], block.price[far + REACTIVE])
    far_voltage = block.price[far + VOLTAGE] if is_arc else 0.0
    cost, per_flow = market.affine[0], 0j
    settle(market.parts, piece, market.work, point.v, point.flow)
    for turn in range(_MOST_TURNS):
        if not price_piece(market, piece, block.loss_price, power, far_voltage):
            return -np.inf
        per_flow = complex(cost.p, cost.q) - earned if is_arc else 0j
        # A flow's range is wide, so the tangents should leave it no price but the surplus's.
        miss = per_flow - max(block.price[far + SURPLUS], 0.0) if is_arc else 0j
        if abs(miss) * piece.most_flow <= tolerance or turn == _MOST_TURNS - 1:
            break
        _turn_tangents(market, piece, miss)
    per_volt = cost.w + block.price[near + VOLTAGE]
    return (
        cost.y
        + _least_remainder(market, piece, power)
        + min(per_volt * piece.bottom, per_volt * piece.top)
        + min(per_flow.real * piece.least_flow.real, per_flow.real * piece.most_flow)
        + min(per_flow.imag * piece.least_flow.imag, per_flow.imag * piece.most_flow)
    )


@inner
def price_piece(market: Market, piece: Any, loss: float, power: complex, far_v: float) -> bool:
    """Put into `affine` the tangent of a settled piece's cost, at these prices.

    They are those of its loss, of the power that it draws, and of its last squared voltage.
    """
    loads = 0j
    for i in range(piece.count):
        part, row = market.parts[piece.first + i], market.work[i]
        loads += part.load
        row.on_p = row.on_q = 0.0
        row.on_v = loss * row.leak + power.real * row.g - power.imag * row.b
        row.on_current = (loss + power.real) * part.z.real + power.imag * part.z.imag
    market.work[piece.last].on_v += far_v
    cost = market.affine[0]
    converged = sensitivities(market.parts, piece, market.work, cost)
    cost.y += power.real * loads.real + power.imag * loads.imag
    cost.p, cost.q = cost.p + power.real, cost.q + power.imag
    return converged


@inner
def bend_of(market: Market, piece: Any) -> float:
    """How the cost that was priced last grows with the square of a change in the flow."""
    total, i = 0.0, as_int(piece.last)
    while i > 0:
        total += market.work[i].per_slack
        i = as_int(market.parts[piece.first + i].up)
    return total


@inner
def _turn_tangents(market: Market, piece: Any, miss: complex) -> None:
    """A Newton step on the tangents along the chain. Any tangents are valid."""
    bend, i = bend_of(market, piece), as_int(piece.last)
    while i > 0 and bend > 0:
        part, row = market.parts[piece.first + i], market.work[i]
        most = 2 * part.most_current
        row.slope_p = min(max(row.slope_p - miss.real / (2 * bend), -most), most)
        row.slope_q = min(max(row.slope_q - miss.imag / (2 * bend), -most), most)
        i = as_int(part.up)


@inner
def _least_remainder(market: Market, piece: Any, power: complex) -> float:
    """What the slacks and the unsure loads can take off the tangent that was priced last."""
    total = 0.0
    for i in range(piece.count):
        part, row = market.parts[piece.first + i], market.work[i]
        if row.per_slack < 0:
            total += row.per_slack * most_slack(part, row)
        unsure = (row.per_p + power.real) * part.unsure_load.real
        total += min(unsure + (row.per_q + power.imag) * part.unsure_load.imag, 0.0)
    return total
