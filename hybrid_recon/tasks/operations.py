"""`operations_curve`: what the first few switch operations buy."""

import math
from dataclasses import replace
from functools import partial
from typing import Unpack

import numpy as np

from hybrid_recon.engine.circuit.topology import (
    nearest_radial_state,
    operations_stride,
)
from hybrid_recon.engine.evaluation.progress import allowance, gap_percent
from hybrid_recon.engine.study.measures import OPERATIONS
from hybrid_recon.engine.study.study import Study
from hybrid_recon.results.flow import flow_of, value_of
from hybrid_recon.results.operations import CappedPlan, OperationsCurve
from hybrid_recon.results.result import (
    FEASIBLE,
    detail_of,
)
from hybrid_recon.solving.answers.planning import held_ids, held_warnings
from hybrid_recon.solving.checking.audit import Audit, audit
from hybrid_recon.solving.optimise import choose, optimise
from hybrid_recon.solving.preparing.objectives import Aim, Texts, objective_of
from hybrid_recon.solving.running.settings import Settings
from hybrid_recon.solving.strategies.by_parts import ByParts
from hybrid_recon.solving.strategies.strategy import Memory, Start
from hybrid_recon.tasks.read import Loading, Source, read_circuit


def operations_curve(
    network: Source,
    *,
    max_operations: int | None = None,
    gap: float = 0.01,
    time_limit: float = 60.0,
    limits: str = "stated",
    objective: Aim = "loss",
    cap: Texts = (),
    **loading: Unpack[Loading],
) -> OperationsCurve:
    """The least `objective` for each number of operations, up to what the free optimum needs."""
    circuit = read_circuit(network, limits, loading)
    study = Study(circuit, objective_of(circuit, objective, cap, max_operations=max_operations))
    settings = Settings(gap=gap, time_limit=time_limit)
    clock = settings.start_clock()
    # What is known of each part serves every cap.
    solve = partial(optimise, memory=Memory() if choose(study, settings) is ByParts else None)
    uncapped = study.capped(OPERATIONS, math.inf)
    free = solve(uncapped, settings, clock.share(1 / 3)).progress
    best = audit(uncapped, free, gap)
    least = circuit.operations(nearest_radial_state(circuit))
    most = circuit.operations(np.asarray(free.state)) if free.value < math.inf else least
    caps = range(least, int(min(most, study.max_operations)) + 1, operations_stride(circuit))
    curve: list[CappedPlan] = []
    starts: tuple[Start, ...] = ()
    for done, allowed in enumerate(caps):
        if clock.interrupted:
            break
        if allowed == most:
            curve.append(_capped_plan(allowed, best))
            break
        if clock.stopped and curve:  # A plan within one cap is within the next.
            curve.append(_carried_over(curve[-1], allowed, best.bound, study.objective.scale))
            continue
        capped = study.capped(OPERATIONS, allowed)
        share = clock.share(min(1, 2 / (len(caps) - done)))
        progress = solve(capped, settings, share, starts=starts, known_bound=free.bound).progress
        audited = audit(capped, progress, gap)
        curve.append(_capped_plan(allowed, audited))
        if audited.is_feasible and _is_as_good(progress.value, free.value):
            break
        starts = () if progress.state is None else (Start(progress.state),)
    before = flow_of(circuit, circuit.present)
    return OperationsCurve(
        network=before.network,
        initial_loss_kw=before.loss_kw,
        best_loss_kw=best.flow.loss_kw if best.is_feasible else None,
        objective=study.objective.name,
        initial_objective_value=value_of(before, study.objective),
        best_objective_value=best.value if best.is_feasible else None,
        profile=before.profile,
        _detail=study,
        curve=tuple(curve),
        held=held_ids(circuit.network),
        seconds=clock.seconds,
        interrupted=clock.interrupted,
        warnings=(*before.warnings, *best.warnings, *held_warnings(circuit.network)),
    )


def _is_as_good(value: float, best_value: float) -> bool:
    """Say whether more operations would buy nothing but rounding."""
    return value <= best_value + allowance(best_value, 0.0)


def _carried_over(plan: CappedPlan, cap: int, bound: float | None, scale: float) -> CappedPlan:
    status = "feasible" if plan.status in FEASIBLE else "unknown"
    gap = gap_percent(plan.objective_value, bound, scale)
    return replace(plan, max_operations=cap, status=status, gap_percent=gap)


def _capped_plan(cap: int, audited: Audit) -> CappedPlan:
    if not audited.is_feasible:
        return CappedPlan(cap, audited.status)
    return CappedPlan(
        max_operations=cap,
        status=audited.status,
        loss_kw=audited.flow.loss_kw,
        gap_percent=audited.gap_percent,
        operations=detail_of(audited.flow).operations,
        open=audited.flow.open,
        objective_value=audited.value,
    )
