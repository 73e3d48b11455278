"""The exact AC power flow of one radial feeder: a backward/forward sweep.

With S the load, Y the shunt and V the voltage of a bus, and z the branch that feeds it:

    backward   J = conj(S / V) + Y·V + the J of the branches that it feeds
    forward    V = V_up − z·J

until no V moves by more than the tolerance.

A feeder is all that one link of a source supplies, where a link is one end of an edge. An edge's
state is 0 if it is closed. The feeder being solved is laid out in the engine's `rows`: row 0 is its
source, and each other row a node with the edge that feeds it from the row `up`. A row's `v`, `j`
and `z` are referred to the source's side of all ratios, so its true voltage is `v` · `gain`.
The true voltage and current are kept in the node's `place`. The records are in native/layout.py.
"""

from typing import Any

import numpy as np

from hybrid_recon.engine.native.jit import as_unsigned, inner
from hybrid_recon.engine.native.layout import (
    COLLAPSE_PU,
    KW_PER_UNIT,
    LIMIT_SLACK,
    TRANSIT_SLOT,
    Engine,
    RowTable,
)

TOLERANCE_PU = 1e-8
MOST_SWEEPS = 500
# A diverged feeder violates more than any that converges.
DIVERGED = 1e4

# One record of each of the engine's tables.
_Row = Any
_Link = Any
_Edge = Any
_Feeder = Any
_Place = Any
_CurrentLimit = Any


@inner
def squared(value: complex) -> float:
    """Give the squared magnitude of a complex number, which needs no root."""
    return value.real * value.real + value.imag * value.imag


@inner
def solve_feeder(engine: Engine, index: int) -> None:
    """Solve the feeder with this index, and note its loss and broken limits in its record.

    It starts from flat voltages, so that its result never depends on what came before.
    """
    feeder = engine.feeders[index]
    count = trace(engine, index)
    feeder.size = count - 1
    feeder.diverged = False
    if not feeder.meshed:
        feeder.diverged = not converge(engine.rows, count, MOST_SWEEPS)
    if feeder.diverged:
        converge(engine.rows, count, 1)  # One sweep still tells a search where the load is.
    _measure(engine, feeder, count)


@inner
def trace(engine: Engine, index: int) -> int:
    """List a feeder's source and then its nodes in `rows`, breadth first. Returns their number.

    Each node's place gets the feeder's stamp. A closed edge to a source, or to a node whose stamp
    is current already, makes a loop, and marks the feeder as meshed.
    """
    nodes = engine.nodes
    links = engine.links
    rows = engine.rows
    places = engine.places
    feeder = engine.feeders[index]
    feeder.meshed = False
    source = rows[0]
    source.node = feeder.source
    source.edge = -1
    source.gain = 1.0
    source.v = nodes[feeder.source].v_set
    # Of the source's links, only one belongs to this feeder.
    first_link = feeder.link
    end_link = feeder.link + 1
    position = 0
    count = 1
    while position < count:
        row = rows[position]
        node = nodes[row.node]
        if position > 0:
            first_link = node.first_link
            end_link = node.end_link
        edge_shunts = 0j
        row.idle_loading = 0.0
        for number in range(first_link, end_link):
            link = links[number]
            state = engine.state[link.edge]
            is_open = state != 0
            edge_shunts += link.shunt[state]
            if is_open and link.shunt[state] != 0:
                row.idle_loading = max(row.idle_loading, idle_loading(engine, link.edge))
            if is_open or link.edge == row.edge:
                continue
            place = places[link.other]
            if nodes[link.other].is_source or place.stamp == engine.feeders[place.feeder].stamp:
                feeder.meshed = True
                continue
            place.feeder = index
            place.stamp = feeder.stamp
            engine.up[link.other] = link.edge
            _start_row(rows[count], row, position, link, engine.edges[link.edge])
            count += 1
        row.load = node.load
        row.leak = edge_shunts.real
        row.current_load = _scaled(node.current_load, row.gain)
        row.shunt = _scaled(node.shunt + edge_shunts, row.gain * row.gain)
        position += 1
    return count


@inner
def idle_loading(engine: Engine, index: int) -> float:
    """Give the current of an edge that is live from one end at 1 pu, as a share of its limit."""
    edge = engine.edges[index]
    return edge.idle_loading[engine.state[index]] / edge.allowed_loading


@inner
def _start_row(child: _Row, parent: _Row, parent_position: int, link: _Link, edge: _Edge) -> None:
    """Make `child` the row of the node that `parent` feeds through its `link` to this `edge`."""
    child.up = parent_position
    child.node = link.other
    child.edge = link.edge
    refer(child, parent.gain, link.at_tail, edge)


@inner
def refer(child: _Row, parent_gain: float, fed_at_tail: bool, edge: _Edge) -> None:
    """Set a row's `gain` and `z` from the edge that feeds it, so that the sweep meets no ratio.

    A gain is a node's voltage at no load, over the source's. An edge's ratio is at its tail, so
    its impedance is referred by the square of the gain at its head.
    """
    if edge.ratio == 1.0 and parent_gain == 1.0:
        child.gain = 1.0
        child.z = edge.z
    else:
        child.gain = parent_gain / edge.ratio if fed_at_tail else parent_gain * edge.ratio
        gain_at_head = child.gain if fed_at_tail else parent_gain
        child.z = edge.z * gain_at_head**-2


@inner
def _scaled(value: complex, factor: float) -> complex:
    """Multiply a complex number by a real one, which numba would first make complex too."""
    return complex(value.real * factor, value.imag * factor)


@inner
def _drawn(row: _Row, v: complex) -> complex:
    """Give the current that a row's loads and shunt draw at the voltage `v`."""
    admittance = _scaled(row.load.conjugate(), 1.0 / squared(v)) + row.shunt
    if row.current_load != 0:
        admittance += _scaled(row.current_load.conjugate(), 1.0 / np.sqrt(squared(v)))
    return admittance * v


@inner
def converge(rows: RowTable, count: int, most_sweeps: int) -> bool:
    """Sweep the first `count` rows from a flat start, and tell whether their voltages settled.

    It leaves each row's voltage in `v`, and the current through its feeding edge in `j`.
    """
    # Unsigned indices spare numba its check for negative ones.
    one = as_unsigned(1)
    end = as_unsigned(count)
    for position in range(one, end):
        rows[position].v = rows[0].v
        rows[position].drawn = _drawn(rows[position], rows[0].v)
    for _ in range(most_sweeps):
        # Backward: a row comes after its parent, so its current is complete when it is passed up.
        position = end - one
        while position:
            row = rows[position]
            row.j = row.drawn
            rows[row.up].drawn += row.j
            position -= one
        # Forward.
        is_moving = False
        has_collapsed = False
        for position in range(one, end):
            row = rows[position]
            v = rows[row.up].v - row.z * row.j
            is_moving |= squared(v - row.v) > TOLERANCE_PU**2
            has_collapsed |= not squared(v) > COLLAPSE_PU**2  # NaN counts too.
            row.v = v
            row.drawn = _drawn(row, v)
        if has_collapsed:
            return False
        if not is_moving:
            return True
    return False


@inner
def _idle_overload(row: _Row, voltage: complex) -> float:
    """Give the share by which the worst open edge at a row is overloaded at this voltage, or 0.

    A cable that is open at its far end still carries its charging current.
    """
    excess = row.idle_loading * np.sqrt(squared(voltage)) - 1
    return excess if excess > LIMIT_SLACK else 0.0


@inner
def squared_loading(limit: _CurrentLimit, parent: _Row, place: _Place, is_head: bool) -> float:
    """Give the square of the current at a rated end of a branch, as a share of its rating.

    The branch's edge leads from the row `parent` to the node at `place`, which must be up to date.
    `is_head` says whether that node is the edge's head.
    """
    parent_voltage = _scaled(parent.v, parent.gain)
    by_series = limit.series * place.current
    if is_head:
        return squared(by_series + limit.tail * parent_voltage + limit.head * place.voltage)
    return squared(limit.tail * place.voltage + limit.head * parent_voltage - by_series)


@inner
def _transit_excess(row: _Row, cap_kw: float) -> float:
    """Give the share by which the power that a row's edge delivers is above a cap, or 0."""
    arriving = (row.v * row.j.conjugate()).real
    # Under reverse flow it delivers at the parent, less its own loss.
    transit_kw = max(arriving, -arriving - row.z.real * squared(row.j)) * KW_PER_UNIT
    return transit_kw / cap_kw - 1 if transit_kw > cap_kw else 0.0


@inner
def _measure(engine: Engine, feeder: _Feeder, count: int) -> None:
    """Add up the loss and the broken limits of the first `count` rows into the feeder's record.

    It also keeps each node's true voltage and current in its place.
    """
    rows = engine.rows
    transit_cap_kw = engine.measures[TRANSIT_SLOT].cap
    loss = rows[0].leak * squared(rows[0].v)
    violation = _idle_overload(rows[0], rows[0].v)
    bad_voltages = 0
    bad_currents = 1 if violation > 0 else 0
    for position in range(1, count):
        row = rows[position]
        parent = rows[row.up]
        node = engine.nodes[row.node]
        edge = engine.edges[row.edge]
        place = engine.places[row.node]
        is_head = edge.head == row.node
        gain_at_head = row.gain if is_head else parent.gain
        voltage = _scaled(row.v, row.gain)
        place.current = _scaled(row.j, 1.0 / gain_at_head)
        place.voltage = voltage
        loss += row.z.real * squared(row.j) + row.leak * squared(voltage)

        # Comparing squares spares the root wherever a limit holds.
        if not node.v_min * node.v_min <= squared(voltage) <= node.v_max * node.v_max:
            magnitude = np.sqrt(squared(voltage))
            voltage_excess = max(node.v_min - magnitude, magnitude - node.v_max)
            if voltage_excess > LIMIT_SLACK:
                violation += voltage_excess
                bad_voltages += 1

        # Of the feeding edge's cap and ratings, the one that is broken most counts.
        overload = _transit_excess(row, transit_cap_kw)
        for number in range(edge.first_limit, edge.end_limit):
            loading_squared = squared_loading(engine.current_limits[number], parent, place, is_head)
            if loading_squared > edge.allowed_loading**2:
                overload = max(overload, np.sqrt(loading_squared) / edge.allowed_loading - 1)
        if row.idle_loading:
            overload = max(overload, 0.0) + _idle_overload(row, voltage)
        if overload > LIMIT_SLACK:
            violation += overload
            bad_currents += 1
    if feeder.diverged:
        # The loss after one sweep ranks diverged feeders, so that a search can find its way out.
        violation = DIVERGED + np.log1p(abs(loss))
        bad_voltages = count
    feeder.loss_kw = KW_PER_UNIT * loss
    feeder.violation = violation
    feeder.bad_voltages = bad_voltages
    feeder.bad_currents = bad_currents
