"""The AC power flow of a state with one loop at most, as each switching step leaves it.

It is the compensation method of Shirmohammadi et al. (1988). The tie that makes the loop is taken
out, and its current is drawn at its two ends instead. After each backward/forward sweep, that
current is corrected by the voltage left over around the loop, divided by the loop's impedance.
"""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.topology import Topology
from hybrid_recon.engine.flow.balanced.measure import Solution
from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import (
    Array,
    ComplexBlocks,
    Complexes,
    Holds,
    Integers,
    SwitchStates,
)
from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.engine.native.layout import COLLAPSE_PU, EdgeTable, NodeTable, record

_TOLERANCE_PU, _MOST_SWEEPS = 1e-10, 40
_LEAST_LOOP_IMPEDANCE_PU = 1e-12  # A loop of ideal switches does not say what each carries.

# A fed node and the edge that feeds it. Each comes after the row `up`, which feeds it.
_ROW = record(
    up="i8",
    gain="c16",  # its voltage per unit of the one above, at no load
    z="c16",  # as seen from its own side
    load="c16",
    current_load="c16",
    shunt="c16",
    at_tie="c16",  # what it gives to the tie, per unit of the tie's current
    per_tie="c16",  # how that changes its voltage
    v="c16",
    last_v="c16",
    drawn="c16",  # the current that its edge delivers to it
)
_RowTable = Annotated[Array, Holds(_ROW)]


def solve_one_loop(circuit: Circuit, state: Array, found: Topology) -> Solution | None:
    """None if the sweeps do not settle, or the state is not of that kind."""
    if len(found.extra) > 1 or circuit.nodes["holds_voltage"].any():
        return None
    voltage, current = np.zeros(len(circuit.nodes), complex), np.zeros(len(state), complex)
    rows, row_of = np.zeros(len(found.order) + 1, _ROW), np.full(len(voltage), len(found.order))
    tie = int(found.extra[0]) if len(found.extra) else -1
    network = circuit.nodes, circuit.edges, circuit.shunts, state
    is_settled = _solve(*network, found.up, found.order, tie, rows, row_of, voltage, current)
    return Solution(state, voltage, current, shifted=True) if is_settled else None


@kernel
def _solve(
    nodes: NodeTable,
    edges: EdgeTable,
    shunts: ComplexBlocks,
    state: SwitchStates,
    up: Integers,
    order: Integers,
    tie: int,
    rows: _RowTable,
    row_of: Integers,
    voltage: Complexes,
    current: Complexes,
) -> bool:
    """The last row is a spare one, for all the nodes that are not fed."""
    for index in range(len(order)):
        row_of[order[index]] = index
        _fill(rows, row_of, nodes, edges, up[order[index]], order[index])
    for edge in range(len(edges)):
        rows[row_of[edges[edge].tail]].shunt += shunts[edge, 0, state[edge]]
        rows[row_of[edges[edge].head]].shunt += shunts[edge, 1, state[edge]]
    tie_z = 1.0 + 0j  # Without a tie no voltage is left over, so its current stays 0.
    if tie >= 0:
        rows[row_of[edges[tie].tail]].at_tie += _gain(edges, tie).conjugate()
        rows[row_of[edges[tie].head]].at_tie -= 1
        tie_z = edges[tie].z
    tie_current = _settle(rows[: len(order)], tie_z)
    if tie >= 0:
        current[tie] = tie_current
    for index in range(len(order)):
        node, row = order[index], rows[index]
        voltage[node] = row.v
        if up[node] >= 0:
            is_head = edges[up[node]].head == node
            current[up[node]] = row.drawn if is_head else -row.drawn * row.gain.conjugate()
    return tie_current == tie_current


@inner
def _gain(edges: Array, edge: int) -> complex:
    """Of its ideal transformer, from the tail to the head."""
    shift, ratio = edges[edge].shift, edges[edge].ratio
    return complex(np.cos(shift) / ratio, -np.sin(shift) / ratio)


@inner
def _inverse(value: complex) -> complex:
    return value.conjugate() * (1 / squared(value))


@inner
def _fill(rows: Array, row_of: Array, nodes: Array, edges: Array, edge: int, node: int) -> None:
    """A node's row, at its voltage without any load."""
    row, own = rows[row_of[node]], nodes[node]
    if edge < 0:
        row.up, row.v = -1, own.v_set * complex(np.cos(own.angle), np.sin(own.angle))
        return
    row.up = row_of[edges[edge].tail + edges[edge].head - node]
    row.load, row.current_load, row.shunt = own.load, own.current_load, own.shunt
    row.gain, row.z = _gain(edges, edge), edges[edge].z
    if edges[edge].tail == node:
        row.gain = _inverse(row.gain)
        row.z *= squared(row.gain)
    row.v = row.gain * rows[row.up].v


@inner
def _settle(rows: Array, tie_z: complex) -> complex:
    """Sweep until no voltage moves. Returns the tie's current, or NaN if that never happens."""
    loop_z, tie_current = tie_z + _respond_to_the_tie(rows), 0j
    for _ in range(_MOST_SWEEPS if squared(loop_z) > _LEAST_LOOP_IMPEDANCE_PU**2 else 0):
        for row in rows:
            power = row.load + row.current_load * np.sqrt(squared(row.v))
            row.drawn = (power * _inverse(row.v)).conjugate() + row.shunt * row.v
            row.drawn += row.at_tie * tie_current
        _sweep(rows)
        change = (_across_the_tie(rows) - tie_z * tie_current) * _inverse(loop_z)
        tie_current += change
        is_moving = squared(change) > _TOLERANCE_PU**2 * max(squared(tie_current), 1.0)
        for row in rows:
            row.v += row.per_tie * change
            is_moving |= squared(row.v - row.last_v) > _TOLERANCE_PU**2
            if not squared(row.v) > COLLAPSE_PU**2:
                return complex(np.nan, np.nan)
        if not is_moving:
            return tie_current
    return complex(np.nan, np.nan)


@inner
def _respond_to_the_tie(rows: Array) -> complex:
    """Find `per_tie`, by a sweep with the sources at 0 V. Returns the rest of the loop's z."""
    for row in rows:
        row.per_tie, row.v, row.drawn = row.v, 0j, row.at_tie
    _sweep(rows)
    rest_z = -_across_the_tie(rows)
    for row in rows:
        row.per_tie, row.v = row.v, row.per_tie
    return rest_z


@inner
def _sweep(rows: Array) -> None:
    for index in range(len(rows) - 1, -1, -1):
        row = rows[index]
        if row.up >= 0:
            rows[row.up].drawn += row.gain.conjugate() * row.drawn
    for row in rows:
        row.last_v = row.v
        if row.up >= 0:
            row.v = row.gain * rows[row.up].v - row.z * row.drawn


@inner
def _across_the_tie(rows: Array) -> complex:
    """The voltage over its series impedance."""
    total = 0j
    for row in rows:
        total += row.at_tie.conjugate() * row.v
    return total
