"""The AC power flow of a state with one loop at most, as each switching step leaves it.

It is the compensation method of Shirmohammadi et al. (1988). The tie that makes the loop is taken
out, and its current is drawn at its two ends instead. After each backward/forward sweep, that
current is corrected by the voltage left over around the loop, divided by the loop's impedance.

newton.py solves these states too. But ordering the steps takes a power flow for each, and is about
three times as slow with it, which on ten thousand buses is several seconds more to wait.

The sweeps work on rows: one for each fed node, with the edge that feeds it.
"""

from typing import Annotated

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.sections import EndShunts
from hybrid_recon.engine.circuit.topology import Topology
from hybrid_recon.engine.flow.balanced.measure import Phasors
from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.native.arrays import Array, Complexes, Holds, Integers, SwitchStates
from hybrid_recon.engine.native.jit import inner, kernel
from hybrid_recon.engine.native.layout import COLLAPSE_PU, EdgeTable, NodeTable, record

_TOLERANCE_PU = 1e-10
_MOST_SWEEPS = 40
_LEAST_LOOP_IMPEDANCE_PU = 1e-12  # A loop of ideal switches does not say what each carries.
_NO_TIE = -1

# A fed node and the edge that feeds it.
_ROW = record(
    up="i8",  # the row that feeds it, which comes before it; -1 for a source
    gain="c16",  # its voltage per unit of the one above, at no load
    z="c16",  # as seen from its own side
    load="c16",
    current_load="c16",
    shunt="c16",
    at_tie="c16",  # the current that it gives to the tie, per unit of the tie's current
    per_tie="c16",  # the change of its voltage, per unit of the tie's current
    v="c16",
    last_v="c16",  # before the last sweep
    drawn="c16",  # the current that its edge delivers to it
)
_RowTable = Annotated[Array, Holds(_ROW)]


def solve_one_loop(circuit: Circuit, state: SwitchStates, topology: Topology) -> Phasors | None:
    """Solve the power flow of a configuration, whose `topology` is known.

    Returns None if it has several loops, a generator holds a voltage, or the sweeps do not settle.
    """
    if len(topology.extra) > 1 or circuit.nodes["holds_voltage"].any():
        return None
    tie = int(topology.extra[0]) if len(topology.extra) else _NO_TIE
    fed_count = len(topology.order)
    rows = np.zeros(fed_count + 1, _ROW)  # The last is a dummy, for all the nodes that are not fed.
    row_of_node = np.full(len(circuit.nodes), fed_count)
    voltage = np.zeros(len(circuit.nodes), complex)
    current = np.zeros(len(state), complex)
    has_settled = _solve(
        circuit.nodes,
        circuit.edges,
        circuit.shunts,
        state,
        topology.up,
        topology.order,
        tie,
        rows,
        row_of_node,
        voltage,
        current,
    )
    return Phasors(state, voltage, current, shifted=True) if has_settled else None


@kernel
def _solve(
    nodes: NodeTable,
    edges: EdgeTable,
    shunts: EndShunts,
    state: SwitchStates,
    up: Integers,
    order: Integers,
    tie: int,
    rows: _RowTable,
    row_of_node: Integers,
    voltage: Complexes,
    current: Complexes,
) -> bool:
    """Fill in each node's `voltage` and each edge's `current`, and tell whether they settled.

    `order` lists the fed nodes, parents first, and `up` has each one's feeding edge. `tie` is the
    edge that closes the loop, or `_NO_TIE`. `shunts` goes by edge, end and state. A current flows
    from tail to head, and is that on the head's side. `rows` is working memory, and so is
    `row_of_node`, which must point every node at a spare last row to begin with.
    """
    for position in range(len(order)):
        node = order[position]
        row_of_node[node] = position
        _fill_row(rows, row_of_node, nodes, edges, up[node], node)
    for edge in range(len(edges)):
        rows[row_of_node[edges[edge].tail]].shunt += shunts[edge, 0, state[edge]]
        rows[row_of_node[edges[edge].head]].shunt += shunts[edge, 1, state[edge]]
    tie_z = 1.0 + 0j  # Without a tie no voltage is left over, so its current stays 0.
    if tie != _NO_TIE:
        rows[row_of_node[edges[tie].tail]].at_tie += _gain(edges, tie).conjugate()
        rows[row_of_node[edges[tie].head]].at_tie -= 1
        tie_z = edges[tie].z

    tie_current = _settle(rows[: len(order)], tie_z)

    if tie != _NO_TIE:
        current[tie] = tie_current
    for position in range(len(order)):
        node = order[position]
        row = rows[position]
        voltage[node] = row.v
        if up[node] >= 0:
            is_head = edges[up[node]].head == node
            current[up[node]] = row.drawn if is_head else -row.drawn * row.gain.conjugate()
    return not np.isnan(tie_current)


@inner
def _gain(edges: EdgeTable, edge: int) -> complex:
    """Give an edge's voltage at its head over that at its tail, unloaded: e^(−j·shift) / ratio."""
    shift = edges[edge].shift
    ratio = edges[edge].ratio
    return complex(np.cos(shift) / ratio, -np.sin(shift) / ratio)


@inner
def _inverse(value: complex) -> complex:
    """Give 1 / value, without the checks of a complex division."""
    return value.conjugate() * (1 / squared(value))


@inner
def _fill_row(
    rows: _RowTable, row_of_node: Integers, nodes: NodeTable, edges: EdgeTable, edge: int, node: int
) -> None:
    """Fill in a node's row, at its voltage without any load. `edge` feeds it, or is -1."""
    row = rows[row_of_node[node]]
    node_record = nodes[node]
    is_source = edge < 0
    if is_source:
        row.up = -1
        row.v = node_record.v_set * complex(np.cos(node_record.angle), np.sin(node_record.angle))
        return
    parent = edges[edge].tail + edges[edge].head - node
    row.up = row_of_node[parent]
    row.load = node_record.load
    row.current_load = node_record.current_load
    row.shunt = node_record.shunt
    row.gain = _gain(edges, edge)
    row.z = edges[edge].z
    if edges[edge].tail == node:  # It is fed backwards through the ratio.
        row.gain = _inverse(row.gain)
        row.z *= squared(row.gain)
    row.v = row.gain * rows[row.up].v


@inner
def _settle(rows: _RowTable, tie_z: complex) -> complex:
    """Sweep the rows and correct the current in the tie of impedance `tie_z`, until nothing moves.

    Returns the tie's current, or NaN if that never happens.
    """
    failed = complex(np.nan, np.nan)
    loop_z = tie_z + _respond_to_the_tie(rows)
    if not squared(loop_z) > _LEAST_LOOP_IMPEDANCE_PU**2:
        return failed
    tie_current = 0j
    for _ in range(_MOST_SWEEPS):
        for row in rows:
            power = row.load + row.current_load * np.sqrt(squared(row.v))
            row.drawn = (power * _inverse(row.v)).conjugate() + row.shunt * row.v
            row.drawn += row.at_tie * tie_current
        _sweep(rows)
        left_over_v = _across_the_tie(rows) - tie_z * tie_current
        correction = left_over_v * _inverse(loop_z)
        tie_current += correction
        is_moving = squared(correction) > _TOLERANCE_PU**2 * max(squared(tie_current), 1.0)
        for row in rows:
            row.v += row.per_tie * correction
            is_moving |= squared(row.v - row.last_v) > _TOLERANCE_PU**2
            if not squared(row.v) > COLLAPSE_PU**2:  # NaN counts too.
                return failed
        if not is_moving:
            return tie_current
    return failed


@inner
def _respond_to_the_tie(rows: _RowTable) -> complex:
    """Fill in `per_tie`, and return the impedance of the loop without the tie.

    Both come from one sweep with the sources at 0 V, no load, and a current of 1 in the tie.
    """
    for row in rows:
        row.per_tie = row.v  # The voltage is kept here meanwhile.
        row.v = 0j
        row.drawn = row.at_tie
    _sweep(rows)
    rest_of_loop_z = -_across_the_tie(rows)
    for row in rows:
        row.per_tie, row.v = row.v, row.per_tie
    return rest_of_loop_z


@inner
def _sweep(rows: _RowTable) -> None:
    """Add up the currents `drawn` towards the sources, then drop the voltages away from them."""
    for position in range(len(rows) - 1, -1, -1):
        row = rows[position]
        if row.up >= 0:
            rows[row.up].drawn += row.gain.conjugate() * row.drawn
    for row in rows:
        row.last_v = row.v
        if row.up >= 0:
            row.v = row.gain * rows[row.up].v - row.z * row.drawn


@inner
def _across_the_tie(rows: _RowTable) -> complex:
    """Give the voltage across the tie's series impedance, from the voltages at its two ends."""
    total = 0j
    for row in rows:
        total += row.at_tie.conjugate() * row.v
    return total
