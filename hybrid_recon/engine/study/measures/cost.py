"""The two terms of the objective `cost`: the lines' length, and their current times their length.

The compiled functions are each a `FeederTotal`. A balanced feeder's nodes are the first `row_count`
of `engine.rows`. Row 0 is the source, and each other row has the edge that feeds its node.
"""

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.flow.balanced.sweep import squared
from hybrid_recon.engine.flow.unbalanced.judge import PhasedEngine, is_fed, squared_reading
from hybrid_recon.engine.native.arrays import Flags
from hybrid_recon.engine.native.jit import as_int, inner
from hybrid_recon.engine.native.layout import Engine, FeederRecord
from hybrid_recon.engine.study.measures.measure import SWITCH_OHM, Measure
from hybrid_recon.errors import listed


def _lacks_lengths(circuit: Circuit) -> str | None:
    """Say why the lines cannot be priced by their length, or return None if they can."""
    branches = circuit.network.branches
    least_ohm = SWITCH_OHM if circuit.is_three_phase else 0.0
    unmeasured = []
    for branch in branches:
        is_line = branch.kind == "line" and abs(complex(branch.r_ohm, branch.x_ohm)) >= least_ohm
        if is_line and branch.length_km is None:
            unmeasured.append(branch.id)
    if unmeasured:
        return (
            f"--objective cost needs length_km, which {circuit.network.name} lacks for branch "
            f"{listed(unmeasured, 5)}"
        )
    merged = [branches[number] for number in np.flatnonzero(_is_merged(circuit))]
    if priced := [branch.id for branch in merged if branch.length_km]:
        return (
            f"--objective cost cannot price branch {listed(priced, 5)}, which runs in parallel "
            "with others; leave its length_km empty"
        )
    return None


def _is_merged(circuit: Circuit) -> Flags:
    """Flag the branches that share an edge with parallel ones, or that lie inside a node."""
    edge = circuit.edge_of_branch  # -1 for a branch without one
    branches_on_edge = np.bincount(edge + 1)[edge + 1]
    is_merged = (edge >= 0) & (branches_on_edge > 1)
    is_merged[circuit.merged_couplers] = True
    return is_merged


@inner
def _amp_km_of_feeder(engine: Engine, feeder: FeederRecord, row_count: int) -> float:
    """Add up each edge's current in amperes times its length."""
    total = 0.0
    for row in engine.rows[1:row_count]:
        edge = engine.edges[row.edge]
        current_pu = np.sqrt(squared(engine.places[row.node].current))
        total += current_pu * edge.amperes * edge.length_km
    return total


@inner
def _amp_km_of_phases(engine: PhasedEngine, feeder: FeederRecord, row_count: int) -> float:
    """Add up each line's length times the current of the phase that carries most.

    Each of `km_gauges` reads that product for one phase of one line.
    """
    phases = engine.phases
    total = 0.0
    line = -1
    largest_squared = 0.0  # among the gauges of this line, which stand together
    for gauge in phases.km_gauges:
        if gauge.branch != line:
            total += np.sqrt(largest_squared)
            largest_squared = 0.0
            line = as_int(gauge.branch)
        reading = squared_reading(phases.nodal, gauge, phases.km_terms)
        largest_squared = max(largest_squared, reading)
    return total + np.sqrt(largest_squared)


AMP_KM = Measure(
    "amp_km",
    "A km",
    of_flow=lambda flow: flow.reading.edge_amperes @ flow.circuit.edges["length_km"],
    in_milp=lambda milp: milp.of_groups("amp_km"),
    of_feeder=_amp_km_of_feeder,
    of_phases=_amp_km_of_phases,
    lacks=_lacks_lengths,
    follows_loss=True,
)


@inner
def _km_of_feeder(engine: Engine, feeder: FeederRecord, row_count: int) -> float:
    """Add up the length of the feeder's edges."""
    total = 0.0
    for row in engine.rows[1:row_count]:
        total += engine.edges[row.edge].length_km
    return total


@inner
def _km_of_phases(engine: PhasedEngine, feeder: FeederRecord, row_count: int) -> float:
    """Add up the length of the closed lines that are fed."""
    total = 0.0
    for index in range(len(engine.edges)):
        if not engine.state[index] and is_fed(engine, engine.edges[index].head):
            total += engine.edges[index].length_km
    return total


KM = Measure(
    "km",
    "km",
    of_flow=lambda flow: flow.circuit.edges["length_km"][flow.live_edges].sum(),
    in_milp=lambda milp: milp.km(),
    of_feeder=_km_of_feeder,
    of_phases=_km_of_phases,
    lacks=_lacks_lengths,
    follows_loss=True,
)
