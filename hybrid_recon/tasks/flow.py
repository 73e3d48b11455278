"""`power_flow`: the AC power flow of one state."""

from typing import Unpack

from hybrid_recon.engine.circuit.build import build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import with_cases
from hybrid_recon.errors import InputError
from hybrid_recon.network.index import Ids
from hybrid_recon.network.network import Network
from hybrid_recon.network.placing import Unit, Units, read_units, with_units
from hybrid_recon.results.flow import Flow, flow_of
from hybrid_recon.tasks.read import Loading, Source, read_circuit


def power_flow(
    network: Source,
    open: Ids | None = None,
    *,
    limits: str = "stated",
    place: Units | None = None,
    **loading: Unpack[Loading],
) -> Flow:
    """The AC power flow of the present state, or with exactly these switches open.

    `place` adds units: "BUS:KW[:KVAR],…", a list of such tuples, or a result's `placed`.
    With a `profile`, it is solved in every row.
    """
    circuit = read_circuit(network, limits, loading)
    return flow_with(circuit, open, read_units(circuit.network, place))


def flow_with(circuit: Circuit, open: Ids | None, units: tuple[Unit, ...] = ()) -> Flow:
    """The switches may be any, even locked ones."""
    grid = circuit.network
    if open is not None or units:
        circuit = rebuilt(circuit, grid if open is None else grid.with_open(open), units)
    operations = len({*circuit.network.open} ^ {*grid.open})
    return flow_of(circuit, circuit.present, operations_before=operations)


def rebuilt(circuit: Circuit, network: Network, units: tuple[Unit, ...] = ()) -> Circuit:
    """For the same network in another state, or with units. It keeps its load cases."""
    if units and circuit.cases:
        raise InputError("placed units have no profile; give them as columns BUS:gen_kw instead")
    return with_cases(build_circuit(with_units(network, units)), circuit.cases)
