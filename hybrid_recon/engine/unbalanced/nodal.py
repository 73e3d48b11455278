"""The three-phase power flow of any state, by the nodal admittance matrix.

The matrix holds a fixed admittance for each load, and is factorised as L·D·U. Each iteration
injects what the loads draw beyond that admittance, and sweeps forwards and back. When a switch
moves, only the pivots from its nodes to the last one are worked out again.
"""

from typing import Annotated, Any

import numpy as np

from hybrid_recon.engine.flow.balanced.sweep import squared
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
from hybrid_recon.engine.unbalanced.pattern import PivotTable, StampTable, UpdateTable
from hybrid_recon.network.phases import LOAD

TOLERANCE_PU = 1e-7
MOST_ITERATIONS = 150
# The neutral point of an unearthed winding can drift for ever, with little effect on the loss.
_ROUGH_TOLERANCE_PU = 1e-3
# A pivot this much smaller than its entries is rounding: the last node of a floating island.
_SINGULAR = 1e-14
_RUNAWAY_PU = 20.0

SHUNT_ENTRY = record(y="c16", row="u4", column="u4")
ShuntEntryTable = Annotated[Array, Holds(SHUNT_ENTRY)]
INJECTION = record(current="c16", node="u4", bus="u4")
InjectionTable = Annotated[Array, Holds(INJECTION)]
# A load's voltage, the admittance that the matrix holds of it, and the current that it draws
# beyond that: at this voltage, and as `used` to find this voltage.
DRAW = record(v="c16", y="c16", extra="c16", used="c16")
DrawTable = Annotated[Array, Holds(DRAW)]


class Nodal(Struct):
    """Nodes are in the order of their pivots, and ground comes after them."""

    pivots: PivotTable
    rows: ShortUnsigned
    updates: UpdateTable
    stamps: StampTable
    first_pivot: Integers
    loads: Annotated[Array, Holds(LOAD)]
    shunts: ShuntEntryTable
    injections: InjectionTable
    copies: int  # of the model, that make up the feeder
    # Working memory.
    closed: Flags  # by owner
    stale: Flags  # by pivot
    lower: Complexes
    upper: Complexes
    inverse: Complexes  # of each pivot
    work: ComplexRows  # [node, (lower, upper)]
    voltage: Complexes
    draws: DrawTable
    is_settled: Flags  # one flag: whether the last solve met the full tolerance


@inner
def set_closed(nodal: Nodal, owner: int, closed: bool) -> None:
    if nodal.closed[owner] != closed:
        nodal.closed[owner], nodal.stale[nodal.first_pivot[owner]] = closed, True


@inner
def _factorise(nodal: Nodal) -> None:
    for pivot in range(len(nodal.inverse)):
        if nodal.stale[pivot]:
            nodal.stale[pivot], nodal.stale[nodal.pivots[pivot].parent] = False, True
            _eliminate(nodal, pivot)


@inner
def _eliminate(nodal: Nodal, pivot: int) -> None:
    """Crout's method: a pivot's row and column, from the matrix and the earlier pivots."""
    own, following = nodal.pivots[pivot], nodal.pivots[pivot + 1]
    rows, lower, upper, work = nodal.rows, nodal.lower, nodal.upper, nodal.work
    work[pivot, 0] = 0j
    for entry in range(own.first_entry, following.first_entry):
        work[rows[entry], 0] = work[rows[entry], 1] = 0j
    for number in range(own.first_stamp, following.first_stamp):
        stamp = nodal.stamps[number]
        closed = as_int(nodal.closed[stamp.owner])
        work[stamp.other, 0] += stamp.lower[closed]
        work[stamp.other, 1] += stamp.upper[closed]
    size = squared(work[pivot, 0])
    for number in range(own.first_update, following.first_update):
        update = nodal.updates[number]
        left, above = lower[update.entry], upper[update.entry]
        for entry in range(update.entry, update.end):
            work[rows[entry], 0] -= lower[entry] * above
            work[rows[entry], 1] -= left * upper[entry]
    diagonal = work[pivot, 0]
    is_sound = squared(diagonal) > _SINGULAR**2 * size
    inverse = nodal.inverse[pivot] = (
        diagonal.conjugate() * (1 / squared(diagonal)) if is_sound else 0j
    )
    for entry in range(own.first_entry, following.first_entry):
        lower[entry], upper[entry] = work[rows[entry], 0] * inverse, work[rows[entry], 1]


@inner
def _sweep(nodal: Nodal) -> None:
    """Turn the injected currents in `voltage` into voltages."""
    pivots, rows, lower, upper, x = (
        nodal.pivots,
        nodal.rows,
        nodal.lower,
        nodal.upper,
        nodal.voltage,
    )
    one, count = as_unsigned(1), as_unsigned(len(nodal.inverse))
    for pivot in range(count):
        current = x[pivot]
        for entry in range(pivots[pivot].first_entry, pivots[pivot + one].first_entry):
            x[rows[entry]] -= lower[entry] * current
    x[count], pivot = 0j, count
    while pivot:
        pivot -= one
        current = x[pivot]
        for entry in range(pivots[pivot].first_entry, pivots[pivot + one].first_entry):
            current -= upper[entry] * x[rows[entry]]
        x[pivot] = current * nodal.inverse[pivot]


@inner
def admittance_at(load: Any, squared_pu: float) -> complex:
    """A load's admittance at a voltage, by OpenDSS's laws."""
    y, v = load.admittance, np.sqrt(squared_pu)
    if load.generates:
        v = min(max(v, load.v_min), load.v_max)
    elif v <= load.v_low:
        return y
    if v < load.v_min:  # The current falls in a straight line to what the impedance draws.
        along = (v - load.v_low) / (load.v_min - load.v_low)
        by_current = (load.v_low + (1 - load.v_low) * along) / v
        by_p = by_q = (load.v_low + (1 / load.v_min - load.v_low) * along) / v
    elif v > load.v_max:
        by_current, by_p, by_q = 1 / load.v_max, load.v_max**-2, load.v_max**-2
    else:
        by_current, by_p, by_q = 1 / v, v ** (load.exponent.real - 2), v ** (load.exponent.imag - 2)
    z, i = load.impedance_share, load.current_share
    g = y.real * (z.real + i.real * by_current + load.power_share.real * by_p)
    b = y.imag * (z.imag + i.imag * by_current + load.power_share.imag * by_q)
    staying_on = 0.5 * (1 + np.tanh(500 * (v - load.dropout_v))) if load.dropout_v > 0 else 1.0
    return complex(g * staying_on, b * staying_on)


@inner
def _update_loads(nodal: Nodal) -> float:
    """What the loads draw at the new voltages. Returns the largest squared change, in pu."""
    x, largest = nodal.voltage, 0.0
    for index in range(len(nodal.loads)):
        load, draw = nodal.loads[index], nodal.draws[index]
        v, per_squared_volt = x[load.one] - x[load.other], 1 / (load.base_v * load.base_v)
        squared_pu, change = squared(v) * per_squared_volt, squared(v - draw.v) * per_squared_volt
        if load.is_plain and load.v_min * load.v_min <= squared_pu <= load.v_max * load.v_max:
            share = 1 / squared_pu
            y = complex(load.admittance.real * share, load.admittance.imag * share)
        else:
            y = admittance_at(load, squared_pu)
        draw.v, draw.used, draw.extra = v, draw.extra, (y - draw.y) * v
        largest = max(largest, change) if change == change else np.inf
    return largest


@inner
def _iterate_once(nodal: Nodal) -> float:
    """Solve for the present injections. Returns how far the loads' voltages moved."""
    x = nodal.voltage
    for node in range(len(x)):
        x[node] = 0j
    for source in nodal.injections:
        x[source.node] += source.current
    for index in range(len(nodal.loads)):
        x[nodal.loads[index].one] -= nodal.draws[index].extra
        x[nodal.loads[index].other] += nodal.draws[index].extra
    _sweep(nodal)
    return _update_loads(nodal)


@inner
def _loss_w(nodal: Nodal) -> float:
    """What the sources give, less what the shunts and the loads take."""
    x, loss = nodal.voltage, 0.0
    for source in nodal.injections:
        loss += (x[source.node] * source.current.conjugate()).real
    for entry in nodal.shunts:
        loss -= (x[entry.row] * (entry.y * x[entry.column]).conjugate()).real
    for draw in nodal.draws:
        loss -= (draw.v * (draw.y * draw.v + draw.used).conjugate()).real
    return nodal.copies * loss


@kernel
def served_w(nodal: Nodal) -> float:
    """What the loads draw at the voltages in hand."""
    total = 0.0
    for index in range(len(nodal.loads)):
        draw = nodal.draws[index]
        if not nodal.loads[index].generates:
            total += (draw.v * (draw.y * draw.v + draw.extra).conjugate()).real
    return nodal.copies * total


@inner
def _converge(nodal: Nodal, tolerance_pu: float) -> bool:
    for draw in nodal.draws:
        draw.v = draw.extra = 0j
    for _ in range(MOST_ITERATIONS):
        change = _iterate_once(nodal)
        if change < tolerance_pu**2 or change > _RUNAWAY_PU**2:
            break
    return change < tolerance_pu**2


@kernel
def solve_nodal(nodal: Nodal) -> float:
    """The loss in watts, or NaN if it diverges. The result never depends on earlier solves."""
    _factorise(nodal)
    nodal.is_settled[0] = _converge(nodal, TOLERANCE_PU)
    is_solved = nodal.is_settled[0] or _converge(nodal, _ROUGH_TOLERANCE_PU)
    return _loss_w(nodal) if is_solved else np.nan
