"""Compiled: the three-phase power flow of any state, by the nodal admittance matrix.

The matrix holds a fixed admittance for each load, and is factorised as L·D·U. Each iteration
injects what the loads draw beyond that admittance, and sweeps forwards and back. When a switch
moves, only the pivots from its nodes to the last one are worked out again.

`pattern.py` lays the matrix out, and explains its pivots, stamps, updates and owners.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.flow.unbalanced.pattern import PivotTable, StampTable, UpdateTable
from hybrid_recon.engine.native.arrays import (
    Array,
    Complexes,
    ComplexRows,
    Flags,
    Holds,
    Integers,
    ShortUnsigned,
)
from hybrid_recon.engine.native.jit import as_int, as_unsigned, inner, kernel
from hybrid_recon.engine.native.layout import record
from hybrid_recon.engine.native.structs import Struct
from hybrid_recon.network.phases import LOAD

TOLERANCE_PU = 1e-7
MOST_ITERATIONS = 150
# The neutral point of an unearthed winding can drift for ever, with little effect on the loss.
_ROUGH_TOLERANCE_PU = 1e-3
# A pivot this much smaller than its entries is rounding: the last node of a floating island.
_SINGULAR = 1e-14
_RUNAWAY_PU = 20.0
_DROPOUT_STEEPNESS = 500  # of the curve by which OpenDSS switches a load off at a low voltage
_COLUMN = 0  # in `work`: the pivot's column, below the diagonal
_ROW = 1  # and its row, to the right of it

SHUNT_ENTRY = record(y="c16", row="u4", column="u4")
INJECTION = record(current="c16", node="u4", bus="u4")  # of a source
# What one load draws.
DRAW = record(
    v="c16",  # the voltage across it
    y="c16",  # the admittance that the matrix holds of it
    extra="c16",  # the current that it draws beyond that, at this voltage
    used="c16",  # the extra current from which this voltage was found
)

ShuntEntryTable = Annotated[Array, Holds(SHUNT_ENTRY)]
InjectionTable = Annotated[Array, Holds(INJECTION)]
DrawTable = Annotated[Array, Holds(DRAW)]


class Nodal(Struct):
    """The matrix and its solution. Nodes are in the order of their pivots, and ground is last."""

    pivots: PivotTable
    rows: ShortUnsigned  # by entry of the factors: the later pivot that it couples to
    updates: UpdateTable
    stamps: StampTable
    first_pivot: Integers  # by owner
    loads: Annotated[Array, Holds(LOAD)]
    shunts: ShuntEntryTable
    injections: InjectionTable
    copies: int  # of the model, that make up the feeder
    # Working memory.
    closed: Flags  # by owner
    stale: Flags  # by pivot: whether it must be worked out again
    lower: Complexes  # by entry: L
    upper: Complexes  # by entry: D·U
    inverse: Complexes  # by pivot: 1 / D
    work: ComplexRows  # [node, (column, row)] of the pivot that is being worked out
    voltage: Complexes  # by node
    draws: DrawTable  # by load
    is_settled: Flags  # one flag: whether the last solve met the full tolerance


@inner
def set_closed(nodal: Nodal, owner: int, closed: bool) -> None:
    """Open or close a branch, and mark the first pivot that this changes."""
    if nodal.closed[owner] != closed:
        nodal.closed[owner] = closed
        nodal.stale[nodal.first_pivot[owner]] = True


@inner
def _factorise(nodal: Nodal) -> None:
    """Work out each stale pivot again. That makes its parent stale, which comes later."""
    for pivot in range(len(nodal.inverse)):
        if nodal.stale[pivot]:
            nodal.stale[pivot] = False
            nodal.stale[nodal.pivots[pivot].parent] = True
            _eliminate(nodal, pivot)


@inner
def _eliminate(nodal: Nodal, pivot: int) -> None:
    """Find a pivot's column and row from the matrix and the earlier pivots, by Crout's method."""
    start = nodal.pivots[pivot]
    end = nodal.pivots[pivot + 1]
    rows = nodal.rows
    lower = nodal.lower
    upper = nodal.upper
    work = nodal.work

    work[pivot, _COLUMN] = 0j
    for entry in range(start.first_entry, end.first_entry):
        work[rows[entry], _COLUMN] = 0j
        work[rows[entry], _ROW] = 0j
    for number in range(start.first_stamp, end.first_stamp):
        stamp = nodal.stamps[number]
        closed = as_int(nodal.closed[stamp.owner])
        work[stamp.other, _COLUMN] += stamp.lower[closed]
        work[stamp.other, _ROW] += stamp.upper[closed]
    squared_size = squared(work[pivot, _COLUMN])

    for number in range(start.first_update, end.first_update):
        update = nodal.updates[number]
        left = lower[update.entry]
        above = upper[update.entry]
        for entry in range(update.entry, update.end):
            work[rows[entry], _COLUMN] -= lower[entry] * above
            work[rows[entry], _ROW] -= left * upper[entry]

    diagonal = work[pivot, _COLUMN]
    inverse = 0j  # That holds a floating island's last node at 0 V.
    if squared(diagonal) > _SINGULAR**2 * squared_size:
        inverse = diagonal.conjugate() * (1 / squared(diagonal))
    nodal.inverse[pivot] = inverse
    for entry in range(start.first_entry, end.first_entry):
        lower[entry] = work[rows[entry], _COLUMN] * inverse
        upper[entry] = work[rows[entry], _ROW]


@inner
def _sweep(nodal: Nodal) -> None:
    """Turn the injected currents in `voltage` into voltages, by substituting forwards and back."""
    pivots = nodal.pivots
    rows = nodal.rows
    lower = nodal.lower
    upper = nodal.upper
    values = nodal.voltage
    # With unsigned indices, numba need not test for negative ones.
    one = as_unsigned(1)
    count = as_unsigned(len(nodal.inverse))

    for pivot in range(count):
        current = values[pivot]
        for entry in range(pivots[pivot].first_entry, pivots[pivot + one].first_entry):
            values[rows[entry]] -= lower[entry] * current

    values[count] = 0j  # ground
    pivot = count
    while pivot:
        pivot -= one
        current = values[pivot]
        for entry in range(pivots[pivot].first_entry, pivots[pivot + one].first_entry):
            current -= upper[entry] * values[rows[entry]]
        values[pivot] = current * nodal.inverse[pivot]


@inner
def admittance_at(load: Any, squared_pu: float) -> complex:
    """Give the admittance of one record of `LOAD` at a voltage, by OpenDSS's laws.

    Each law puts a factor on the nominal admittance: 1 for constant impedance, 1/v for constant
    current, and v ** (exponent - 2) for the power law.
    """
    y = load.admittance
    v = np.sqrt(squared_pu)
    if load.generates:
        v = min(max(v, load.v_min), load.v_max)
    elif v <= load.v_low:
        return y

    if v < load.v_min:  # The current falls in a straight line to what the impedance draws.
        along = (v - load.v_low) / (load.v_min - load.v_low)
        current_factor = (load.v_low + (1 - load.v_low) * along) / v
        p_factor = (load.v_low + (1 / load.v_min - load.v_low) * along) / v
        q_factor = p_factor
    elif v > load.v_max:
        current_factor = 1 / load.v_max
        p_factor = load.v_max**-2
        q_factor = p_factor
    else:
        current_factor = 1 / v
        p_factor = v ** (load.exponent.real - 2)
        q_factor = v ** (load.exponent.imag - 2)

    impedance = load.impedance_share
    current = load.current_share
    power = load.power_share
    g = y.real * (impedance.real + current.real * current_factor + power.real * p_factor)
    b = y.imag * (impedance.imag + current.imag * current_factor + power.imag * q_factor)
    share_on = 1.0
    if load.dropout_v > 0:
        share_on = 0.5 * (1 + np.tanh(_DROPOUT_STEEPNESS * (v - load.dropout_v)))
    return complex(g * share_on, b * share_on)


@inner
def _update_loads(nodal: Nodal) -> float:
    """Find what the loads draw at the new voltages. Return the largest squared change, in pu."""
    voltage = nodal.voltage
    largest_change = 0.0
    for index in range(len(nodal.loads)):
        load = nodal.loads[index]
        draw = nodal.draws[index]
        v = voltage[load.one] - voltage[load.other]
        per_squared_volt = 1 / (load.base_v * load.base_v)
        squared_pu = squared(v) * per_squared_volt
        change = squared(v - draw.v) * per_squared_volt
        if load.is_plain and load.v_min * load.v_min <= squared_pu <= load.v_max * load.v_max:
            factor = 1 / squared_pu  # the usual case, without a square root
            y = complex(load.admittance.real * factor, load.admittance.imag * factor)
        else:
            y = admittance_at(load, squared_pu)
        draw.v = v
        draw.used = draw.extra
        draw.extra = (y - draw.y) * v
        largest_change = np.inf if np.isnan(change) else max(largest_change, change)
    return largest_change


@inner
def _iterate_once(nodal: Nodal) -> float:
    """Solve for the present injections. Return the largest squared change of a load's voltage."""
    currents = nodal.voltage  # until the sweep
    for node in range(len(currents)):
        currents[node] = 0j
    for source in nodal.injections:
        currents[source.node] += source.current
    for index in range(len(nodal.loads)):
        currents[nodal.loads[index].one] -= nodal.draws[index].extra
        currents[nodal.loads[index].other] += nodal.draws[index].extra
    _sweep(nodal)
    return _update_loads(nodal)


@inner
def _loss_w(nodal: Nodal) -> float:
    """Give what the sources inject, less what the shunts and the loads take."""
    voltage = nodal.voltage
    loss_w = 0.0
    for source in nodal.injections:
        loss_w += (voltage[source.node] * source.current.conjugate()).real
    for entry in nodal.shunts:
        loss_w -= (voltage[entry.row] * (entry.y * voltage[entry.column]).conjugate()).real
    for draw in nodal.draws:
        loss_w -= (draw.v * (draw.y * draw.v + draw.used).conjugate()).real
    return nodal.copies * loss_w


@kernel
def served_w(nodal: Nodal) -> float:
    """Add up what the loads draw at the voltages of the last solve."""
    total_w = 0.0
    for index in range(len(nodal.loads)):
        draw = nodal.draws[index]
        if not nodal.loads[index].generates:
            total_w += (draw.v * (draw.y * draw.v + draw.extra).conjugate()).real
    return nodal.copies * total_w


@inner
def _converge(nodal: Nodal, tolerance_pu: float) -> bool:
    """Iterate from a fresh start, and say whether the voltages have settled."""
    for draw in nodal.draws:
        draw.v = 0j
        draw.extra = 0j
    return _iterate(nodal, tolerance_pu)


@inner
def _iterate(nodal: Nodal, tolerance_pu: float) -> bool:
    """Iterate from what the loads draw now, and say whether the voltages have settled."""
    for _ in range(MOST_ITERATIONS):
        change = _iterate_once(nodal)
        if change < tolerance_pu**2 or change > _RUNAWAY_PU**2:
            break
    return change < tolerance_pu**2


@inner
def solve_nodal_again(nodal: Nodal) -> bool:
    """Solve after a small change, starting from the last solve. Say whether there is a solution."""
    _factorise(nodal)
    return _iterate(nodal, TOLERANCE_PU) or not np.isnan(solve_nodal(nodal))


@kernel
def solve_nodal(nodal: Nodal) -> float:
    """Solve, and return the loss in watts, or NaN. The result never depends on earlier solves."""
    _factorise(nodal)
    nodal.is_settled[0] = _converge(nodal, TOLERANCE_PU)
    is_solved = nodal.is_settled[0] or _converge(nodal, _ROUGH_TOLERANCE_PU)
    return _loss_w(nodal) if is_solved else np.nan
