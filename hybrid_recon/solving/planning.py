"""From a finished search to the plan that its user gets."""

import math
import time

from hybrid_recon.engine.goal import Goal
from hybrid_recon.engine.graph.circuit import Circuit
from hybrid_recon.engine.graph.topology import nearest_radial_state
from hybrid_recon.engine.jit import Array
from hybrid_recon.engine.progress import Progress, gap_percent
from hybrid_recon.network.holds import held_on_loops, unlock_advice
from hybrid_recon.network.network import Network, index_of
from hybrid_recon.results.audit import FEASIBLE, audit_warnings, audited_status, objections
from hybrid_recon.results.flow import flow_of
from hybrid_recon.results.plan import Plan, PlanDetail, Step
from hybrid_recon.results.result import detail_of, known
from hybrid_recon.solving.running import Settings
from hybrid_recon.solving.steps import phase_shift_warnings, switching_steps

_SECONDS_AFTER_CTRL_C = 2.0


def held_ids(network: Network) -> tuple[str, ...]:
    return tuple(branch.id for branch in held_on_loops(index_of(network)))


def held_warnings(network: Network) -> list[str]:
    """For results whose summary has no room to say what was held."""
    advice = unlock_advice(held_on_loops(index_of(network)))
    return [advice] if advice else []


def make_plan(
    circuit: Circuit,
    goal: Goal,
    settings: Settings,
    progress: Progress,
    steps_deadline: float,
    start: Array | None = None,
) -> Plan:
    """The plan from `start`, or the present state. Its figures come from a fresh power flow."""
    start = circuit.present if start is None else start
    state = nearest_radial_state(circuit) if progress.state is None else progress.state
    before = flow_of(circuit, start, goal.max_transit_kw)
    after = flow_of(circuit, state, goal.max_transit_kw)
    faults = objections(after, may_shed=goal.may_shed)
    status = audited_status(progress, settings.gap, faults)
    by_cost, reading = not goal.per_kw_loss, detail_of(after).reading
    cost = reading.value(goal) if by_cost and reading else None
    reported = cost if by_cost else after.loss_kw
    bound, steps, notes = progress.bound, tuple[Step, ...](), audit_warnings(progress, faults)
    if status in FEASIBLE and reported is not None:
        # The evaluator and this flow agree to rounding, which must not put the bound above it.
        bound = min(bound, progress.value, reported)
        hurry = time.perf_counter() + _SECONDS_AFTER_CTRL_C if progress.interrupted else math.inf
        deadline = min(steps_deadline, hurry)
        steps, of_steps = switching_steps(circuit, state, goal.max_transit_kw, deadline, start)
        notes += of_steps
    was, now = set(before.open), set(after.open)
    return Plan(
        network=circuit.network.name,
        status=status,
        method=settings.label,
        objective="cost" if by_cost else "loss",
        open=after.open,
        to_close=tuple(name for name in before.open if name not in now),
        to_open=tuple(name for name in after.open if name not in was),
        operations=len(was ^ now),
        loss_kw=after.loss_kw,
        initial_loss_kw=before.loss_kw,
        lower_bound_kw=None if by_cost else known(bound),
        cost=cost,
        lower_bound_cost=known(bound) if by_cost else None,
        gap_percent=gap_percent(reported, bound) if status in FEASIBLE else None,
        v_min_pu=after.v_min_pu,
        max_loading_percent=after.max_loading_percent,
        violations=after.violations,
        steps=steps,
        evaluations=progress.evaluations,
        seconds=progress.seconds,
        interrupted=progress.interrupted,
        warnings=(*after.warnings, *phase_shift_warnings(before, after), *notes),
        held=held_ids(circuit.network),
        incurable=(),
        load_kw=after.load_kw,
        initial_load_kw=before.load_kw,
        max_unbalance_percent=after.max_unbalance_percent,
        engine=None,
        _detail=PlanDetail(
            before,
            after,
            (*progress.history, (progress.seconds, progress.value, progress.bound)),
            withheld=progress.withheld,
        ),
    )
