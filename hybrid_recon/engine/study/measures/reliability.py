"""The indices of reliability: energy not supplied, SAIFI and SAIDI.

A fault trips the nearest device towards the source, which interrupts all that lies beyond. A *zone*
is what is joined without passing a device, so a node is interrupted by the failures of each zone on
its way to the source. An edge `is_protected` if it has a device, and a share of its failures is
`exposed` to the node at each end that has none. See engine/circuit/faults.py.

The compiled functions are each a `FeederTotal`, for balanced and three-phase feeders alike. The
feeder's nodes are the first `row_count` of `engine.rows`, parents first. Row 0 is the source. Each
other row has the `edge` that feeds its node, and its parent's row `up`.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.sections import FROM_END, TO_END
from hybrid_recon.engine.circuit.topology import Topology
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.native.arrays import Floats, Integers
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import Engine, FeederRecord
from hybrid_recon.engine.study.measures.measure import SWITCH_OHM, Measure
from hybrid_recon.errors import listed
from hybrid_recon.network.records import Branch
from hybrid_recon.network.switches import CLOSED, OPEN_FROM, OPEN_TO


class Interruptions(NamedTuple):
    """How often, and for how long, each node is without supply in a year."""

    failures: Floats
    hours: Floats


_interruptions_by_topology: WeakKeyDictionary[Topology, Interruptions] = WeakKeyDictionary()


def interruptions_of(flow: Solved) -> Interruptions:
    """Work out each node's interruptions. They are NaN if a loop has no single device to trip."""
    if flow.topology not in _interruptions_by_topology:  # Three measures ask for them.
        _interruptions_by_topology[flow.topology] = _interruptions(flow)
    return _interruptions_by_topology[flow.topology]


def _interruptions(flow: Solved) -> Interruptions:
    """Put each live edge's failures into its zone, and add up the zones on each node's way."""
    circuit = flow.circuit
    edges = circuit.edges
    topology = flow.topology
    if len(topology.extra) and circuit.fails_by_sections:
        return Interruptions(*np.full((2, len(circuit.nodes)), math.nan))
    nodes = topology.order[topology.up[topology.order] >= 0]  # parents first, without the sources
    feeding = edges[topology.up[nodes]]
    parents = feeding["tail"] + feeding["head"] - nodes
    zone = np.arange(len(circuit.nodes))  # Each goes by its node nearest to the source.
    for position in np.flatnonzero(~feeding["is_protected"]).tolist():
        zone[nodes[position]] = zone[parents[position]]

    end_at_parent = np.where(feeding["head"] == nodes, FROM_END, TO_END)
    exposed = feeding["exposed"][np.arange(len(nodes)), end_at_parent]
    idle_edges, live_nodes, idle_exposed = _live_edges_that_feed_nothing(flow)
    failing_edges = np.concatenate([topology.up[nodes], topology.up[nodes], idle_edges])
    tripped_zones = zone[np.concatenate([parents, nodes, live_nodes])]
    shares = np.concatenate([exposed, 1 - exposed, idle_exposed])

    def along_the_way(by_edge: Floats) -> Floats:
        sums = np.bincount(tripped_zones, shares * by_edge[failing_edges], len(zone)).tolist()
        for node, parent in zip(nodes.tolist(), parents.tolist(), strict=True):
            sums[node] += sums[parent]
        return np.array(sums, dtype=float)

    waiting_hours = circuit.nodes["waiting_hours"] * topology.fed
    hours = along_the_way(edges["outage_hours"]) + waiting_hours
    return Interruptions(along_the_way(edges["failures"]), hours)


def _live_edges_that_feed_nothing(flow: Solved) -> tuple[Integers, Integers, Floats]:
    """List the live edges outside the tree, the node that each hangs on, and its exposed share."""
    edges = flow.circuit.edges
    up = flow.topology.up
    is_live_from_tail = (flow.state == OPEN_TO) | (flow.state == CLOSED)
    is_live_from_tail[up[up >= 0]] = False
    idle = np.flatnonzero(is_live_from_tail | (flow.state == OPEN_FROM))
    live_end = np.where(is_live_from_tail[idle], FROM_END, TO_END)
    node = np.where(live_end == FROM_END, edges["tail"][idle], edges["head"][idle])
    return idle, node, edges["exposed"][idle, live_end] * flow.topology.fed[node]


@inner
def _add_failures(engine: Engine, zone: int, edge: int, share: float) -> None:
    """Add a share of an edge's failures, and of their hours, to the first row of a zone."""
    engine.rows[zone].failures += share * engine.edges[edge].failures
    engine.rows[zone].outage_hours += share * engine.edges[edge].outage_hours


@inner
def _add_idle_edges(engine: Engine, position: int) -> None:
    """Add to a row's zone the failures of the edges that are live from it, and feed nothing."""
    row = engine.rows[position]
    node = engine.nodes[row.node]
    for link in engine.links[node.first_link : node.end_link]:
        exposed = engine.edges[link.edge].exposed[FROM_END if link.at_tail else TO_END]
        if not exposed:
            continue
        state = engine.state[link.edge]
        is_in_tree = link.edge == row.edge or link.edge == engine.up[link.other]
        # On three phases, a closed edge may be outside the tree of the buses. It counts once.
        is_beside_tree = state == CLOSED and link.at_tail and not is_in_tree
        if is_beside_tree or state == (OPEN_TO if link.at_tail else OPEN_FROM):
            _add_failures(engine, row.zone, link.edge, exposed)


@inner
def _fill_interruptions(engine: Engine, row_count: int) -> None:
    """Give each row the `failures` a year that interrupt it, and their `outage_hours`."""
    rows = engine.rows
    for position in range(row_count):
        rows[position].failures = 0.0
        rows[position].outage_hours = 0.0
        rows[position].zone = position
    for position in range(1, row_count):
        row = rows[position]
        edge = engine.edges[row.edge]
        exposed = edge.exposed[FROM_END if edge.head == row.node else TO_END]
        if not edge.is_protected:
            row.zone = rows[row.up].zone
        _add_failures(engine, rows[row.up].zone, row.edge, exposed)
        _add_failures(engine, row.zone, row.edge, 1 - exposed)
        _add_idle_edges(engine, position)
    for row in rows[1:row_count]:
        row.failures += rows[row.up].failures
        row.outage_hours += rows[row.up].outage_hours


def _lacks_failure_rates(circuit: Circuit) -> str | None:
    """Say which failure rates the network lacks, or return None if it has all."""
    network = circuit.network
    column = "FaultRate" if circuit.is_three_phase else "failures_per_year"
    rated_kinds = {branch.kind for branch in network.branches if branch.failures_per_year}
    if not rated_kinds:
        return (
            f"{network.name} has no {column}, which energy not supplied, saifi and saidi need; "
            "--failures-per-km gives one to each line that has a length"
        )
    unrated = [
        branch.id
        for branch in network.branches
        if branch.failures_per_year is None and _needs_failure_rate(branch, rated_kinds, circuit)
    ]
    if unrated:
        return (
            f"{network.name} has no {column} for branch {listed(unrated, 5)}; "
            "fill it in, with 0 for a branch that never fails"
        )
    return None


def _needs_failure_rate(branch: Branch, rated_kinds: set[str], circuit: Circuit) -> bool:
    """Tell whether a branch is a real line, or a transformer in a network where others fail."""
    ohm = abs(complex(branch.r_ohm, branch.x_ohm))
    if circuit.is_three_phase:  # Of a script, only the lines' rates are read.
        return branch.kind == "line" and ohm >= SWITCH_OHM
    if branch.kind == "transformer":
        return "transformer" in rated_kinds and ohm > 0
    return branch.kind == "line" and ohm > 0


def _lacks_repair_times(circuit: Circuit) -> str | None:
    """Say which repair times or failure rates the network lacks, or return None."""
    network = circuit.network
    untimed = [
        branch.id
        for branch in network.branches
        if branch.failures_per_year and branch.repair_hours is None
    ]
    if untimed:
        return (
            f"{network.name} has no repair_hours for branch {listed(untimed, 5)}, which energy "
            "not supplied and saidi need; fill in the empty cell, or give --repair-hours"
        )
    return _lacks_failure_rates(circuit)


def _lacks_customers(circuit: Circuit) -> str | None:
    """Say that the network lacks customers or failure rates, or return None."""
    if circuit.nodes["customer_share"].any():
        return _lacks_failure_rates(circuit)
    return f"{circuit.network.name} has no customers, which saifi and saidi need"


def _fails_by_sections(circuit: Circuit) -> bool:
    return circuit.fails_by_sections


@inner
def _ens_of_feeder(engine: Engine, feeder: FeederRecord, row_count: int) -> float:
    """Add up each node's hours without supply times its demand, in MWh a year."""
    _fill_interruptions(engine, row_count)
    total = 0.0
    for row in engine.rows[1:row_count]:
        node = engine.nodes[row.node]
        total += (row.outage_hours + node.waiting_hours) * node.demand_mw
    return total


ENS = Measure(
    "ens",
    "MWh a year",
    help="the energy that is not supplied in a year",
    of_flow=lambda flow: interruptions_of(flow).hours @ flow.circuit.nodes["demand_mw"],
    in_milp=lambda milp: milp.in_series("demand_mw", "outage_hours") + milp.waiting("demand_mw"),
    of_feeder=_ens_of_feeder,
    of_phases=_ens_of_feeder,
    lacks=_lacks_repair_times,
    sees_open_ends=_fails_by_sections,
)


@inner
def _saifi_of_feeder(engine: Engine, feeder: FeederRecord, row_count: int) -> float:
    """Add up each node's interruptions a year times its share of the customers."""
    _fill_interruptions(engine, row_count)
    total = 0.0
    for row in engine.rows[1:row_count]:
        total += row.failures * engine.nodes[row.node].customer_share
    return total


SAIFI = Measure(
    "saifi",
    "a year",
    help="the interruptions of the mean customer in a year",
    of_flow=lambda flow: interruptions_of(flow).failures @ flow.circuit.nodes["customer_share"],
    in_milp=lambda milp: milp.in_series("customer_share", "failures"),
    of_feeder=_saifi_of_feeder,
    of_phases=_saifi_of_feeder,
    lacks=_lacks_customers,
    sees_open_ends=_fails_by_sections,
)


@inner
def _saidi_of_feeder(engine: Engine, feeder: FeederRecord, row_count: int) -> float:
    """Add up each node's hours without supply times its share of the customers."""
    _fill_interruptions(engine, row_count)
    total = 0.0
    for row in engine.rows[1:row_count]:
        node = engine.nodes[row.node]
        total += (row.outage_hours + node.waiting_hours) * node.customer_share
    return total


SAIDI = Measure(
    "saidi",
    "hours a year",
    help="the hours without supply of the mean customer in a year",
    of_flow=lambda flow: interruptions_of(flow).hours @ flow.circuit.nodes["customer_share"],
    in_milp=lambda milp: (
        milp.in_series("customer_share", "outage_hours") + milp.waiting("customer_share")
    ),
    of_feeder=_saidi_of_feeder,
    of_phases=_saidi_of_feeder,
    lacks=lambda circuit: _lacks_customers(circuit) or _lacks_repair_times(circuit),
    sees_open_ends=_fails_by_sections,
)

RELIABILITY = frozenset({ENS, SAIFI, SAIDI})
