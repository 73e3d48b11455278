"""`power_flow`: the AC power flow of one state."""

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import with_cases
from hybrid_recon.engine.circuit.units import require_settable, with_placed
from hybrid_recon.engine.study.study import SetTaps, Study
from hybrid_recon.network.index import Ids, split_ids
from hybrid_recon.network.network import Network, outage_rules_of
from hybrid_recon.network.placing import Unit, read_units
from hybrid_recon.request import FLOW, Request, taking
from hybrid_recon.results.flow import Flow, flow_of, listing_outages
from hybrid_recon.tasks.read import Source, circuit_for

_MOST_BUSES_FOR_N1 = 2000  # times the load cases. Beyond, it takes an emergency limit to ask.


@taking(FLOW)
def power_flow(network: Source, open: Ids | None = None, *, request: Request) -> Flow:
    """Run the AC power flow of the present state, or with exactly these switches open.

    `place` adds units: "BUS:KW[:KVAR],…", a list of such tuples, or a result's `placed`.
    "BUS=KW[:KVAR]" sets a bus's own generation. With a `profile`, it is solved in every row.
    """
    circuit = circuit_for(network, request, moves_taps=True)
    if split_ids(request.free_taps):  # They are set for the least loss.
        circuit = Study(circuit).deciding(SetTaps()).circuit
    flow = flow_with(circuit, open, read_units(circuit.network, request.place))
    has_emergency_limits = outage_rules_of(circuit.network).has_emergency_limits
    is_quick = len(circuit.buses) * circuit.case_count <= _MOST_BUSES_FOR_N1
    return listing_outages(flow) if is_quick or has_emergency_limits else flow


def flow_with(circuit: Circuit, open: Ids | None, units: tuple[Unit, ...] = ()) -> Flow:
    """Run the power flow with exactly these switches open, even locked ones, and with units."""
    require_settable(circuit, units)
    network = circuit.network
    if open is not None:
        circuit = rebuilt(circuit, network.with_open(open), units)
    elif units:
        circuit = rebuilt(circuit, network, units)
    operations = len(set(circuit.network.open) ^ set(network.open))
    return flow_of(circuit, circuit.present, operations_before=operations)


def rebuilt(circuit: Circuit, network: Network, units: tuple[Unit, ...] = ()) -> Circuit:
    """Build a circuit again, with its load cases, in another state or with units."""
    return with_placed(with_cases(build_circuit(network), circuit.cases), units)
