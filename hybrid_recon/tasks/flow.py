"""`power_flow`: the AC power flow of one state."""

from hybrid_recon.engine.graph.build import build_circuit
from hybrid_recon.network.index import Ids
from hybrid_recon.network.placing import Units, read_units, with_units
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.tasks.read import Source, read_network


def power_flow(
    network: Source, open: Ids | None = None, *, limits: str = "stated", place: Units | None = None
) -> Flow:
    """The AC power flow of the present state, or with exactly these switches open.

    `place` adds units: "BUS:KW[:KVAR],…", a list of such tuples, or a result's `placed`.
    """
    grid = read_network(network, limits=limits)
    grid = with_units(grid, read_units(grid, place))
    switched = grid if open is None else grid.with_open(open)
    circuit, operations = build_circuit(switched), len({*switched.open} ^ {*grid.open})
    return flow_of(circuit, circuit.present, operations_before=operations)
