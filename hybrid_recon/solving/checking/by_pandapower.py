"""Our power flow of a pandapower net, held against that of `runpp`."""

import math
from collections.abc import Iterator

import numpy as np

from hybrid_recon.engine.evaluator import Evaluator
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import survey
from hybrid_recon.engine.load_cases import cases_of, circuit_in
from hybrid_recon.engine.reading import Reading
from hybrid_recon.engine.study import Study
from hybrid_recon.errors import InputError
from hybrid_recon.formats.origin import content_of
from hybrid_recon.formats.pandapower import rows, running
from hybrid_recon.formats.pandapower.elements import Net, row_of
from hybrid_recon.formats.pandapower.profiles import cases_set_the_source
from hybrid_recon.formats.pandapower.reader import Original
from hybrid_recon.formats.pandapower.updating import has_changed_powers, own_net, update
from hybrid_recon.network.network import Network, origin_of
from hybrid_recon.solving.checking.differences import VOLTAGE_PU, in_total, largest

# Two loadings may differ by so many percentage points, plus this share of themselves.
_LOADING_POINTS = 0.05
_LOADING_SHARE = 1e-3


def has_changed_loads(network: Network) -> bool:
    """Say whether a network from pandapower has other loads or generation than its net."""
    if content_of(network, Original) is None:
        return False
    return has_changed_powers(network) and own_net(network) is not None


def differences_at(circuit: Circuit, case: int | None, own_profile: str | None) -> Iterator[str]:
    """Ask `runpp` about the present state in one load case, or at the network's own loads."""
    network = circuit.network
    content = own_net(network)
    if content is None:
        return
    try:
        net = _net_in(content, circuit, network, case, own_profile)
        they_converge = running.run(net, controls=False)
    except InputError as error:
        yield f"it could not run ({error})"
        return
    loaded = circuit if case is None else circuit_in(circuit, case)
    reader = Evaluator(Study(loaded), cache_size=1)
    ours = reader.read(loaded.present, survey(loaded, loaded.present))
    if ours is None:
        if they_converge:
            yield "ours diverges"
    elif not they_converge:
        yield "it finds no solution"
    else:
        yield from in_total("the loss", ours.loss_kw, running.loss_kw(net))
        yield from _voltage_differences(network, ours, net)
        yield from _loading_differences(network, ours, net, content)


def _net_in(
    content: Original,
    circuit: Circuit,
    switched: Network,
    case: int | None,
    own_profile: str | None,
) -> Net:
    """Copy the owner's net with the switch states of a network, and the loads of a load case."""
    net = running.working_copy(content.net)
    update(net, switched, adds_units=case is None)
    if case is None:
        return net
    cases = cases_of(circuit)
    row = int(cases.rows[case])
    if own_profile == "own":
        rows.set_simbench_time(net, row)
    elif own_profile == "own-cases":
        rows.set_simbench_case(net, row, sets_voltage=cases_set_the_source(switched))
    else:
        rows.set_row(net, switched, cases.profile, cases.values[case])
    return net


def _voltage_differences(network: Network, ours: Reading, net: Net) -> Iterator[str]:
    """Compare the voltages. A bus that only one of us supplies differs by its whole voltage."""
    their_voltages = running.voltages_pu(net)
    shared = [number for number, bus in enumerate(network.buses) if bus.id in their_voltages]
    buses = [network.buses[number].id for number in shared]
    ours_pu = np.nan_to_num(ours.v_low[shared])
    theirs_pu = np.nan_to_num([their_voltages[bus] for bus in buses])
    yield from largest("bus", buses, ours_pu, theirs_pu, VOLTAGE_PU, "pu")


def _loading_differences(
    network: Network, ours: Reading, net: Net, content: Original
) -> Iterator[str]:
    """Compare the loadings with pandapower's own, which shows a rating that we have misread."""
    our_loadings: dict[tuple[str, int], float] = {}
    rated_otherwise = set()
    as_read = origin_of(network).branches
    for branch, read_branch, loading in zip(network.branches, as_read, ours.loading, strict=True):
        row = row_of(branch.id, "line")  # The windings of one transformer share a row.
        our_loadings[row] = max(our_loadings.get(row, 0.0), 0.0 if math.isnan(loading) else loading)
        is_rerated = (branch.max_a, branch.max_from_a) != (
            read_branch.max_a,
            read_branch.max_from_a,
        )
        if is_rerated or branch.id in content.rated_by_extras:
            rated_otherwise.add(row)
    their_loadings = running.loadings(net)
    compared = [
        row
        for row in our_loadings
        if row not in rated_otherwise and math.isfinite(their_loadings.get(row, math.nan))
    ]
    names = [f"{table}:{index}" for table, index in compared]
    ours_percent = 100 * np.array([our_loadings[row] for row in compared])
    theirs_percent = 100 * np.array([their_loadings[row] for row in compared])
    allowed = _LOADING_POINTS + _LOADING_SHARE * ours_percent
    yield from largest("branch", names, ours_percent, theirs_percent, allowed, "% loaded")
