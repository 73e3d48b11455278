"""The pruning bound: a quadratic in the units' sizes that no AC solution of a tree undercuts.

A tree loses Σ r (P² + Q²) / v. With each squared voltage v at a *ceiling* v̄, and each flow F the
least load beyond its branch, units that inject x at their sites leave at least

    L₀ − 2πᵀx + xᵀRx + correction,   L₀ = Σ r F² / v̄.

A site's *potential* π is Σ r F / v̄ along its path, and R holds the Σ r / v̄ that two paths share.
This holds for the solutions that keep the limits and lose less than a *cutoff*. See steps 1 and 2
of "How it is proven" in docs/placing.md. Over several load cases, each term counts with its share
of the time; see "Over load cases" there.

The sum splits over two *axes*, which a complex number holds side by side. They are active and
reactive power, rotated so that the generators act on one axis alone where that is possible. The
tree has a row for each node, parents first, and row 0 stands for the sources.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import Array, Holds
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import record
from hybrid_recon.models.placement.tree import LIMIT_MARGIN, RadialTree, RowBoundsRecord, RowRecord

_CEILING_ROUNDS = 4
_CEILING_ROUNDING = 1e-12
_NO_ROTATION = 1 + 0j

# What all the units together can do.
CAPABILITY = record(
    rotation="c16",  # of length 1; a power times this lies on the axes
    # The most active and reactive power, not rotated: that which follows the profile, and the rest.
    most_following="c16",
    most_constant="c16",
    moves_real="?",  # whether some unit acts on the first axis
    moves_imag="?",  # the same for the second
    is_coupled="?",  # whether some unit acts on both axes in a fixed proportion
)
CapabilityTable = Annotated[Array, Holds(CAPABILITY)]
CapabilityRecord = Any


@inner
def _negative_part(value: complex) -> complex:
    """Return min(value, 0) on each axis."""
    return complex(min(value.real, 0.0), min(value.imag, 0.0))


@inner
def _positive_part(value: complex) -> complex:
    """Return max(value, 0) on each axis."""
    return value - _negative_part(value)


@inner
def _dot(one: complex, other: complex) -> float:
    """Multiply two values axis by axis, and add up the products."""
    return one.real * other.real + one.imag * other.imag


@inner
def _most_injected(capability: CapabilityRecord, bounds: RowBoundsRecord) -> complex:
    """Return the most active and reactive power that all units inject in a row's load case."""
    return capability.most_following * bounds.factor + capability.most_constant


@inner
def _range_of_draw(
    row: RowRecord, bounds: RowBoundsRecord, rotation: complex
) -> tuple[complex, complex]:
    """Return the least that a row draws on each axis, and how much more it may draw.

    With v the squared voltage, a shunt admittance Y draws Ȳ·v, and a constant current draws in
    proportion to √v. v lies between its floor and its ceiling, and each term is least at the
    lower end where its factor is positive, and at the upper end where it is negative.
    """
    least = bounds.load * rotation
    spread = 0j
    if row.shunt != 0 or row.current_load != 0:
        shunt_term = (row.shunt.conjugate() * rotation, bounds.floor, bounds.ceiling)
        current_term = (row.current_load * rotation, np.sqrt(bounds.floor), np.sqrt(bounds.ceiling))
        for factor, low, high in (shunt_term, current_term):
            least += factor * low + _negative_part(factor) * (high - low)
            magnitude = factor - 2 * _negative_part(factor)  # |factor| on each axis
            spread += magnitude * (high - low)
    return least, spread


@inner
def narrow_voltages(tree: RadialTree, capability: CapabilityRecord, cutoff: float) -> bool:
    """Find each row's floor and ceiling. Return False if no solution is left below the cutoff.

    Lower ceilings make the certain loss larger. That leaves less loss to spare for reverse flow,
    which lowers the ceilings again. Higher floors do the same where loads follow the voltage.
    """
    summary = tree.summary[0]
    for i in range(1, summary.row_count):
        bounds = tree.row_bounds[i]
        bounds.ceiling = bounds.v_high * (1 + LIMIT_MARGIN) + LIMIT_MARGIN / tree.rows[i].gain ** 2
        bounds.floor = max(bounds.v_low - LIMIT_MARGIN / tree.rows[i].gain ** 2, 0.0)
    if not (summary.dissipates and summary.inductive):
        return True  # With a negative r or x, only the limits are known to hold.
    for _ in range(_CEILING_ROUNDS):
        spare_loss = cutoff - _certain_loss(tree, capability)
        if spare_loss < 0:
            return False
        if summary.follows_voltage:
            _raise_floors(tree, capability, spare_loss, cutoff - summary.source_loss)
        if not _limit_voltage_rises(tree, capability, spare_loss):
            return False
    return True


@inner
def _certain_loss(tree: RadialTree, capability: CapabilityRecord) -> float:
    """Return the loss of the flows that remain even if all units stand beyond every branch.

    It leaves each row's least flow without units in its `flow`, and its `flow_spread`.
    """
    rows = tree.rows
    row_bounds = tree.row_bounds
    summary = tree.summary[0]
    for i in range(1, summary.row_count):
        least_drawn, spread = _range_of_draw(rows[i], row_bounds[i], _NO_ROTATION)
        row_bounds[i].flow = least_drawn
        row_bounds[i].flow_spread = spread
    loss = summary.source_loss
    for i in range(summary.row_count - 1, 0, -1):
        bounds = row_bounds[i]
        row_bounds[rows[i].up].flow += bounds.flow
        row_bounds[rows[i].up].flow_spread += bounds.flow_spread
        certain_flow = _positive_part(bounds.flow - _most_injected(capability, bounds))
        loss += bounds.share * rows[i].z.real * squared(certain_flow) / bounds.ceiling
    return loss


@inner
def _raise_floors(
    tree: RadialTree, capability: CapabilityRecord, spare_loss: float, series_loss: float
) -> None:
    """Raise each floor to 1, less the most that the squared voltage can drop along its path.

    A branch drops it by 2 (rP + xQ) + |z|² ℓ. A power that no unit gives is at most the highest
    load beyond, plus the losses there. Any other is its certain flow plus an excess, whose loss
    must fit in `spare_loss`, so Cauchy and Schwarz bound it as they do a rise. All the terms in ℓ
    together must fit in `series_loss`. See "A floor for each voltage" in docs/placing.md.
    """
    most_units = capability.most_following + capability.most_constant
    moves_p = most_units.real > 0
    moves_q = most_units.imag > 0
    most_drop_per_loss, most_x_per_r = _most_per_resistance(tree)
    for i in range(1, tree.summary[0].row_count):
        row = tree.rows[i]
        bounds = tree.row_bounds[i]
        parent = tree.row_bounds[row.up]
        certain = _positive_part(bounds.flow - _most_injected(capability, bounds))
        highest = bounds.flow + bounds.flow_spread
        known_p = certain.real if moves_p else highest.real
        known_q = certain.imag if moves_q else highest.imag
        bounds.usual_drop = parent.usual_drop + 2 * _dot(row.z, complex(known_p, known_q))
        bounds.path_z = parent.path_z + row.z

        squared_z = moves_p * row.z.real**2 + moves_q * row.z.imag**2
        bounds.drop_factor = parent.drop_factor
        if squared_z > 0:
            bounds.drop_factor += squared_z * bounds.ceiling / row.z.real
        drop_per_loss = most_drop_per_loss
        if not moves_p:
            drop_per_loss += 2 * bounds.path_z.real
        if not moves_q:
            drop_per_loss += 2 * bounds.path_z.imag * most_x_per_r

        drop = bounds.usual_drop + drop_per_loss * series_loss / bounds.share
        drop += 2 * np.sqrt(spare_loss * bounds.drop_factor / bounds.share)
        if 1 - drop - _CEILING_ROUNDING > bounds.floor:  # NaN fails this test, as for a share of 0.
            bounds.floor = 1 - drop - _CEILING_ROUNDING


@inner
def _most_per_resistance(tree: RadialTree) -> tuple[float, float]:
    """Return the largest |z|² / r and the largest x / r of all branches that have an impedance."""
    most_squared_z = 0.0
    most_x = 0.0
    for i in range(1, tree.summary[0].row_count):
        z = tree.rows[i].z
        if z != 0:
            most_squared_z = max(most_squared_z, squared(z) / z.real)
            most_x = max(most_x, z.imag / z.real)
    return most_squared_z, most_x


@inner
def _limit_voltage_rises(tree: RadialTree, capability: CapabilityRecord, spare_loss: float) -> bool:
    """Lower each ceiling to 1, less the certain drop on its path, plus the most that it can rise.

    Only reverse flow raises a voltage. It is limited by what the units can inject, and also by
    its own loss, which must fit in `spare_loss`. By Cauchy and Schwarz, the latter allows a rise of
    2 √(spare_loss · Σ (r² + x²) v̄ / r), where r² counts only if P can reverse, and x² if Q can.
    Return False if a ceiling falls below its floor.
    """
    for i in range(1, tree.summary[0].row_count):
        row = tree.rows[i]
        bounds = tree.row_bounds[i]
        parent = tree.row_bounds[row.up]
        least_flow = bounds.flow - _most_injected(capability, bounds)
        bounds.sure_drop = parent.sure_drop + 2 * _dot(row.z, _positive_part(least_flow))
        bounds.most_rise = parent.most_rise - 2 * _dot(row.z, _negative_part(least_flow))

        squared_r = row.z.real**2 if least_flow.real < 0 else 0.0
        squared_x = row.z.imag**2 if least_flow.imag < 0 else 0.0
        squared_z = squared_r + squared_x
        bounds.rise_factor = parent.rise_factor
        if squared_z > 0:
            bounds.rise_factor += squared_z * bounds.ceiling / row.z.real

        rise = bounds.most_rise
        if 4 * spare_loss * bounds.rise_factor < bounds.share * rise * rise:
            rise = 2 * np.sqrt(spare_loss * bounds.rise_factor / bounds.share)
        bounds.ceiling = min(bounds.ceiling, 1 - bounds.sure_drop + rise + _CEILING_ROUNDING)
        if bounds.ceiling < bounds.floor:
            return False
    return True


@inner
def set_up_quadratic(tree: RadialTree, rotation: complex) -> complex:
    """Work out each row's flow, weight and potential from the ceilings. Return L₀ on each axis."""
    rows = tree.rows
    row_bounds = tree.row_bounds
    row_count = tree.summary[0].row_count
    for i in range(1, row_count):
        least_drawn, _ = _range_of_draw(rows[i], row_bounds[i], rotation)
        row_bounds[i].flow = least_drawn
        row_bounds[i].injected = _negative_part(least_drawn)
    for i in range(row_count - 1, 0, -1):
        parent = row_bounds[rows[i].up]
        parent.flow += row_bounds[i].flow
        parent.injected += row_bounds[i].injected
    loss = 0j
    for i in range(1, row_count):
        bounds = row_bounds[i]
        parent = row_bounds[rows[i].up]
        bounds.weight = bounds.share * abs(rows[i].z.real) / bounds.ceiling
        bounds.path_weight = parent.path_weight + bounds.weight
        bounds.potential = parent.potential + bounds.weight * bounds.flow
        loss += bounds.weight * complex(bounds.flow.real**2, bounds.flow.imag**2)
    return loss


@inner
def quadratic_correction(tree: RadialTree, capability: CapabilityRecord, cutoff: float) -> float:
    """Return what must be added to the quadratic's minimum to make it a bound on the AC loss.

    The quadratic leaves out three things. The first is the loss in shunts, which is added at its
    least. The other two are extra draws: loads above their least, and the branches' own losses. A
    draw δ raises the convex quadratic by at least 2πδ, with π the potential where it is drawn. So
    it can lower the bound only where π is negative, and the most that it can is subtracted.
    """
    summary = tree.summary[0]
    if not summary.dissipates:
        return -np.inf
    has_one_case = len(tree.shares) == 1
    reach = 0.0 if has_one_case else _reach(tree, capability, cutoff)
    if not reach < np.inf:
        return -np.inf
    correction = summary.source_loss
    most_fall_per_loss = 0.0
    for i in range(1, summary.row_count):
        row = tree.rows[i]
        bounds = tree.row_bounds[i]
        parent = tree.row_bounds[row.up]
        if has_one_case:
            _bound_potential_at_minimum(bounds, parent, capability)
        else:
            _bound_potential_by_reach(bounds, capability, reach)

        correction += bounds.share * row.leak * bounds.floor

        _, extra_load = _range_of_draw(row, bounds, capability.rotation)
        correction += 2 * _dot(extra_load, _negative_part(bounds.least_potential))

        # A squared current ℓ loses rℓ, and draws zℓ at the parent. This is the least of π · z.
        z = row.z * capability.rotation
        least_slope = _dot(_positive_part(z), parent.least_potential)
        least_slope += _dot(_negative_part(z), parent.most_potential)
        if least_slope < 0:
            fall_per_loss = -2 * least_slope / (bounds.share * row.z.real)
            most_fall_per_loss = max(most_fall_per_loss, fall_per_loss)
    if most_fall_per_loss > 0:
        # At worst, all the loss that the cutoff allows is in the branch where it does most harm.
        correction -= most_fall_per_loss * (cutoff - summary.source_loss)
    return correction


@inner
def _bound_potential_at_minimum(
    bounds: RowBoundsRecord, parent: RowBoundsRecord, capability: CapabilityRecord
) -> None:
    """Set the range of a row's potential at the quadratic's minimum, given its parent's range.

    No unit in use stands at a negative potential, or it would be smaller. So no potential is lower
    than existing generation alone would make it (the maximum principle), nor higher than the loads
    alone would.
    """
    least = parent.least_potential + bounds.weight * bounds.injected
    _set_potential_range(bounds, capability, least, bounds.potential - least)


@inner
def _reach(tree: RadialTree, capability: CapabilityRecord, cutoff: float) -> float:
    """Return the most that the quadratic's root can be, at the sizes of any solution worth finding.

    That root is a norm of the flows, and only the axes that units act on count here. The true
    flows have a norm of at most √cutoff. They differ from the quadratic's by the extra draws, and a
    draw δ causes flows of the norm |δ| √(path weight).
    """
    summary = tree.summary[0]
    series_loss = max(cutoff - summary.source_loss, 0.0)
    of_loads = 0.0
    most_per_loss = 0.0
    for i in range(1, summary.row_count):
        row = tree.rows[i]
        bounds = tree.row_bounds[i]
        _, extra_load = _range_of_draw(row, bounds, capability.rotation)
        of_loads += np.sqrt(_squared_where_moved(extra_load, capability) * bounds.path_weight)
        squared_z = _squared_where_moved(row.z * capability.rotation, capability)
        per_squared_current = np.sqrt(squared_z * tree.row_bounds[row.up].path_weight)
        if per_squared_current > 0:
            most_per_loss = max(most_per_loss, per_squared_current / (bounds.share * row.z.real))
    return np.sqrt(series_loss) + of_loads + most_per_loss * series_loss


@inner
def _squared_where_moved(value: complex, capability: CapabilityRecord) -> float:
    """Add up a value's squares on the axes that some unit acts on."""
    return capability.moves_real * value.real**2 + capability.moves_imag * value.imag**2


@inner
def _bound_potential_by_reach(
    bounds: RowBoundsRecord, capability: CapabilityRecord, reach: float
) -> None:
    """Set the range of a row's potential at the sizes of any solution worth finding.

    Over several load cases the maximum principle fails, since a unit may be too large for one of
    them. But by Cauchy and Schwarz, no potential is further from 0 than reach · √(path weight). Nor
    is it lower than with all units at this row.
    """
    furthest = reach * np.sqrt(bounds.path_weight)
    most_injected = _most_injected(capability, bounds) * capability.rotation
    lowest = bounds.potential - bounds.path_weight * most_injected
    least = complex(max(lowest.real, -furthest), max(lowest.imag, -furthest))
    _set_potential_range(bounds, capability, least, complex(furthest, furthest))


@inner
def _set_potential_range(
    bounds: RowBoundsRecord, capability: CapabilityRecord, least: complex, most: complex
) -> None:
    """Store the range of a row's potential. On an axis that no unit acts on, it is known."""
    bounds.least_potential = complex(
        least.real if capability.moves_real else bounds.potential.real,
        least.imag if capability.moves_imag else bounds.potential.imag,
    )
    bounds.most_potential = complex(
        most.real if capability.moves_real else bounds.potential.real,
        most.imag if capability.moves_imag else bounds.potential.imag,
    )
