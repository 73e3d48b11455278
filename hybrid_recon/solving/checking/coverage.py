"""Why a search's bound may not speak of the owner's network.

`optimal` and `infeasible` are about every state of the owner's switches, in the network that the
owner's own program would solve. Any reason from here withholds both.
"""

from collections.abc import Iterator

import numpy as np

from hybrid_recon.engine.circuit.build import LOAD_PARTS, build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import heaviest_circuit
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native.arrays import Integers
from hybrid_recon.engine.native.layout import LEAST_SHARE_SERVED
from hybrid_recon.engine.study.measures import LOSS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.engine.study.tap_aims import doubt_about_taps
from hybrid_recon.errors import listed
from hybrid_recon.network.holds import on_loops
from hybrid_recon.network.network import differences_of, phases_of, unchecked_copy
from hybrid_recon.network.phases import PhaseModel
from hybrid_recon.results.flow import flow_of
from hybrid_recon.solving.checking.confirming import doubts_of_divergence, doubts_of_infeasibility

_NO_LOSS_KW = 1e-7
_ROUNDING = 1e-12  # as a share of the load
_MOST_STATES_OF_POLES = 2000


def reasons_to_withhold(study: Study, progress: Progress) -> Iterator[str]:
    """Yield each reason why a finished search may state no bound, in words for its user."""
    circuit = study.circuit
    yield from differences_of(circuit.network)
    yield from doubts_of_infeasibility(study, progress)
    if doubt := doubt_about_taps(circuit, study.objective):
        yield doubt
    if not study.may_shed:
        yield from _nothing_at_stake(study, progress)
    model = phases_of(circuit.network)
    if model:
        yield from model.left_out
        if circuit.fixed_loops:
            loop = listed(circuit.fixed_loops[0])
            yield f"no state is radial, since no switch can open the loop {loop}"
        yield from _ganged_poles(circuit, model)
        if progress.bound > -np.inf:
            yield from doubts_of_divergence(study, progress)
    if study.choice and any(bus.generation_follows_voltage for bus in circuit.network.buses):
        yield "units were searched at constant power, but at some buses it follows the voltage"
    # Without a profile, a three-phase feeder has the load that it serves as a limit.
    is_guarded = circuit.is_three_phase and not circuit.cases
    if not (is_guarded or study.may_shed or study.is_schedule) and progress.state is not None:
        yield from _load_lost(heaviest_circuit(circuit), progress)


def _nothing_at_stake(study: Study, progress: Progress) -> Iterator[str]:
    """Doubt a network without load or without loss, since its file was probably misread."""
    circuit = heaviest_circuit(study.circuit)
    buses = circuit.buses[circuit.buses["in_service"] & ~circuit.buses["is_source"]]
    has_power = any(buses[name].any() for name in (*LOAD_PARTS, "generation"))
    if not has_power and not buses["shunt"].real.any():
        yield "the network has no load. Were the loads read?"
    elif study.objective.weight(LOSS) and abs(progress.value) < _NO_LOSS_KW:
        now = flow_of(circuit, circuit.present)
        loses_nothing = now.converged and abs(now.loss_kw or 0) <= _ROUNDING * abs(now.load_kw or 0)
        never_switches = study.is_schedule and np.all(progress.state == circuit.present)
        if loses_nothing or never_switches:
            yield "the network has no loss. Were the resistances read?"


def _load_lost(circuit: Circuit, progress: Progress) -> Iterator[str]:
    """Doubt a plan that loses less only because its low voltages let the load collapse."""
    follows_voltage = circuit.buses["current_load"].any() or circuit.buses["impedance_load"].any()
    if not (follows_voltage or circuit.is_three_phase) or progress.units:
        return
    served_now_kw = flow_of(circuit, circuit.present).load_kw
    served_after_kw = flow_of(circuit, np.asarray(progress.state)).load_kw
    if served_now_kw and served_after_kw and served_after_kw < LEAST_SHARE_SERVED * served_now_kw:
        yield (
            f"the least loss comes with {served_after_kw:.1f} of {served_now_kw:.1f} kW served; "
            "give --v-min to keep the load"
        )


def _ganged_poles(circuit: Circuit, model: PhaseModel) -> Iterator[str]:
    """Doubt a search that moved poles as one, if a radial state may have them in different states.

    Poles are single-phase switches in parallel. They share one edge, which is called their gang.
    """
    branches = circuit.network.branches
    edge_of_branch = circuit.edge_of_branch
    # Shifted by one, since a branch without an edge has -1.
    shares_its_edge = np.bincount(edge_of_branch + 1)[edge_of_branch + 1] > 1
    is_switchable = np.array([branch.switchable for branch in branches])
    is_pole = is_switchable & (edge_of_branch >= 0) & shares_its_edge
    if not np.any(is_pole & on_loops(circuit.index)):
        return
    poles = {int(row): branches[row].id for row in np.flatnonzero(is_pole)}
    freed = build_circuit(unchecked_copy(circuit.network, phases=model.with_poles_freed(poles)))
    gang_of_pole = edge_of_branch[is_pole]
    gangs = _gangs_that_may_part(freed, freed.edge_of_branch[is_pole], gang_of_pole)
    if len(gangs):
        names = np.array(list(poles.values()))[np.isin(gang_of_pole, gangs)]
        yield (
            f"the poles {listed(names)} were moved as one; "
            f"--unlock {','.join(names)} lets each move on its own"
        )


def _gangs_that_may_part(
    freed: Circuit, edge_of_pole: Integers, gang_of_pole: Integers
) -> Integers:
    """Return the gangs with both open and closed poles in some radial state of `freed`.

    In that circuit each pole moves alone. If its states are too many to look at, all may part.
    """
    none = gang_of_pole[:0]
    graph = freed.phase_graph
    if graph is None or graph.follows_buses:
        return none
    for count, state in enumerate(graph.radial_states(freed.edges, np.inf), start=1):
        # A pole without an edge has -1, which picks the appended 0: it is always closed.
        is_open = np.append(state, 0)[edge_of_pole] != 0
        parted = np.intersect1d(gang_of_pole[is_open], gang_of_pole[~is_open])
        if len(parted):
            return parted
        if count == _MOST_STATES_OF_POLES:
            return gang_of_pole
    return none
