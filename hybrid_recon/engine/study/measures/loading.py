"""Measures of the branches' loadings. A loading is a current as a share of the branch's rating.

The compiled functions are each a `FeederTotal`. A balanced feeder's nodes are the first `row_count`
of `engine.rows`. Row 0 is the source. Each other row has the `edge` that feeds its node, and its
parent's row `up`. A row's voltage in pu is `v` times `gain`.
"""

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit, with_allowed_loadings
from hybrid_recon.engine.flow.balanced.sweep import squared, squared_loading
from hybrid_recon.engine.flow.unbalanced.judge import PhasedEngine
from hybrid_recon.engine.native.jit import inner
from hybrid_recon.engine.native.layout import Engine, FeederRecord
from hybrid_recon.engine.study.measures.measure import Measure
from hybrid_recon.errors import listed

_LEAST_ALLOWED_LOADING = 1e-9  # Currents are divided by it.


def _lacks_ratings(circuit: Circuit) -> str | None:
    """Say why the loadings are not known, or return None if they are."""
    network = circuit.network
    is_rated = circuit.sections.is_rated
    if not is_rated.any():
        return f"{network.name} has no max_a, which a loading needs"
    hidden = [network.branches[number].id for number in circuit.merged_couplers if is_rated[number]]
    if hidden:
        return f"the loading of coupler {listed(hidden, 5)} on a fixed loop is not known"
    return None


@inner
def _squared_loadings(engine: Engine, feeder: FeederRecord, row_count: int) -> tuple[float, float]:
    """Give the sum and the maximum of the squared loadings of a balanced feeder's branches."""
    total = 0.0
    largest = 0.0
    for position in range(row_count):
        row = engine.rows[position]
        node = engine.nodes[row.node]
        # Of the source's links, only one belongs to this feeder.
        first_link = node.first_link if position else feeder.link
        end_link = node.end_link if position else feeder.link + 1

        # A cable that is open at its far end still carries its charging current.
        for link in engine.links[first_link:end_link]:
            state = engine.state[link.edge]
            if state and link.shunt[state] != 0:
                idle = squared(row.v * row.gain * engine.edges[link.edge].idle_loading[state])
                total += idle
                largest = max(largest, idle)
        if not position:
            continue

        # The feeding edge may be several branches. Each counts by the more loaded of its ends.
        edge = engine.edges[row.edge]
        parent = engine.rows[row.up]
        place = engine.places[row.node]
        of_branch = 0.0
        for rated_end in engine.current_limits[edge.first_limit : edge.end_limit]:
            of_end = squared_loading(rated_end, parent, place, edge.head == row.node)
            of_branch = max(of_branch, of_end)
            largest = max(largest, of_end)
            if rated_end.is_last:
                total += of_branch
                of_branch = 0.0
    return total, largest


@inner
def _load_balance_of_feeder(engine: Engine, feeder: FeederRecord, row_count: int) -> float:
    """Add up the squares of the branches' loadings."""
    total, _ = _squared_loadings(engine, feeder, row_count)
    return total


@inner
def _load_balance_of_phases(engine: PhasedEngine, feeder: FeederRecord, row_count: int) -> float:
    """Add up the squares of the branches' loadings, which the three-phase power flow has left."""
    total = 0.0
    for of_branch in engine.phases.squared_loadings:
        total += of_branch
    return total


LOAD_BALANCE = Measure(
    "load_balance",
    "",
    help="the sum of the squares of the branches' loadings",
    of_flow=lambda flow: np.nansum(flow.reading.loading**2),
    in_milp=lambda milp: milp.of_groups("load_balance"),
    of_feeder=_load_balance_of_feeder,
    of_phases=_load_balance_of_phases,
    lacks=_lacks_ratings,
)


@inner
def _max_loading_of_feeder(engine: Engine, feeder: FeederRecord, row_count: int) -> float:
    """Give the highest loading of any branch, in percent."""
    _, largest_squared = _squared_loadings(engine, feeder, row_count)
    return 100 * np.sqrt(largest_squared)


@inner
def _max_loading_of_phases(engine: PhasedEngine, feeder: FeederRecord, row_count: int) -> float:
    """Give the highest loading of any branch, in percent."""
    largest_squared = 0.0
    for of_branch in engine.phases.squared_loadings:
        largest_squared = max(largest_squared, of_branch)
    return 100 * np.sqrt(largest_squared)


def _within_loading(circuit: Circuit, loading_percent: float) -> Circuit:
    """Return the circuit with no branch allowed a higher loading than this."""
    highest = max(loading_percent / 100, _LEAST_ALLOWED_LOADING)
    return with_allowed_loadings(circuit, np.minimum(circuit.allowed_loadings, highest))


MAX_LOADING = Measure(
    "max_loading",
    "%",
    help="the highest loading of a branch",
    of_flow=lambda flow: 100 * np.fmax.reduce(flow.reading.loading, initial=0),
    of_feeder=_max_loading_of_feeder,
    of_phases=_max_loading_of_phases,
    lacks=_lacks_ratings,
    as_limits=_within_loading,
    is_maximum=True,
)
