"""Why a search's bound may not speak of the owner's network.

`optimal` and `infeasible` are about every state of the owner's switches, in the network that the
owner's own program would solve. Any reason from here withholds both.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from hybrid_recon.engine.circuit.build import LOAD_PARTS, build_circuit
from hybrid_recon.engine.circuit.circuit import Circuit
from hybrid_recon.engine.circuit.load_cases import heaviest_circuit
from hybrid_recon.engine.evaluation.progress import Progress
from hybrid_recon.engine.native.layout import LEAST_SHARE_SERVED
from hybrid_recon.engine.study.measures import LOSS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.errors import listed
from hybrid_recon.network.holds import on_loops
from hybrid_recon.network.network import differences_of, phases_of, unchecked_copy
from hybrid_recon.network.phases import PhaseModel
from hybrid_recon.results.flow import flow_of
from hybrid_recon.solving.checking.confirming import doubts_of_divergence, doubts_of_infeasibility

_NO_LOSS_KW, _ROUNDING = 1e-7, 1e-12
_MOST_STATES_OF_POLES = 2000


def reasons_to_withhold(study: Study, progress: Progress) -> Iterator[str]:
    circuit = study.circuit
    yield from differences_of(circuit.network)
    yield from doubts_of_infeasibility(study, progress)
    if not study.may_shed:
        yield from _nothing_at_stake(study, progress)
    if model := phases_of(circuit.network):
        yield from model.left_out
        for loop in circuit.fixed_loops[:1]:
            yield f"no state is radial, since no switch can open the loop {listed(loop)}"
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
    circuit = heaviest_circuit(study.circuit)
    buses = circuit.buses[circuit.buses["in_service"] & ~circuit.buses["is_source"]]
    if (
        not any(buses[name].any() for name in (*LOAD_PARTS, "generation"))
        and not buses["shunt"].real.any()
    ):
        yield "the network has no load. Were the loads read?"
    elif study.objective.weight(LOSS) and abs(progress.value) < _NO_LOSS_KW:
        now = flow_of(circuit, circuit.present)
        loses_nothing = now.converged and abs(now.loss_kw or 0) <= _ROUNDING * abs(now.load_kw or 0)
        if loses_nothing or (study.is_schedule and np.all(progress.state == circuit.present)):
            yield "the network has no loss. Were the resistances read?"


def _load_lost(circuit: Circuit, progress: Progress) -> Iterator[str]:
    """Where loads depend on voltage, the least loss may come from letting that collapse."""
    varies = circuit.buses["current_load"].any() or circuit.buses["impedance_load"].any()
    if not (varies or circuit.is_three_phase) or progress.units:
        return
    now_kw, best_kw = (
        flow_of(circuit, np.asarray(s)).load_kw for s in (circuit.present, progress.state)
    )
    if now_kw and best_kw and best_kw < LEAST_SHARE_SERVED * now_kw:
        yield (
            f"the least loss comes with {best_kw:.1f} of {now_kw:.1f} kW served; "
            "give --v-min to keep the load"
        )


def _ganged_poles(circuit: Circuit, model: PhaseModel) -> Iterator[str]:
    """Poles move as one by default. That matters only if some radial state would part them."""
    network, edge_of = circuit.network, circuit.edge_of_branch
    is_pole = np.array([branch.switchable for branch in network.branches]) & (edge_of >= 0)
    is_pole &= np.bincount(edge_of + 1)[edge_of + 1] > 1
    poles = {int(number): network.branches[number].id for number in np.flatnonzero(is_pole)}
    if not poles or not np.any(is_pole & on_loops(circuit.index)):
        return
    freed = build_circuit(unchecked_copy(network, phases=model.with_poles_freed(poles)))
    graph = freed.phase_graph
    if graph is None or graph.follows_buses:
        return
    # A pole without an edge is always closed.
    edges, gang = freed.edge_of_branch[is_pole], edge_of[is_pole]
    states = graph.radial_states(freed.edges, np.inf)
    for count, state in enumerate(itertools.islice(states, _MOST_STATES_OF_POLES), start=1):
        is_open = np.append(state, 0)[edges] != 0
        parted = np.intersect1d(gang[is_open], gang[~is_open])
        if len(parted) or count == _MOST_STATES_OF_POLES:
            names = np.array(list(poles.values()))[np.isin(gang, parted if len(parted) else gang)]
            yield (
                f"the poles {listed(names)} were moved as one; "
                f"--unlock {','.join(names)} lets each move on its own"
            )
            return
