"""What each further operation restores after an outage."""

import math
from collections.abc import Iterator
from dataclasses import replace

from hybrid_recon.engine.evaluation.clock import Clock
from hybrid_recon.engine.study.measures import OPERATIONS
from hybrid_recon.results.operations import CappedPlan, RestorationCurve
from hybrid_recon.results.restoration import Restoration
from hybrid_recon.results.result import FEASIBLE
from hybrid_recon.solving.answers.outages import Outages
from hybrid_recon.solving.preparing.isolation import isolate

_TIME_WITHOUT_A_CAP = 1 / 3  # as a share of the limit


def restoration_curve(outages: Outages, outage: list[str]) -> RestorationCurve:
    """Restore under each cap on operations, up to what the best plan of all needs."""
    clock = outages.settings.start_clock()
    best = _restored(outages, outage, outages.objective.cap(OPERATIONS), clock, _TIME_WITHOUT_A_CAP)
    fewest = isolate(outages.network, outage).operations
    plans = dict(_plans_by_cap(outages, outage, range(fewest, best.operations), best, clock))
    plans[best.operations] = best
    last_cap = min(plans, key=lambda cap: _unserved_kw(plans[cap]))  # More would restore nothing.
    plans = {cap: plan for cap, plan in plans.items() if cap <= last_cap}
    best = plans[last_cap]
    return RestorationCurve(
        network=best.network,
        outage=best.outage,
        objective="unserved_kw",
        profile=best.profile,
        curve=tuple(_capped_plan(cap, plan) for cap, plan in plans.items()),
        best_objective_value=best.unserved_kw,
        initial_loss_kw=best.initial_loss_kw,
        best_loss_kw=best.loss_kw if best.status in FEASIBLE else None,
        held=best.held,
        seconds=clock.seconds,
        interrupted=clock.interrupted,
        warnings=best.warnings,
        _plans=tuple(plans.values()),
    )


def _plans_by_cap(
    outages: Outages, outage: list[str], caps: range, best: Restoration, clock: Clock
) -> Iterator[tuple[int, Restoration]]:
    """Yield each cap with its plan. If a search ends worse than the last, that one's plan stays."""
    last = None
    for caps_done, cap in enumerate(caps):
        if clock.interrupted or best.interrupted:
            return
        plan = _restored(outages, outage, cap, clock, min(1, 2 / (len(caps) - caps_done)))
        if last and not plan.proven["served_load"] and _unserved_kw(last) < _unserved_kw(plan):
            plan = replace(last, status="feasible", proven=dict.fromkeys(last.proven, False))
        yield cap, plan
        last = plan


def _restored(
    outages: Outages, outage: list[str], cap: float, clock: Clock, time_share: float
) -> Restoration:
    """Restore with at most `cap` operations, in a share of the time that is left."""
    capped = replace(outages, objective=outages.objective.capped(OPERATIONS, cap))
    return capped.restore(outage, clock.share(time_share))


def _unserved_kw(plan: Restoration) -> float:
    return math.inf if plan.unserved_kw is None else plan.unserved_kw


def _capped_plan(cap: int, plan: Restoration) -> CappedPlan:
    """Give a restoration's row of the curve. Its status speaks of the unserved load alone."""
    if plan.status not in FEASIBLE:
        return CappedPlan(max_operations=cap, status=plan.status)
    return CappedPlan(
        max_operations=cap,
        status="optimal" if plan.proven["served_load"] else "feasible",
        loss_kw=plan.loss_kw,
        operations=plan.operations,
        open=plan.open,
        objective_value=plan.unserved_kw,
        unserved_kw=plan.unserved_kw,
    )
