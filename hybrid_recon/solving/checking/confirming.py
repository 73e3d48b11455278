"""A second opinion on a three-phase plan, from the OpenDSS engine itself."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybrid_recon.engine.progress import Progress
from hybrid_recon.engine.reading import Reading
from hybrid_recon.engine.study import Study
from hybrid_recon.engine.unbalanced.measure import measure_phases
from hybrid_recon.engine.unbalanced.wiring import wiring_of
from hybrid_recon.errors import InputError, listed
from hybrid_recon.formats.opendss.writer import Solved, rerun
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.results.flow import Flow, circuit_of, flow_of, lowest_voltage, violations_in
from hybrid_recon.results.plan import Confirmation
from hybrid_recon.results.result import detail_of

_AGREEMENT = 1e-3  # of the two losses; they are usually a hundred times closer
_TOO_CLOSE = 1e-4  # a share of the loss, which the engine cannot tell at its usual tolerance


def seconds_to_confirm(network: Network) -> float:
    model = phases_of(network)
    return 1.3 * model.script.seconds if model and model.script else 0.0


class SecondOpinion(NamedTuple):
    """What the owner's own program says of a configuration."""

    confirmation: Confirmation | None = None
    doubts: tuple[str, ...] = ()  # why nothing may be called proven
    warnings: tuple[str, ...] = ()


def second_opinion(flow: Flow) -> SecondOpinion:
    """Have the engine solve a configuration. Under a profile, that is at the script's own loads."""
    circuit = circuit_of(flow)
    if not seconds_to_confirm(circuit.network):
        return SecondOpinion()
    if by_case := detail_of(flow).by_case:
        circuit = replace(by_case.circuit, cases=None)
        flow = flow_of(circuit, detail_of(flow).state)
    try:
        held, controlled = rerun(circuit.network.with_open(flow.open))
    except InputError as error:
        return SecondOpinion(warnings=(f"the engine could not confirm the plan: {error}",))
    reading = _reading(flow, controlled) if controlled else None
    # A regulator's current is not known here, since its admittances move with its taps.
    plant = {branch.id for branch in circuit.network.branches if branch.kind == "transformer"}
    faults = [f for f in (violations_in(circuit, reading) if reading else ()) if f.id not in plant]
    confirmation = Confirmation(
        loss_kw=held.loss_kw if held else None,
        controlled_loss_kw=controlled.loss_kw if controlled else None,
        controlled_v_min_pu=lowest_voltage(reading) if reading else None,
        controlled_violations=tuple(faults),
    )
    opinion = SecondOpinion()
    if not by_case:
        opinion = SecondOpinion(confirmation, warnings=tuple(_warnings(confirmation)))
    if (held and _agree(held.loss_kw, flow.loss_kw or 0)) or not (held or flow.converged):
        return opinion
    doubt = "the OpenDSS engine finds no solution for this plan"
    if held:
        doubt = f"the OpenDSS engine finds a loss of {held.loss_kw:.3f} kW for this plan"
    return opinion._replace(doubts=(doubt,))


def _agree(one_kw: float, other_kw: float) -> bool:
    return math.isclose(one_kw, other_kw, rel_tol=_AGREEMENT, abs_tol=1e-3)


def doubts_of_divergence(study: Study, progress: Progress) -> Iterator[str]:
    """A state on which our power flow fails is ruled out only if the engine rules it out."""
    circuit = study.circuit
    states = wiring_of(circuit).diverged_states(circuit.present)
    if states == [] or not (seconds_each := seconds_to_confirm(circuit.network)):
        return
    if circuit.cases:
        yield "our power flow fails on some states, which the engine cannot try under a profile"
        return
    if states is None or len(states) * seconds_each > max(progress.clock.seconds_left, 1.0):
        yield "our power flow fails on more states than the OpenDSS engine had time to try"
        return
    for state in states:
        flow = flow_of(circuit, state)
        try:
            held = rerun(circuit.network.with_open(flow.open))[0]
        except InputError as error:
            yield f"our power flow fails on some states, which the engine cannot try: {error}"
            return
        may_win = held and (study.may_shed or held.loss_kw < progress.value * (1 - _TOO_CLOSE))
        if held and may_win and not violations_in(circuit, _reading(flow, held)):
            yield (
                f"our power flow does not settle with {listed(flow.open) or 'nothing'} open, "
                f"where the OpenDSS engine finds a loss of {held.loss_kw:.3f} kW within the limits"
            )
            return


def _reading(flow: Flow, solved: Solved) -> Reading:
    detail = detail_of(flow)
    closed = np.array(detail.circuit.index.states_with_open(flow.open)) == 0
    return measure_phases(detail.circuit, np.append(solved.voltage, 0), closed, detail.survey.fed)


def _warnings(confirmation: Confirmation) -> Iterator[str]:
    if confirmation.loss_kw is not None and confirmation.controlled_loss_kw is None:
        yield "with the controls running, the engine does not converge on this plan"
    if faults := confirmation.controlled_violations:
        yield f"with the controls running, the plan breaks {len(faults)} limits: {faults[0]}"
