"""Our power flow of a pandapower net, held against that of `runpp`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import cases_of, circuit_in
from hybrid_recon.engine.circuit.topology import topology_of
from hybrid_recon.engine.evaluation.evaluator import Evaluator, with_taps_set
from hybrid_recon.engine.flow.reading import Reading
from hybrid_recon.engine.native.arrays import Array, SwitchStates
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import InputError
from hybrid_recon.formats.origin import content_of
from hybrid_recon.formats.pandapower import rows, running
from hybrid_recon.formats.pandapower.elements import Net, row_of
from hybrid_recon.formats.pandapower.profiles import cases_set_the_source
from hybrid_recon.formats.pandapower.reader import Original
from hybrid_recon.formats.pandapower.updating import has_changed_powers, own_net, update
from hybrid_recon.network.network import Network, origin_of, tap_rules_of
from hybrid_recon.network.records import Branch
from hybrid_recon.solving.checking.differences import VOLTAGE_PU, in_total, largest
from hybrid_recon.solving.checking.program import LoadCase, Solution

# Two loadings may differ by so many percentage points, plus this share of themselves.
_LOADING_POINTS = 0.05
_LOADING_SHARE = 1e-3
# About how long pandapower takes to set up and solve a net.
_SECONDS = 0.05
_SECONDS_PER_BUS = 2e-5


def has_changed_loads(network: Network) -> bool:
    """Say whether a network from pandapower has other loads or generation than its net."""
    if content_of(network, Original) is None:
        return False
    return has_changed_powers(network) and own_net(network) is not None


def differences_at(circuit: Circuit, case: LoadCase, own_profile: str | None) -> Iterator[str]:
    """Ask `runpp` about the present state in one load case, or at the network's own loads."""
    network = circuit.network
    content = own_net(network)
    if content is None:
        return
    net = running.working_copy(content.net)
    try:
        update(net, network, adds_units=False)
        if case is not None:
            _set_load_case(net, circuit, case, own_profile)
        they_converge = running.run(net, controls=False)
    except InputError as error:
        yield f"it could not run ({error})"
        return
    loaded = circuit if case is None else circuit_in(circuit, case)
    reader = Evaluator(Study(loaded), cache_size=1)
    ours = reader.read(loaded.present, topology_of(loaded, loaded.present))
    if ours is None:
        if they_converge:
            yield "ours diverges"
    elif not they_converge:
        yield "it finds no solution"
    else:
        yield from in_total("the loss", ours.loss_kw, running.loss_kw(net))
        yield from _voltage_differences(network, ours, net)
        yield from _loading_differences(network, ours, net, content)


def _set_load_case(net: Net, circuit: Circuit, case: int, own_profile: str | None) -> None:
    """Move a net from the loads of the circuit's network to those of one load case."""
    cases = cases_of(circuit)
    row = int(cases.rows[case])
    if own_profile == "own":
        rows.set_simbench_time(net, row)
    elif own_profile == "own-cases":
        rows.set_simbench_case(net, row, sets_voltage=cases_set_the_source(circuit.network))
    else:
        rows.set_row(net, circuit.network, cases.profile, cases.values[case])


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
        our_loadings[row] = np.fmax(our_loadings.get(row, 0.0), loading)  # Unrated is 0.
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


@dataclass(frozen=True)
class Pandapower:
    """pandapower as the `Program` that confirms the plans for a net."""

    content: Original
    regulating_controls: Sequence[str]  # the controllers that our own power flow does not follow
    has_controls: bool
    name: str = "pandapower"

    @property
    def seconds(self) -> float:
        return _SECONDS + _SECONDS_PER_BUS * len(self.content.net["bus"])

    def solve(
        self, circuit: Circuit, state: SwitchStates, cases: Sequence[LoadCase], *, controls: bool
    ) -> list[Solution | None]:
        """Solve a configuration in each load case, with the controllers running or held.

        Ratings by power are held too, as currents, unless `controls` is set.
        """
        if own_net(circuit.network) is None:
            raise InputError("the network's data are no longer those of its net")
        opened = circuit.open_ids(state)
        solutions: list[Solution | None] = []
        for case in cases:
            loaded = circuit if case is None else circuit_in(circuit, case)
            switched = with_taps_set(loaded, state).network.with_open(opened)
            net = running.working_copy(self.content.net)
            update(net, switched, adds_units=case is None)  # as in the net that we would write
            if case is not None:
                _set_load_case(net, circuit, case, own_profile=None)
            if running.run(net, controls=controls and bool(self.content.controllers)):
                solutions.append(self._solution(net, switched, by_power=controls))
            else:
                solutions.append(None)
        return solutions

    def _solution(self, net: Net, network: Network, *, by_power: bool) -> Solution:
        voltages = running.voltages_pu(net)
        v_pu = np.array([voltages.get(bus.id, math.nan) for bus in network.buses])
        loadings = []
        for branch in network.branches:
            at_ends = _end_loadings(net, branch)
            if by_power and branch.id in self.content.rated_at_pu:
                ends_pu = [voltages.get(bus, math.nan) for bus in (branch.from_bus, branch.to_bus)]
                at_ends *= np.array(ends_pu) / self.content.rated_at_pu[branch.id]
            loadings.append(np.fmax(*at_ends))
        return Solution(running.loss_kw(net), v_pu, v_pu, np.array(loadings))


def pandapower_of(network: Network) -> Pandapower | None:
    """Return pandapower with the network's net, if it has taps that move, or a doubt to settle.

    Controllers and ratings by power are such doubts.
    """
    content = content_of(network, Original)
    if content is None:
        return None
    rules = tap_rules_of(network)
    has_controls = bool(content.controllers or content.rated_at_pu)
    if not (has_controls or (rules.moving and own_net(network))):
        return None
    held = {band.controller for name, band in rules.bands.items() if name not in rules.moving}
    followed = {band.controller for band in rules.bands.values()} - held
    others = [name for index, name in content.controllers.items() if index not in followed]
    return Pandapower(content, others, has_controls)


def _end_loadings(net: Net, branch: Branch) -> Array:
    """Give the loadings at a branch's two ends in a solved net, or NaN without a rating."""
    from_a, to_a = running.end_currents_a(net, branch)
    to_rating_a = branch.max_a or math.nan
    from_rating_a = branch.max_from_a or to_rating_a
    return np.array([from_a / from_rating_a, to_a / to_rating_a])
