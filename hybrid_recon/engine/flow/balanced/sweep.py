"""The exact AC power flow of one radial feeder: a backward/forward sweep.

With S the load, Y the shunt and V the voltage of a bus, and z the branch that feeds it:

    backward   I = conj(S / V) + Y·V + the I of the branches that it feeds
    forward    V = V_up − z·I

until no V moves by more than the tolerance.
"""

from typing import Any

import numpy as np

from hybrid_recon.engine.native.arrays import Array
from hybrid_recon.engine.native.jit import as_unsigned, inner
from hybrid_recon.engine.native.layout import (
    COLLAPSE_PU,
    KW_PER_UNIT,
    LIMIT_SLACK,
    LOSS_SLOT,
    TRANSIT_SLOT,
    Engine,
)

TOLERANCE_PU = 1e-8
MOST_SWEEPS = 500
# A diverged feeder violates more than any that converges.
DIVERGED = 1e4


@inner
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@inner
def solve_feeder(engine: Engine, index: int) -> None:
    """Solve a feeder from a flat start, so that its result never depends on what came before."""
    feeder = engine.feeders[index]
    count = trace(engine, index)
    feeder.size = count - 1
    feeder.diverged = not feeder.meshed and not converge(engine.rows, count, MOST_SWEEPS)
    if feeder.diverged:
        converge(engine.rows, count, 1)  # One sweep still tells a search where the load is.
    _measure(engine, feeder, count)


@inner
def trace(engine: Engine, index: int) -> int:
    """List the feeder's nodes in `rows`, breadth first, after its source. Returns their number."""
    nodes, links, rows, places = engine.nodes, engine.links, engine.rows, engine.places
    feeder = engine.feeders[index]
    feeder.meshed = False
    root = rows[0]
    root.node, root.edge, root.gain, root.outage_hours = feeder.source, -1, 1.0, 0.0
    root.v = nodes[feeder.source].v_set
    first, end = feeder.link, feeder.link + 1
    position, count = 0, 1
    while position < count:
        row = rows[position]
        node = nodes[row.node]
        if position:
            first, end = node.first_link, node.end_link
        branch_shunt, row.idle_loading = 0j, 0.0
        for number in range(first, end):
            link = links[number]
            state = engine.state[link.edge]
            branch_shunt += link.shunt[state]
            if state and link.shunt[state] != 0:
                row.idle_loading = max(row.idle_loading, idle_loading(engine, link.edge))
            if state or link.edge == row.edge:
                continue
            place = places[link.other]
            if nodes[link.other].is_source or place.stamp == engine.feeders[place.feeder].stamp:
                feeder.meshed = True
                continue
            place.feeder, place.stamp = index, feeder.stamp
            engine.up[link.other] = link.edge
            _append(rows[count], row, position, link, engine.edges[link.edge])
            count += 1
        row.load, row.leak = node.load, branch_shunt.real
        row.current_load = _scaled(node.current_load, row.gain)
        row.shunt = _scaled(node.shunt + branch_shunt, row.gain * row.gain)
        position += 1
    return count


@inner
def idle_loading(engine: Engine, index: int) -> float:
    """Give the current of an edge that is live from one end at 1 pu, as a share of its limit."""
    edge = engine.edges[index]
    return edge.idle_loading[engine.state[index]] / edge.allowed_loading


@inner
def _append(child: Any, parent: Any, position: int, link: Any, edge: Any) -> None:
    child.up, child.node, child.edge = position, link.other, link.edge
    child.outage_hours = parent.outage_hours + edge.outage_hours
    refer(child, parent.gain, link.at_tail, edge)


@inner
def refer(child: Any, parent_gain: float, fed_at_tail: bool, edge: Any) -> None:
    """Refer a row to the source's side of every ratio, so that the sweep meets none."""
    if edge.ratio == 1.0 and parent_gain == 1.0:
        child.gain, child.z = 1.0, edge.z
    else:
        child.gain = parent_gain / edge.ratio if fed_at_tail else parent_gain * edge.ratio
        child.z = edge.z * (child.gain if fed_at_tail else parent_gain) ** -2


@inner
def _scaled(value: complex, factor: float) -> complex:
    """numba would turn the factor into a complex number first."""
    return complex(value.real * factor, value.imag * factor)


@inner
def _drawn(row: Any, v: complex) -> complex:
    admittance = _scaled(row.load.conjugate(), 1.0 / squared(v)) + row.shunt
    if row.current_load != 0:
        admittance += _scaled(row.current_load.conjugate(), 1.0 / np.sqrt(squared(v)))
    return admittance * v


@inner
def converge(rows: Array, count: int, most_sweeps: int) -> bool:
    # Unsigned indices spare numba its check for negative ones.
    one, end = as_unsigned(1), as_unsigned(count)
    for i in range(one, end):
        rows[i].v = rows[0].v
        rows[i].drawn = _drawn(rows[i], rows[0].v)
    for _ in range(most_sweeps):
        i = end - one
        while i:
            row = rows[i]
            row.j = row.drawn
            rows[row.up].drawn += row.j
            i -= one
        moving = collapsed = False
        for i in range(one, end):
            row = rows[i]
            v = rows[row.up].v - row.z * row.j
            moving |= squared(v - row.v) > TOLERANCE_PU**2
            collapsed |= not squared(v) > COLLAPSE_PU**2
            row.v, row.drawn = v, _drawn(row, v)
        if collapsed or not moving:
            return not collapsed
    return False


@inner
def _idle_overload(row: Any, voltage: complex) -> float:
    """A cable that is open at its far end still carries its charging current."""
    excess = row.idle_loading * np.sqrt(squared(voltage)) - 1
    return excess if excess > LIMIT_SLACK else 0.0


@inner
def squared_loading(end: Any, parent: Any, place: Any, is_head: bool) -> float:
    """Of a rated end of the edge that feeds a row, whose place is up to date."""
    above = _scaled(parent.v, parent.gain)
    if is_head:
        return squared(end.series * place.current + end.tail * above + end.head * place.voltage)
    return squared(end.tail * place.voltage + end.head * above - end.series * place.current)


@inner
def _measure(engine: Engine, feeder: Any, count: int) -> None:
    """Total the feeder's loss and violations, and keep its voltages and currents."""
    rows, most_kw = engine.rows, engine.counters[0].caps[TRANSIT_SLOT]
    loss = rows[0].leak * squared(rows[0].v)
    violation = _idle_overload(rows[0], rows[0].v)
    bad_voltages, bad_currents = 0, int(violation > 0)
    for i in range(1, count):
        row, parent = rows[i], rows[rows[i].up]
        node, edge, place = engine.nodes[row.node], engine.edges[row.edge], engine.places[row.node]
        voltage = _scaled(row.v, row.gain)
        downhill = edge.head == row.node
        current = _scaled(row.j, 1.0 / (row.gain if downhill else parent.gain))
        place.voltage, place.current = voltage, current
        loss += row.z.real * squared(row.j) + row.leak * squared(voltage)
        if not node.v_min * node.v_min <= squared(voltage) <= node.v_max * node.v_max:
            magnitude = np.sqrt(squared(voltage))
            excess = max(node.v_min - magnitude, magnitude - node.v_max)
            if excess > LIMIT_SLACK:
                violation, bad_voltages = violation + excess, bad_voltages + 1
        arriving = (row.v * row.j.conjugate()).real
        transit_kw = max(arriving, -arriving - row.z.real * squared(row.j)) * KW_PER_UNIT
        excess = transit_kw / most_kw - 1 if transit_kw > most_kw else 0.0
        for number in range(edge.first_limit, edge.end_limit):
            loading = squared_loading(engine.current_limits[number], parent, place, downhill)
            if loading > 1:
                excess = max(excess, np.sqrt(loading) / edge.allowed_loading - 1)
        if row.idle_loading:
            excess = max(excess, 0.0) + _idle_overload(row, voltage)
        if excess > LIMIT_SLACK:
            violation, bad_currents = violation + excess, bad_currents + 1
    if feeder.diverged:
        violation, bad_voltages = DIVERGED + np.log1p(abs(loss)), count
    feeder.totals[LOSS_SLOT], feeder.violation = KW_PER_UNIT * loss, violation
    feeder.bad_voltages, feeder.bad_currents = bad_voltages, bad_currents
