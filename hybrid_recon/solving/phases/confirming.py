"""A second opinion on a three-phase plan, from the OpenDSS engine itself."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hybrid_recon.engine.reading import Reading
from hybrid_recon.engine.unbalanced.measure import measure_phases
from hybrid_recon.errors import InputError
from hybrid_recon.formats.opendss.writer import Solved, rerun
from hybrid_recon.network.network import Network, phases_of
from hybrid_recon.results.audit import FEASIBLE
from hybrid_recon.results.flow import Flow, circuit_of, lowest_voltage, violations_in
from hybrid_recon.results.plan import Confirmation, Plan
from hybrid_recon.results.result import detail_of

_AGREEMENT = 1e-3  # of the two losses; they are usually a hundred times closer


def seconds_to_confirm(network: Network) -> float:
    model = phases_of(network)
    return 1.3 * model.script.seconds if model and model.script else 0.0


def confirmed(plan: Plan) -> Plan:
    circuit = circuit_of(plan.flow)
    if not seconds_to_confirm(circuit.network) or plan.status not in FEASIBLE:
        return plan
    try:
        held, controlled = rerun(circuit.network.with_open(plan.open))
    except InputError as error:
        return replace(
            plan, warnings=(*plan.warnings, f"the engine could not confirm the plan: {error}")
        )
    reading = _reading(plan.flow, controlled) if controlled else None
    # A regulator's current is not known here, since its admittances move with its taps.
    plant = {branch.id for branch in circuit.network.branches if branch.kind == "transformer"}
    faults = [f for f in (violations_in(circuit, reading) if reading else ()) if f.id not in plant]
    confirmation = Confirmation(
        loss_kw=held.loss_kw if held else None,
        controlled_loss_kw=controlled.loss_kw if controlled else None,
        controlled_v_min_pu=lowest_voltage(reading) if reading else None,
        controlled_violations=tuple(faults),
    )
    plan = replace(plan, engine=confirmation, warnings=(*plan.warnings, *_warnings(confirmation)))
    if held and not math.isclose(held.loss_kw, plan.loss_kw or 0, rel_tol=_AGREEMENT, abs_tol=1e-3):
        doubt = (
            f"the engine finds a loss of {held.loss_kw:.3f} kW for this plan, so nothing is proven"
        )
        return replace(
            plan,
            status="feasible",
            lower_bound_kw=None,
            gap_percent=None,
            warnings=(*plan.warnings, doubt),
        )
    return plan


def _reading(flow: Flow, solved: Solved) -> Reading:
    detail = detail_of(flow)
    closed = np.array(detail.circuit.index.states_with_open(flow.open)) == 0
    return measure_phases(detail.circuit, np.append(solved.voltage, 0), closed, detail.survey.fed)


def _warnings(confirmation: Confirmation) -> Iterator[str]:
    if confirmation.loss_kw is None:
        yield "the engine does not converge on this plan, so it cannot confirm it"
    elif confirmation.controlled_loss_kw is None:
        yield "with the controls running, the engine does not converge on this plan"
    if faults := confirmation.controlled_violations:
        yield f"with the controls running, the plan breaks {len(faults)} limits: {faults[0]}"
