"""The pruning bound: a quadratic in the units' sizes that no AC solution of a tree undercuts.

A tree loses Σ r (P² + Q²) / v. With each v at a ceiling v̄, and each flow F the least load
beyond its branch, units that inject x at their sites leave at least

    L₀ − 2πᵀx + xᵀRx + `allowance`,   L₀ = Σ r F² / v̄.

A site's potential π is Σ r F / v̄ along its path, and R holds the Σ r / v̄ that two paths share.
This holds for the solutions that keep the limits and lose less than a cutoff. See docs/placing.md.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import Array, Holds
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.placement.tree import LIMIT_MARGIN, Tree

_CEILING_ROUNDS = 4

# What the units can do. Powers are multiplied by `turn`, so that a generator acts on one axis.
REACH = record(
    turn="c16",
    most_injected="c16",  # active and reactive, not turned
    moves_real="?",
    moves_imag="?",
    is_coupled="?",  # whether some unit acts on both axes in a fixed proportion
)
ReachTable = Annotated[Array, Holds(REACH)]


@inner
def _lower(value: complex) -> complex:
    return complex(min(value.real, 0.0), min(value.imag, 0.0))


@inner
def _dot(one: complex, other: complex) -> float:
    return one.real * other.real + one.imag * other.imag


@inner
def _draws(row: Any, spot: Any, turn: complex) -> tuple[complex, complex]:
    """On each axis, the least that a row draws, and how much more it may."""
    least, spread = spot.load * turn, 0j
    if row.shunt != 0 or row.current_load != 0:
        low, high = max(spot.v_low - LIMIT_MARGIN, 0.0), spot.ceiling
        for per_unit, start, end in (
            (row.shunt.conjugate() * turn, low, high),
            (row.current_load * turn, np.sqrt(low), np.sqrt(high)),
        ):
            least += per_unit * start + _lower(per_unit) * (end - start)
            spread += (per_unit - 2 * _lower(per_unit)) * (end - start)
    return least, spread


@inner
def lower_ceilings(tree: Tree, reach: Any, cutoff: float) -> bool:
    """Find each row's highest squared voltage. False if the tree has no such solution at all."""
    facts = tree.facts[0]
    for i in range(1, facts.count):
        spot = tree.spots[i]
        spot.ceiling = spot.v_high * (1 + LIMIT_MARGIN) + LIMIT_MARGIN / tree.rows[i].gain ** 2
    for _ in range(_CEILING_ROUNDS if facts.dissipates and facts.inductive else 0):
        spare = cutoff - _certain_loss(tree, reach.most_injected)
        if spare < 0 or not _follow_paths(tree, reach.most_injected, spare):
            return False
    return True


@inner
def _certain_loss(tree: Tree, most_injected: complex) -> float:
    """Of the flows that stay positive wherever the units go."""
    rows, spots, facts = tree.rows, tree.spots, tree.facts[0]
    for i in range(1, facts.count):
        spots[i].flow = _draws(rows[i], spots[i], 1 + 0j)[0]
    loss = facts.source_loss
    for i in range(facts.count - 1, 0, -1):
        spots[rows[i].up].flow += spots[i].flow
        least = spots[i].flow - most_injected
        loss += rows[i].z.real * squared(least - _lower(least)) / spots[i].ceiling
    return loss


@inner
def _follow_paths(tree: Tree, most_injected: complex, spare: float) -> bool:
    """Only reverse flow raises a voltage, and it must be paid for from the spare loss."""
    for i in range(1, tree.facts[0].count):
        row, spot = tree.rows[i], tree.spots[i]
        parent, least = tree.spots[row.up], spot.flow - most_injected
        spot.sure_drop = parent.sure_drop + 2 * _dot(row.z, least - _lower(least))
        spot.most_rise = parent.most_rise - 2 * _dot(row.z, _lower(least))
        reversible = row.z.real**2 * (least.real < 0) + row.z.imag**2 * (least.imag < 0)
        spot.reach = parent.reach + (reversible * spot.ceiling / row.z.real if reversible else 0.0)
        rise = spot.most_rise
        if 4 * spare * spot.reach < rise * rise:  # Cauchy and Schwarz
            rise = 2 * np.sqrt(spare * spot.reach)
        spot.ceiling = min(spot.ceiling, 1 - spot.sure_drop + rise + 1e-12)
        if spot.ceiling < spot.v_low - LIMIT_MARGIN / row.gain**2:
            return False
    return True


@inner
def weigh_flows(tree: Tree, turn: complex) -> complex:
    """On each axis, Σ r · flow² / ceiling without units. It leaves the rows' potentials."""
    rows, spots, count = tree.rows, tree.spots, tree.facts[0].count
    for i in range(1, count):
        spots[i].flow = _draws(rows[i], spots[i], turn)[0]
        spots[i].injected = _lower(spots[i].flow)
    for i in range(count - 1, 0, -1):
        spots[rows[i].up].flow += spots[i].flow
        spots[rows[i].up].injected += spots[i].injected
    total = 0j
    for i in range(1, count):
        spot, parent = spots[i], spots[rows[i].up]
        spot.weight = abs(rows[i].z.real) / spot.ceiling
        spot.path_weight = parent.path_weight + spot.weight
        spot.potential = parent.potential + spot.weight * spot.flow
        total += spot.weight * complex(spot.flow.real**2, spot.flow.imag**2)
    return total


@inner
def allowance(tree: Tree, reach: Any, cutoff: float) -> float:
    """What to add to the quadratic's minimum for a bound: shunt loss, less what it overlooks.

    The quadratic leaves out the losses' own draw, and loads above their least. At its minimum
    they cost twice the potential where they are drawn. That is negative only near existing
    generation, and never below what this generation gives alone (the maximum principle).
    """
    facts = tree.facts[0]
    if not facts.dissipates:
        return -np.inf
    total, per_loss = facts.source_loss, 0.0
    for i in range(1, facts.count):
        row, spot = tree.rows[i], tree.spots[i]
        parent, z = tree.spots[row.up], row.z * reach.turn
        _bound_potentials(spot, parent, reach)
        total += row.leak * max(spot.v_low - LIMIT_MARGIN / row.gain**2, 0.0)
        total += 2 * _dot(_draws(row, spot, reach.turn)[1], _lower(spot.least_potential))
        cost = _dot(z - _lower(z), parent.least_potential) + _dot(_lower(z), parent.most_potential)
        if cost < 0:
            per_loss = max(per_loss, -2 * cost / row.z.real)
    return total - per_loss * (cutoff - facts.source_loss) if per_loss else total


@inner
def _bound_potentials(spot: Any, parent: Any, reach: Any) -> None:
    """On an axis that no unit moves, the potential is known."""
    least = parent.least_potential + spot.weight * spot.injected
    most = spot.potential - least
    spot.least_potential = complex(
        least.real if reach.moves_real else spot.potential.real,
        least.imag if reach.moves_imag else spot.potential.imag,
    )
    spot.most_potential = complex(
        most.real if reach.moves_real else spot.potential.real,
        most.imag if reach.moves_imag else spot.potential.imag,
    )
