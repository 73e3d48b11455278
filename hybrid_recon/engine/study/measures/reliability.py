"""Reliability by the series model: a bus is out whenever a branch on its way to the source is.

The compiled functions are each a `FeederTotal`, for balanced and three-phase feeders alike. The
feeder's nodes are the first `row_count` of `engine.rows`, parents first. Row 0 is the source. Each
other row has the `edge` that feeds its node, its parent's row `up`, and the `outage_hours` a year
of all edges on its way to the source.
"""

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.forest import inherit
from hybrid_recon.engine.flow.reading import Solved
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import Engine, FeederRecord
from hybrid_recon.engine.study.measures.measure import SWITCH_OHM, Measure
from hybrid_recon.errors import listed
from hybrid_recon.network.records import Branch


def _lacks_failure_rates(circuit: Circuit) -> str | None:
    """Say which failure rates the network lacks, or return None if it has all."""
    network = circuit.network
    column = "FaultRate" if circuit.is_three_phase else "failures_per_year"
    if not circuit.edges["failures"].any():
        return (
            f"{network.name} has no {column}, which energy not supplied, saifi and "
            "saidi need; civanlar16 and baran33 have them"
        )
    unrated = [
        branch.id
        for branch in network.branches
        if branch.failures_per_year is None and _needs_failure_rate(branch, circuit)
    ]
    if unrated:
        return (
            f"{network.name} has no {column} for branch {listed(unrated, 5)}; "
            "fill it in, with 0 for a branch that never fails"
        )
    return None


def _needs_failure_rate(branch: Branch, circuit: Circuit) -> bool:
    """Tell whether a branch is more than a switch. Of a script, only the lines' rates are read."""
    ohm = abs(complex(branch.r_ohm, branch.x_ohm))
    if circuit.is_three_phase:
        return branch.kind == "line" and ohm >= SWITCH_OHM
    return branch.kind != "coupler" and ohm > 0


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
            "not supplied and saidi need; fill in the empty cell"
        )
    return _lacks_failure_rates(circuit)


def _lacks_customers(circuit: Circuit) -> str | None:
    """Say that the network lacks customers or failure rates, or return None."""
    if circuit.nodes["customer_share"].any():
        return _lacks_failure_rates(circuit)
    return f"{circuit.network.name} has no customers, which saifi and saidi need"


@inner
def _ens_of_feeder(engine: Engine, feeder: FeederRecord, row_count: int) -> float:
    """Add up each node's hours without supply times its demand, in MWh a year."""
    total = 0.0
    for row in engine.rows[1:row_count]:
        total += row.outage_hours * engine.nodes[row.node].demand_mw
    return total


ENS = Measure(
    "ens",
    "MWh a year",
    help="the energy that is not supplied in a year",
    of_flow=lambda flow: flow.topology.outage_hours @ flow.circuit.nodes["demand_mw"],
    in_milp=lambda milp: milp.in_series("demand_mw", "outage_hours"),
    of_feeder=_ens_of_feeder,
    of_phases=_ens_of_feeder,
    lacks=_lacks_repair_times,
)


def _saifi_of_flow(flow: Solved) -> float:
    """Add up each node's interruptions a year times its share of the customers."""
    nodes = flow.circuit.nodes
    topology = flow.topology
    # `inherit` adds up outage hours along each node's way to its source. Failures add up alike.
    edges = flow.circuit.edges.copy()
    edges["outage_hours"] = edges["failures"]
    failures = np.zeros(len(nodes))
    unused_angles = np.zeros(len(nodes))
    unused_feeders = topology.up.copy()
    inherit(nodes, edges, topology.up, topology.order, unused_angles, unused_feeders, failures)
    return float(failures @ nodes["customer_share"])


@inner
def _saifi_of_feeder(engine: Engine, feeder: FeederRecord, row_count: int) -> float:
    """Add up each node's interruptions a year times its share of the customers."""
    total = 0.0
    for row in engine.rows[1:row_count]:
        row.failures = engine.rows[row.up].failures + engine.edges[row.edge].failures
        total += row.failures * engine.nodes[row.node].customer_share
    return total


SAIFI = Measure(
    "saifi",
    "a year",
    help="the interruptions of the mean customer in a year",
    of_flow=_saifi_of_flow,
    in_milp=lambda milp: milp.in_series("customer_share", "failures"),
    of_feeder=_saifi_of_feeder,
    of_phases=_saifi_of_feeder,
    lacks=_lacks_customers,
)


@inner
def _saidi_of_feeder(engine: Engine, feeder: FeederRecord, row_count: int) -> float:
    """Add up each node's hours without supply times its share of the customers."""
    total = 0.0
    for row in engine.rows[1:row_count]:
        total += row.outage_hours * engine.nodes[row.node].customer_share
    return total


SAIDI = Measure(
    "saidi",
    "hours a year",
    help="the hours without supply of the mean customer in a year",
    of_flow=lambda flow: flow.topology.outage_hours @ flow.circuit.nodes["customer_share"],
    in_milp=lambda milp: milp.in_series("customer_share", "outage_hours"),
    of_feeder=_saidi_of_feeder,
    of_phases=_saidi_of_feeder,
    lacks=lambda circuit: _lacks_customers(circuit) or _lacks_repair_times(circuit),
)
